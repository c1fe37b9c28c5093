"""One level for all variants and all traits.

The correlation of two statistics is that of their variants times that of their traits. At high
cut-offs the effective numbers of tests then multiply: M(c) = M_variants(c) × M_traits(c).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fwerapprox.fwer import grid
from fwerapprox.fwer.block import BlockSums, ladder
from fwerapprox.fwer.curve import Curve
from fwerapprox.fwer.matrix import band_sums
from fwerapprox.options import Order

_MOST_PREDECESSORS = 300
_TARGET_ERROR = 0.0012  # which the variants' own leaves room for


def trait_order(correlations: NDArray) -> NDArray:
    """Alike traits side by side, so that a window of limited length finds them."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    if len(correlations) < 3:
        return np.arange(len(correlations))
    distances = 1 - np.abs(correlations[np.triu_indices(len(correlations), 1)]).round(6)
    return leaves_list(linkage(distances.clip(0), "average"))


def trait_sums(
    correlations: NDArray, order: Order, seed: int, error: float = _TARGET_ERROR
) -> BlockSums:
    """Of traits in the order of `trait_order`."""
    count = len(correlations)
    top = min(count, _MOST_PREDECESSORS, count if order == "auto" else max(order, 3))
    band = np.zeros((count, top - 1))
    for lag in range(1, top):
        band[lag:, lag - 1] = np.diagonal(correlations, -lag)
    return band_sums(band.clip(-1, 1), ladder(top, count), seed, error)


def study_curve(variants: Sequence[Curve], traits: Curve) -> Curve:
    """`variants` has each trait's own curve. Their mean stands for them all."""
    total, count = Curve.total(variants), len(variants)
    own, other = (np.interp(grid.SAMPLED_NODES, grid.GRID, each.tests) for each in (total, traits))
    return Curve(
        total.order,
        total.n_variants,
        total.tests * traits.tests / count,
        total.bound * traits.bound / count,
        (total.noise * other + traits.noise * own) / count,
    )
