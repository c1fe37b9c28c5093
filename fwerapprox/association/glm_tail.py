"""The tail of a binomial or poisson score, given the null model's sufficient statistics.

Covariates x̃ and the variant g̃ are made orthonormal under the null weights, so S = g̃·(y − μ) is
z.

The saddlepoint refits a GLM, at n·d² a step. Where the fifth moment of g̃ shows it to be accurate,
a quartic stands in for the profile cumulant function, at n·d in all. With w₃ and w₄ a sample's
third and fourth cumulants, h = |x̃|² and v = Σ w₃ g̃² x̃:

    K(t)         = t²/2 + t³/6 · Σ w₃ g̃³ + t⁴/24 · (Σ w₄ g̃⁴ − 3|v|²)
    log det ratio = t · Σ w₃ g̃ h + t²/2 · (Σ w₄ g̃² h − v·Σ w₃ h x̃)
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.families import BINOMIAL
from fwerapprox.association.null_model import NullModel
from fwerapprox.association.saddlepoint import (
    lattice_tilt,
    log_sum,
    mirror_of,
    r_star_log_tail,
    two_sided_solver,
)
from fwerapprox.compiled.arrays import aligned_zeros, round_up
from fwerapprox.compiled.functions import exp_double
from fwerapprox.compiled.jit import (
    Doubles1,
    Doubles2,
    Doubles3,
    Ints1,
    Singles1,
    Singles2,
    helper,
    inlined,
    kernel,
)
from fwerapprox.compiled.simd import (
    DOUBLE_LANES,
    LANES,
    absolute,
    doubles,
    fma,
    load,
    maximum,
    store,
    total,
    where_less,
    widen,
)

QUARTIC_TOLERANCE = 0.004  # on the fifth-order term of log p
Quartic = tuple[float, float, float, float]  # the four sums above
_BLOCK = 256
_ETA, _MEAN, _W2, _W3, _W4, _LEVERAGE = range(6)
_CERTAIN = -190.0  # the linear predictor given to separated samples and to padding


@dataclass(frozen=True)
class GlmModels:
    """One or more fitted null models of the same samples, laid out for the kernel."""

    binomial: bool
    samples: NDArray  # [model, quantity, sample]
    covariates: NDArray  # [model, column, sample]: x̃
    skews: NDArray  # [model, column]: Σ w₃ h x̃
    ranks: NDArray
    totals: NDArray  # [model]: Σ b(η), Σ w

    @classmethod
    def of(cls, models: Sequence[NullModel]) -> "GlmModels":
        n, rank = models[0].n_samples, max(len(model.basis) for model in models)
        binomial = models[0].family is BINOMIAL
        samples = aligned_zeros((len(models), 6, round_up(n)), np.float64)
        samples[:, _ETA] = _CERTAIN
        covariates = aligned_zeros((len(models), rank, round_up(n)), np.float64)
        totals = np.empty((len(models), 2))
        for k, model in enumerate(models):
            w = model.weights
            eta = np.where(w > 0, model.eta, _CERTAIN)
            mean = model.family.mean(eta)
            x = covariates[k, : len(model.basis), :n]
            np.divide(model.basis, np.sqrt(w), out=x, where=w > 0)
            w3, w4 = (w * (1 - 2 * mean), w * (1 - 6 * w)) if binomial else (w, w)
            samples[k, :, :n] = eta, mean, w, w3, w4, np.einsum("ai,ai->i", x, x)
            totals[k] = model.family.cumulant(eta).sum(), w.sum()
        skews = np.einsum("kai,ki->ka", covariates, samples[:, _W3] * samples[:, _LEVERAGE])
        ranks = np.array([len(model.basis) for model in models])
        return cls(binomial, samples, covariates, skews, ranks, totals)

    def log_p(
        self,
        z: NDArray,
        genotypes: NDArray,
        rows: NDArray,
        models: NDArray,
        give_up: float = 0.0,
        tolerance: float = QUARTIC_TOLERANCE,
    ) -> tuple[NDArray, int]:
        """log p of `z[k]`, from padded `genotypes[rows[k]]` under model number `models[k]`.

        Also returns how many fell back on a bound. Results above `give_up` may be one tail only.
        """
        out = np.empty(len(z))
        arrays = self.samples, self.covariates, self.skews, self.ranks, self.totals
        failures = _log_p(
            z, genotypes, rows, models, self.binomial, *arrays, give_up, tolerance, out
        )
        return out, failures


@inlined
def _dot(a: Doubles2, row_a: int, from_a: int, b: Doubles2, row_b: int, size: int) -> float:
    """a[row_a, from_a:][:size] · b[row_b, :size], for a size that is a multiple of 16."""
    even, odd = doubles(0.0), doubles(0.0)
    for i in range(0, size, LANES):
        even = fma(load(a, (row_a, from_a + i)), load(b, (row_b, i)), even)
        odd = fma(load(a, (row_a, from_a + i + 8)), load(b, (row_b, i + 8)), odd)
    return total(even + odd)


@helper
def _evaluate(model: Any, theta: Doubles1, gradient: Doubles1, hessian: Doubles2) -> float:
    binomial, samples, x, g, null_cumulant, scratch = model
    last, n = len(theta) - 1, samples.shape[1]
    for a in range(last + 1):
        gradient[a] = 0.0
        for b in range(a + 1):
            hessian[a, b] = 0.0
    cumulant = -null_cumulant
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        linear, product = doubles(0.0), doubles(1.0)
        for i in range(0, size, DOUBLE_LANES):
            shift = load(g, (0, start + i)) * theta[last]
            for a in range(last):
                shift = fma(load(x, (a, start + i)), theta[a], shift)
            eta = load(samples, (_ETA, start + i)) + shift
            null_mean = load(samples, (_MEAN, start + i))
            if binomial:
                odds = exp_double(-absolute(eta))
                share = 1.0 / (1.0 + odds)
                mean, weight = where_less(eta, 0.0, odds * share, share), odds * share * share
                linear += maximum(eta, 0.0)
                product *= 1.0 + odds  # so that one logarithm serves a whole block
            else:
                mean = weight = exp_double(eta)
                linear += mean
            linear -= null_mean * shift
            store(scratch, (0, i), mean - null_mean)
            store(scratch, (1, i), weight)
        store(scratch, (2, 0), product)
        block_product = 1.0
        for lane in range(DOUBLE_LANES):
            block_product *= scratch[2, lane]
        cumulant += total(linear) + math.log(block_product)
        for a in range(last):
            gradient[a] += _dot(x, a, start, scratch, 0, size)
            for i in range(0, size, DOUBLE_LANES):
                store(scratch, (2, i), load(scratch, (1, i)) * load(x, (a, start + i)))
            for b in range(a + 1):
                hessian[a, b] += _dot(x, b, start, scratch, 2, size)
            hessian[last, a] += _dot(g, 0, start, scratch, 2, size)
        for i in range(0, size, DOUBLE_LANES):
            store(scratch, (2, i), load(scratch, (1, i)) * load(g, (0, start + i)))
        gradient[last] += _dot(g, 0, start, scratch, 0, size)
        hessian[last, last] += _dot(g, 0, start, scratch, 2, size)
    return cumulant


_two_sided = two_sided_solver(_evaluate)


@helper
def _standardise(
    samples: Doubles2, x: Doubles2, skews: Doubles1, g: Doubles2, scratch: Doubles2
) -> tuple[float, float, float, Quartic]:
    """Turn the genotypes in g[0] into g̃. Returns its scale, largest size, Σ w|g̃|⁵ and quartic."""
    rank, n = x.shape
    fit, v = np.zeros(rank), np.zeros(rank)
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        for i in range(0, size, DOUBLE_LANES):
            store(scratch, (0, i), load(g, (0, start + i)) * load(samples, (_W2, start + i)))
        for a in range(rank):
            fit[a] += _dot(x, a, start, scratch, 0, size)
    m2 = m3 = m4 = m5 = d1 = d2 = largest = doubles(0.0)
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        for i in range(0, size, DOUBLE_LANES):
            at = start + i
            value = load(g, (0, at))
            for a in range(rank):
                value = fma(load(x, (a, at)), -fit[a], value)
            w2, leverage = load(samples, (_W2, at)), load(samples, (_LEVERAGE, at))
            value = where_less(0.0, w2, value, 0.0)
            store(g, (0, at), value)
            square = value * value
            third, fourth = load(samples, (_W3, at)) * value, load(samples, (_W4, at)) * square
            m2, m3, m4 = fma(w2, square, m2), fma(third, square, m3), fma(fourth, square, m4)
            m5 = fma(w2 * square, square * absolute(value), m5)
            d1, d2 = fma(third, leverage, d1), fma(fourth, leverage, d2)
            largest = maximum(largest, absolute(value))
            store(scratch, (0, i), third * value)
        for a in range(rank):
            v[a] += _dot(x, a, start, scratch, 0, size)
    scale = 1 / math.sqrt(total(m2))
    for i in range(0, n, DOUBLE_LANES):
        store(g, (0, i), load(g, (0, i)) * scale)
    store(scratch, (0, 0), largest)
    reach, k4, slope2 = 0.0, total(m4), total(d2)
    for lane in range(DOUBLE_LANES):
        reach = max(reach, scratch[0, lane] * scale)
    k4 *= scale**4
    for a in range(rank):
        k4 -= 3 * (v[a] * scale**2) ** 2
        slope2 -= v[a] * skews[a]
    k3, slope1 = total(m3) * scale**3, total(d1) * scale
    return scale, reach, total(m5) * scale**5, (k3, k4, slope1, slope2 * scale**2)


@helper
def _has_whole_steps(genotypes: Singles1, weights: Doubles1) -> bool:
    """False if a genotype is fractional. Without covariates, S otherwise lies on a lattice."""
    off = False
    for i in range(len(weights)):
        step = genotypes[i] - genotypes[0]
        off |= (weights[i] > 0) & (abs(step - np.rint(step)) > 1e-6)
    return not off


@helper
def _quartic_tail(s: float, lattice: float, between: bool, quartic: Quartic) -> float:
    k3, k4, slope1, slope2 = quartic
    t = s
    for _ in range(6):
        t -= (t + k3 * t**2 / 2 + k4 * t**3 / 6 - s) / (1 + k3 * t + k4 * t**2 / 2)
    height = t * s - t**2 / 2 - k3 * t**3 / 6 - k4 * t**4 / 24
    tilt = lattice_tilt(t, lattice, between)
    log_u = math.log(tilt**2 * (1 + k3 * t + k4 * t**2 / 2)) + slope1 * t + slope2 * t**2 / 2
    return r_star_log_tail(height, log_u / 2)


@kernel
def _log_p(
    z: Doubles1,
    genotypes: Singles2,
    rows: Ints1,
    models: Ints1,
    binomial: bool,
    samples: Doubles3,
    covariates: Doubles3,
    skews: Doubles2,
    ranks: Ints1,
    totals: Doubles2,
    give_up: float,
    tolerance: float,
    out: Doubles1,
) -> int:
    n = samples.shape[2]
    g, scratch = np.empty((1, n)), np.empty((3, _BLOCK))
    failures = 0
    for k in range(len(z)):
        which = models[k]
        x = covariates[which][: ranks[which]]
        for i in range(0, n, LANES):
            low, high = widen(load(genotypes, (rows[k], i)))
            store(g, (0, i), low)
            store(g, (0, i + DOUBLE_LANES), high)
        on_lattice = len(x) == 1 and _has_whole_steps(genotypes[rows[k]], samples[which, _W2])
        scale, reach, fifth, quartic = _standardise(samples[which], x, skews[which], g, scratch)
        lattice = scale if on_lattice else 0.0
        if fifth * abs(z[k]) ** 5 / 120 < tolerance:
            mirror, between = mirror_of(z[k], lattice)
            first = _quartic_tail(z[k], lattice, np.False_, quartic)
            out[k] = log_sum(first, _quartic_tail(mirror, lattice, between, quartic))
        else:
            model = (binomial, samples[which], x, g, totals[which, 0], scratch)
            pivot = min(1.0, 1 / (2 * math.pi * totals[which, 1]))
            out[k], failed = _two_sided(
                model, len(x) + 1, z[k], lattice, reach, 0.0, pivot, give_up
            )
            failures += failed
    return failures
