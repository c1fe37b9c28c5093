"""Any order, by conditional sampling.

Let Z be a draw from N(0, R). Given T_j = t, a predecessor is distributed as Z_i + r_ij (t − Z_j),
so each condition |T_i| < c confines t to an interval. The normal mass of their intersection is an
unbiased estimate of P(window inside), and the part of it beyond ±c is one of the first-exceedance
probability e_j. Counting both ends is the same as using Z and −Z, which halves the work and makes
the estimate blind to allele flips.

A vector holds 16 draws. Each lane is summed apart, and the lanes' spread is the standard error.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from fwerapprox.compiled.functions import exp_single, scaled_tail
from fwerapprox.compiled.jit import (
    Doubles1,
    Doubles2,
    Doubles3,
    Ints1,
    Singles1,
    Singles2,
    inlined,
    kernel,
)
from fwerapprox.compiled.simd import (
    LANES,
    Vector,
    absolute,
    load,
    maximum,
    minimum,
    singles,
    store,
    total,
    where_less,
    widen,
)
from fwerapprox.fwer.grid import SAMPLED_NODES, level_of
from fwerapprox.fwer.low_order import log_survival

GROUPS = LANES
_N_NODES = len(SAMPLED_NODES)
_RADII = 1 << 16
_SURELY_INSIDE = 7.0  # above this c, P(window inside) is 1 in float32
_SAME_TEST = 1 - 1e-9

# For each node: c, α, and 1/(Φ(−c) e^(c²/2)).
_NODES = np.stack([SAMPLED_NODES, level_of(SAMPLED_NODES), 2 / erfcx(SAMPLED_NODES / np.sqrt(2))])


def radius_table(dimension: int | None, rng: np.random.Generator) -> NDArray:
    """Lengths for draws that were made from unit vectors in `dimension` dimensions.

    All markers would share the length of a normal vector, and at small n that is most of the
    variance. Giving each marker its own length keeps the estimate unbiased and lets it average out.
    With None the draws are used as they are.
    """
    if dimension is None:
        return np.ones(_RADII, np.float32)
    return np.sqrt(rng.chisquare(dimension, _RADII)).astype(np.float32)


def sampled_sums(
    *,
    draws: NDArray,
    first: int,
    ordinal: int,
    starts: NDArray,
    lags: NDArray,
    correlations: NDArray,
    orders: NDArray,
    radii: NDArray,
) -> NDArray:
    """What a run of markers adds to each of `orders`, as [order, node, quantity].

    Quantity 0 is the effective number of tests and quantity 1 is Σ e_j/α. The other GROUPS say how
    far from quantity 0 each lane's draws alone would lie, to first order.
    Marker k of the run is row `first + k` of `draws`, and number `ordinal + k` on its chromosome.
    Its predecessors are `lags[starts[k]:starts[k + 1]]` rows back, nearer orders first.
    """
    steps = np.zeros((len(orders), _N_NODES, 2 + GROUPS))
    if len(orders) > 0:
        pairs = starts, lags, correlations
        _add_markers(draws, first, ordinal, *pairs, orders, radii, _NODES, steps)
    return np.cumsum(steps, axis=0)


@inlined
def _tails(x: Vector, c: float, scale: float, whole: float) -> tuple[Vector, Vector]:
    """Φ(−x) and Φ(x), in units of Φ(−c), in which the whole line has mass `whole`."""
    size = absolute(x)
    tail = scaled_tail(size) * scale * exp_single(0.5 * (c - size) * (c + size))
    rest = whole - tail
    return where_less(x, 0.0, rest, tail), where_less(x, 0.0, tail, rest)


@kernel
def _add_markers(
    draws: Singles2,
    first: int,
    ordinal: int,
    starts: Ints1,
    lags: Ints1,
    correlations: Doubles1,
    orders: Ints1,
    radii: Singles1,
    nodes: Doubles2,
    steps: Doubles3,
) -> None:
    """Add to `steps[k]` what order k changes, so that an order with no new predecessor is free."""
    n_draws = draws.shape[1]
    widest = 1
    for k in range(len(starts) - 1):
        widest = max(widest, starts[k + 1] - starts[k])
    offsets = np.empty((widest, LANES), np.float32)
    slopes = np.empty(widest, np.float32)
    ends = np.empty(len(orders) + 1, np.int64)
    beyond = np.empty((len(orders), _N_NODES, LANES), np.float32)
    inside = np.empty((len(orders), _N_NODES, LANES), np.float32)
    one_test = np.empty(_N_NODES)
    for node in range(_N_NODES):
        one_test[node] = 1 / log_survival(nodes[1, node])

    for k in range(len(starts) - 1):
        j, start = first + k, starts[k]
        count = 0
        ends[0] = 0
        for rung in range(len(orders)):
            while start + count < starts[k + 1] and lags[start + count] < orders[rung]:
                slopes[count] = 1 / max(abs(correlations[start + count]), 1e-6)
                count += 1
            ends[rung + 1] = count
            for node in range(_N_NODES):
                store(beyond, (rung, node, 0), singles(0.0))
                store(inside, (rung, node, 0), singles(0.0))

        for at in range(0, n_draws, LANES):
            own = load(draws, (j, at))
            radius = load(radii, ((ordinal + k) * 1021 * LANES + at) % _RADII)
            for i in range(count):
                r = correlations[start + i]
                factor = 0.0 if abs(r) >= _SAME_TEST else math.copysign(slopes[i], r)
                residual = load(draws, (j - lags[start + i], at)) - own * r
                store(offsets, (i, 0), residual * radius * factor)
            for node in range(_N_NODES):
                c = np.float32(nodes[0, node])
                scale, whole = nodes[2, node], min(2 / nodes[1, node], 1e30)
                right, left = singles(1e3), singles(1e3)  # t lies in (−left, right)
                for rung in range(len(orders)):
                    if rung > 0 and ends[rung + 1] == ends[rung]:
                        continue
                    for i in range(ends[rung], ends[rung + 1]):
                        reach, offset = c * slopes[i], load(offsets, (i, 0))
                        right = minimum(right, reach - offset)
                        left = minimum(left, reach + offset)
                    past_right, before_right = _tails(right, c, scale, whole)
                    past_left, before_left = _tails(left, c, scale, whole)
                    mass = maximum(minimum(before_left, 1.0) - past_right, 0.0)
                    mass += maximum(minimum(before_right, 1.0) - past_left, 0.0)
                    here = (rung, node, 0)
                    store(beyond, here, load(beyond, here) + mass)
                    store(inside, here, load(inside, here) + maximum(before_right - past_left, 0.0))

        for node in range(_N_NODES):
            level = nodes[1, node]
            tests_before, bound_before, noise_before = 0.0, 0.0, singles(0.0)
            for rung in range(len(orders)):
                if rung > 0 and ends[rung + 1] == ends[rung]:
                    continue
                exceeds = load(beyond, (rung, node, 0)) * (0.5 * LANES / n_draws)
                windows = singles(1.0)
                if nodes[0, node] < _SURELY_INSIDE:
                    windows = load(inside, (rung, node, 0)) * (0.5 * level * LANES / n_draws)
                bound, window = total(exceeds) / LANES, total(windows) / LANES
                if window > 1e-4:
                    ratio = bound / window
                    tests = log_survival(level * min(1.0, ratio)) * one_test[node]
                    noise = (exceeds - windows * ratio) / window
                else:  # Hardly a draw got inside, so the order below stands.
                    tests, noise = tests_before if rung > 0 else 1.0, noise_before
                steps[rung, node, 0] += tests - tests_before
                steps[rung, node, 1] += bound - bound_before
                low, high = widen(noise - noise_before)
                store(steps, (rung, node, 2), load(steps, (rung, node, 2)) + low)
                store(steps, (rung, node, 10), load(steps, (rung, node, 10)) + high)
                tests_before, bound_before, noise_before = tests, bound, noise
