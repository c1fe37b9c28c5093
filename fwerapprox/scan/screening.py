"""Which predecessors each marker is conditioned on.

To leave one out can only raise a marker's first-exceedance probability, so every choice here errs
to the safe side. The two nearest are always taken. The lags between one order of the ladder and the
next form a ring. In each ring a marker takes its strongest predecessors by sketch, as long as they
could remove a noticeable part of what is left of its probability.

Near rings are searched for every marker. A far ring is searched for a whole tile if the ring before
it gained something, or if a few probe markers find a gain there. Every ring is probed, so a gap in
the LD does not end the search.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.compiled.jit import (
    Doubles1,
    Doubles2,
    Ints1,
    Ints2,
    Singles1,
    Singles2,
    Words2,
    helper,
    inlined,
    kernel,
)
from fwerapprox.compiled.simd import popcount
from fwerapprox.fwer.grid import cutoff_of
from fwerapprox.fwer.low_order import pair_slope
from fwerapprox.scan.history import Window

PICKS_A_RING = 16
TAKE_ALL = 256  # A chromosome with no more variants than this is not screened.
_ALWAYS_SEARCHED = 100
_PROBE_PAIRS = 40  # a marker, in each far ring
_LEAST_EFFECT = 1.2e-3  # of one test, for one predecessor
_LEAST_GAIN = 3e-3  # of a tile's tests, for one ring
_STEPS = 1024
_SPAN = 1024  # predecessors whose dots are held at once


@dataclass(frozen=True)
class Predecessors:
    """Marker k of a tile looks `lags[starts[k]:starts[k + 1]]` back, ring by ring."""

    starts: NDArray
    lags: NDArray


def all_predecessors(window: Window, order: int) -> Predecessors:
    counts = np.minimum(window.depths, order - 1)
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Predecessors(starts, np.arange(starts[-1]) - np.repeat(starts[:-1], counts) + 1)


def screen(window: Window, orders: NDArray, n_variants: int) -> Predecessors:
    if len(orders) == 0 or n_variants <= TAKE_ALL:
        return all_predecessors(window, max(orders, default=3))
    markers, size = window.markers, window.end - window.first
    picks = np.empty((size, 2 + PICKS_A_RING * (len(orders) - 1)), np.int64)
    counts = np.zeros(size, np.int64)
    arrays = markers.words, markers.moments, markers.fits, markers.scales
    _screen(*arrays, window.first, window.depths, orders, _shared_mass(n_variants), picks, counts)
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Predecessors(starts, picks[np.arange(picks.shape[1]) < counts[:, None]])


@functools.lru_cache(maxsize=64)
def _shared_mass(n_variants: int) -> NDArray:
    """By |r|, the share of a marker's exceedances that one predecessor has too.

    The cut-off is about the lowest that matters: that of this chromosome alone, in strong LD.
    """
    c = float(cutoff_of(0.25 / n_variants))
    edges = np.arccos(np.linspace(0, 1, _STEPS + 1))
    own = np.cumsum((pair_slope(c, (edges[1:] + edges[:-1]) / 2) * -np.diff(edges))[::-1])[::-1]
    return 1 - own / own[0]


@helper
def _sketch_correlations(
    words: Words2, moments: Singles2, j: int, start: int, dots: Ints1, out: Singles1
) -> None:
    plane, size = len(words) // 2, len(out)
    dots[:size] = 0
    for w in range(0, plane, 4):
        has0, has1 = words[w, start:], words[w + 1, start:]
        has2, has3 = words[w + 2, start:], words[w + 3, start:]
        s = plane + w
        sign0, sign1 = words[s, start:], words[s + 1, start:]
        sign2, sign3 = words[s + 2, start:], words[s + 3, start:]
        h0, h1, h2, h3 = words[w, j], words[w + 1, j], words[w + 2, j], words[w + 3, j]
        s0, s1, s2, s3 = words[s, j], words[s + 1, j], words[s + 2, j], words[s + 3, j]
        for i in range(size):
            b0, b1, b2, b3 = has0[i] & h0, has1[i] & h1, has2[i] & h2, has3[i] & h3
            both = popcount(b0) + popcount(b1) + popcount(b2) + popcount(b3)
            unlike = popcount(b0 & (sign0[i] ^ s0)) + popcount(b1 & (sign1[i] ^ s1))
            unlike += popcount(b2 & (sign2[i] ^ s2)) + popcount(b3 & (sign3[i] ^ s3))
            dots[i] += both - 2 * unlike
    means, scales, mean, scale = (
        moments[0, start:],
        moments[1, start:],
        moments[0, j],
        moments[1, j],
    )
    for i in range(size):
        out[i] = (np.float32(np.int32(dots[i])) - means[i] * mean) * scales[i] * scale


@inlined
def _is_copy(words: Words2, a: int, b: int) -> bool:
    plane, same, opposite = len(words) // 2, True, True
    for w in range(plane):
        if words[w, a] != words[w, b]:
            return False
        unlike = words[plane + w, a] ^ words[plane + w, b]
        same &= unlike == 0
        opposite &= unlike == words[w, a]
    return same or opposite


@inlined
def _mass(shared: Doubles1, r: float) -> float:
    """Short of 1 even for r = 1, as variants with one sketch may still differ."""
    return shared[min(int(r * _STEPS), _STEPS - 2)]


@kernel
def _screen(
    words: Words2,
    moments: Singles2,
    fits: Doubles2,
    scales: Doubles2,
    first: int,
    depths: Ints1,
    orders: Ints1,
    shared: Doubles1,
    picks: Ints2,
    counts: Ints1,
) -> None:
    size = len(counts)
    strengths = np.empty(picks.shape)
    left = np.ones(size)  # an upper estimate of each marker's e_j/α
    dots, sketched = np.empty(_SPAN, np.int64), np.empty(_SPAN, np.float32)
    ring, whole = 0, True
    while ring < len(orders):
        nearest = orders[ring - 1] if ring else 1
        stride = 1 if whole else max(2, (orders[ring] - nearest) // _PROBE_PAIRS)
        gain, tests = 0.0, 0.0
        for k in range(size - 1, -1, -stride):
            j, kept = first + k, counts[k]
            tests += left[k]
            floor, below = _STEPS - 1, -1
            while floor - below > 1:
                middle = (floor + below) // 2
                if shared[middle] * left[k] >= _LEAST_EFFECT:
                    floor = middle
                else:
                    below = middle
            least = np.float32(floor / _STEPS if ring else -1.0)
            count, weakest, best = kept, kept, 0.0
            oldest = j - min(depths[k], orders[ring] - 1)
            for end in range(j - nearest + 1, oldest, -_SPAN):
                start = max(oldest, end - _SPAN)
                _sketch_correlations(words, moments, j, start, dots, sketched[: end - start])
                for at in range(end - start - 1, -1, -1):
                    if abs(sketched[at]) <= least:
                        continue
                    i, shared_fit = start + at, 0.0
                    for a in range(fits.shape[1]):
                        shared_fit += fits[i, a] * fits[j, a]
                    r = sketched[at] * scales[i, 1] * scales[j, 1]
                    r = abs(r - shared_fit * scales[i, 0] * scales[j, 0])
                    if r <= least:
                        continue
                    alike = 0  # Counting first is a loop that vectorises, and mostly finds none.
                    for p in range(count if ring else 0):
                        alike += abs(strengths[k, p] - r) < 1e-4
                    repeated = False
                    for p in range(count if alike else 0):
                        if abs(strengths[k, p] - r) < 1e-4 and _is_copy(words, i, j - picks[k, p]):
                            repeated = True
                    if repeated:
                        continue
                    slot = count if count < kept + PICKS_A_RING else weakest
                    picks[k, slot], strengths[k, slot] = j - i, r
                    count, best = max(count, slot + 1), max(best, r)
                    if count == kept + PICKS_A_RING:
                        for p in range(kept, count):
                            if strengths[k, p] < strengths[k, weakest]:
                                weakest = p
                        least = np.float32(strengths[k, weakest])
            gain += left[k] * _mass(shared, best)
            if whole:
                counts[k], left[k] = count, min(left[k], 1 - _mass(shared, best))
        gained = gain > _LEAST_GAIN * tests
        if whole or not gained:  # A probe that gains has its ring searched again, in full.
            ring += 1
        whole = gained or (ring < len(orders) and orders[ring] <= _ALWAYS_SEARCHED)
