"""Orders 2 and 3, deterministically.

With α = 2Φ(−c), everything is held as a multiple of α, so that nothing is lost at α = 1e-300.

Plackett's identity gives the slope of a box probability in one correlation ρ:

    ∂P(all inside)/∂ρ = [e^(−c²/(1+ρ)) P₊ − e^(−c²/(1−ρ)) P₋] / (π √(1−ρ²))

where P± is the chance that the other statistics are inside, given that this pair sits at (c, ±c).
For a pair alone P± = 1, and the integral from |ρ| = 1 is tabulated in θ = arccos|ρ|. For a triple,
the strongest correlation is held and the other two grow together from 0, where the third marker is
independent. That path stays inside the valid matrices, so a singular window is just its end point.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from fwerapprox.compiled.arrays import padded
from fwerapprox.compiled.functions import exp_single, scaled_tail
from fwerapprox.compiled.jit import Doubles1, Doubles2, Doubles3, Singles2, helper, inlined, kernel
from fwerapprox.compiled.simd import (
    LANES,
    Vector,
    absolute,
    fma,
    load,
    minimum,
    singles,
    store,
    where_less,
)
from fwerapprox.fwer.grid import EXACT_NODES, level_of

COPY = 1 - 1e-12  # at and above this |r|, two markers are the same test
_TABLE_STEPS = 4096
_N_NODES = len(EXACT_NODES)


def _path_rule(points: int) -> NDArray:
    """Quadrature on t in (0, 1), with 1 − t = s⁴: near-singular windows change fast as t → 1."""
    s, weight = np.polynomial.legendre.leggauss(points)
    s = (s + 1) / 2
    return np.stack([1 - s**4, 2 * weight * s**3])


def _plain_rule(points: int) -> NDArray:
    t, weight = np.polynomial.legendre.leggauss(points)
    return np.stack([(t + 1) / 2, weight / 2])


_FINE_RULE, _COARSE_RULE = _path_rule(24), _plain_rule(6)


def pair_slope(c: NDArray | float, theta: NDArray) -> NDArray:
    """The slope in θ of P(|T₂| ≥ c, |T₁| < c)/α, at correlation cos θ."""
    ratio = np.tan(theta / 2) ** 2
    terms = np.exp(-(c**2) * ratio / 2) - np.exp(-(c**2) / (2 * ratio))
    return terms / (np.pi * erfcx(c / np.sqrt(2)))


@functools.cache
def _pair_table() -> NDArray:
    step = np.pi / 2 / _TABLE_STEPS
    slope = pair_slope(EXACT_NODES, (np.arange(_TABLE_STEPS)[:, None] + 0.5) * step)
    return np.vstack([np.zeros(_N_NODES), np.cumsum(slope, axis=0) * step])


def low_order_sums(lag1: NDArray, lag2: NDArray, previous_lag1: NDArray) -> NDArray:
    """What a run of markers adds to orders 2 and 3, as [order − 2, quantity, node].

    Quantity 0 is the effective number of tests, Σ log(1 − e_j/P(window inside)) / log(1 − α), and
    quantity 1 is the union bound's Σ e_j/α. Marker j correlates `lag1` with j−1 and `lag2` with
    j−2, and those two correlate `previous_lag1`. A marker that does not exist has correlation 0.
    """
    c = EXACT_NODES
    nodes = padded(np.stack([c, 1 / (np.pi * erfcx(c / np.sqrt(2)))]), _N_NODES, np.float32)
    sums = np.zeros((2, 2, _N_NODES))
    windows = np.clip(np.stack([lag1, lag2, previous_lag1], axis=1), -1.0, 1.0)
    _add_windows(windows, nodes, level_of(c), _pair_table(), _FINE_RULE, _COARSE_RULE, sums)
    return sums


@inlined
def _upper_tail(x: Vector) -> Vector:
    size = absolute(x)
    tail = scaled_tail(size) * exp_single(-0.5 * size * size)
    return where_less(x, 0.0, 1.0 - tail, tail)


@inlined
def _corner(c: Vector, rho: float, others: float, determinant: float) -> Vector:
    """e^(c²/2 − c²/(1+ρ)) P₊, where the third marker's correlations add up to `others`."""
    mean = others / (1 + rho)
    precision = math.sqrt((1 - rho * rho) / determinant)
    inside = _upper_tail(c * ((abs(mean) - 1) * precision))
    inside -= _upper_tail(c * ((abs(mean) + 1) * precision))
    return exp_single(c * c * (-0.5 * (1 - rho) / (1 + rho))) * inside


@helper
def _path_integral(
    held: float, a: float, b: float, rule: Doubles2, nodes: Singles2, out: Singles2
) -> None:
    """By how much P(all inside)/α grows as the third marker's correlations go from 0 to a and b."""
    shrinkage = a * a + b * b - 2 * held * a * b
    for at in range(0, _N_NODES, LANES):
        c = load(nodes, (0, at))
        smallest = nodes[0, at]
        integral = singles(0.0)
        for point in range(rule.shape[1]):
            t = rule[0, point]
            determinant = max(1 - held * held - t * t * shrinkage, 1e-24)
            for term in range(4):
                moving, other = (a, b) if term < 2 else (b, a)
                sign = 1.0 if term % 2 == 0 else -1.0
                rho = sign * t * moving
                if smallest * smallest * (1 - rho) < 32 * (1 + rho):  # else below e^−16
                    weight = sign * moving * rule[1, point] / math.sqrt(1 - rho * rho)
                    corner = _corner(c, rho, held + sign * t * other, determinant)
                    integral = fma(corner, weight, integral)
        store(out, (0, at), minimum(integral * load(nodes, (1, at)), 2.0))


@helper
def _pair(r: float, table: Doubles2, out: Doubles2, row: int) -> None:
    place = 0.0 if abs(r) >= COPY else math.acos(abs(r)) * (_TABLE_STEPS / (math.pi / 2))
    step = min(int(place), _TABLE_STEPS - 1)
    for k in range(_N_NODES):
        out[row, k] = table[step, k] + (place - step) * (table[step + 1, k] - table[step, k])


@inlined
def log_survival(hazard: float) -> float:
    """log(1 − hazard). Most nodes have hazards so small that two terms are exact."""
    return -hazard * (1 + hazard / 2) if hazard < 1e-5 else math.log1p(-hazard)


@kernel
def _add_windows(
    windows: Doubles2,
    nodes: Singles2,
    level: Doubles1,
    table: Doubles2,
    fine: Doubles2,
    coarse: Doubles2,
    sums: Doubles3,
) -> None:
    pairs = np.empty((3, _N_NODES))
    integral = np.empty((1, _N_NODES), np.float32)
    one_test = np.empty(_N_NODES)
    for k in range(_N_NODES):
        one_test[k] = 1 / log_survival(level[k])
    for j in range(len(windows)):
        strongest = 0
        for side in range(3):
            _pair(windows[j, side], table, pairs, side)
            if abs(windows[j, side]) > abs(windows[j, strongest]):
                strongest = side
        held = windows[j, strongest]
        a, b = windows[j, (strongest + 1) % 3], windows[j, (strongest + 2) % 3]
        singular = abs(held) >= COPY
        if not singular:
            explained = (a * a + b * b - 2 * held * a * b) / (1 - held * held)
            if explained > 1:  # Rounding has put the window just outside the valid matrices.
                a, b = a / math.sqrt(explained), b / math.sqrt(explained)
            _path_integral(held, a, b, coarse if explained < 0.5 else fine, nodes, integral)
        for k in range(_N_NODES):
            if singular:
                e3 = pairs[0, k] if strongest == 2 else 0.0
            else:
                held_inside = 1 - level[k] * (1 + pairs[strongest, k])
                e3 = pairs[strongest, k] - pairs[2, k] + held_inside - integral[0, k]
                e3 = max(0.0, min(e3, pairs[0, k], pairs[1, k]))
            # By Šidák's inequality a hazard is at most α.
            hazard2 = level[k] * min(1.0, pairs[0, k] / (1 - level[k]))
            hazard3 = level[k] * min(1.0, e3 / (1 - level[k] * (1 + pairs[2, k])))
            sums[0, 0, k] += log_survival(hazard2) * one_test[k]
            sums[0, 1, k] += pairs[0, k]
            sums[1, 0, k] += log_survival(hazard3) * one_test[k]
            sums[1, 1, k] += e3
