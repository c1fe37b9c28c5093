"""A tile's scores, variances and null draws, from one pass over its packed genotypes.

With x = √w·g and Q the null model's basis, the variance is |x|² − |Qx|²: the projection is never
carried out. That difference loses digits for a variant that the covariates largely explain, so
such a *fragile* variant is projected after all, in float64.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import COLLINEAR, NullModel
from fwerapprox.compiled.arrays import round_up
from fwerapprox.compiled.functions import wide_total
from fwerapprox.compiled.jit import (
    Bytes2,
    Doubles1,
    Doubles2,
    Ints1,
    Singles2,
    Singles3,
    Singles4,
    kernel,
)
from fwerapprox.compiled.products import BLOCK_COLUMNS, BLOCK_ROWS, add_block
from fwerapprox.compiled.simd import LANES, doubles, fma, load, singles, store, total, unpack, widen
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.packed import code_values, decode, scratch

FRAGILE = 0.1  # the share of a variant's variance that the covariates leave


@dataclass(frozen=True)
class Products:
    """For each variant, without the dispersion."""

    scores: NDArray  # g·residuals
    squares: NDArray  # |x|²
    variances: NDArray  # 0 if the covariates explain the variant
    fits: NDArray  # Qx
    draws: NDArray  # x·ε

    def unweighted_variances(self, values: NDArray, counts: NDArray) -> NDArray:
        """With weights of 1 the genotype counts give |x|² exactly, which gains two digits.

        Correlations keep `variances`, whose rounding cancels that of their cross terms.
        """
        rounding = np.einsum("jc,jc->j", values.astype(np.float64) ** 2, counts) - self.squares
        return self.variances + rounding * (self.variances > FRAGILE * self.squares)


def multiply(packed: NDArray, rows: NDArray, values: NDArray, columns: Columns) -> Products:
    model, (_, panels, steps, _) = columns.model, columns.factors.shape
    scores, squares = np.zeros(len(rows)), np.zeros(len(rows))
    sums = np.zeros((round_up(len(rows), BLOCK_ROWS), panels * BLOCK_COLUMNS))
    tile = scratch("tile", (steps, BLOCK_ROWS, LANES), np.float32)
    vectors = columns.weights, columns.residuals, columns.factors
    _multiply(packed, rows, values, *vectors, tile, scores, squares, sums)
    draws, fits, _ = np.split(sums[: len(rows)], np.cumsum([columns.n_draws, len(model.basis)]), 1)
    variances = squares - np.einsum("ja,ja->j", fits, fits)
    for j in np.flatnonzero(variances <= FRAGILE * squares):
        own = projected(packed, rows[j], values, model)
        variances[j] = own @ own if own @ own > COLLINEAR * squares[j] else 0
    return Products(scores, squares, variances, fits, draws)


def dot_products(packed: NDArray, values: NDArray, factors: NDArray, width: int) -> NDArray:
    """Each variant times the first `width` columns. Valid until this thread's next call."""
    steps, shape = factors.shape[2], (round_up(len(packed), BLOCK_ROWS), width)
    sums = scratch("sums", shape, np.float64)
    sums[:] = 0
    _dot(packed, values, factors, scratch("tile", (steps, BLOCK_ROWS, LANES), np.float32), sums)
    return sums[: len(packed)]


def projected(packed: NDArray, row: int, values: NDArray, model: NullModel) -> NDArray:
    """√w·g of one variant with the covariates removed, in float64."""
    n = model.n_samples
    genotypes = decode(packed, np.array([row]), values, n, "fragile")[0, :n]
    return model.project_out(genotypes * np.sqrt(model.weights))


@kernel
def _multiply(
    packed: Bytes2,
    rows: Ints1,
    values: Singles2,
    weights: Singles2,
    residuals: Doubles2,
    factors: Singles4,
    tile: Singles3,
    scores: Doubles1,
    squares: Doubles1,
    sums: Doubles2,
) -> None:
    n_chunks, length = weights.shape
    for chunk in range(n_chunks):
        for first in range(0, len(rows), BLOCK_ROWS):
            for k in range(min(BLOCK_ROWS, len(rows) - first)):
                row = rows[first + k]
                table = code_values(values, row)
                # The score is summed in float64, so that a beta near 0 has all its digits.
                square, low_score, high_score = singles(0.0), doubles(0.0), doubles(0.0)
                for step in range(len(tile)):
                    i = LANES * step
                    g = unpack(packed, (row, chunk * (length >> 2) + 4 * step), table)
                    low, high = widen(g)
                    low_score = fma(low, load(residuals, (chunk, i)), low_score)
                    high_score = fma(high, load(residuals, (chunk, i + 8)), high_score)
                    square = fma(g * load(weights, (chunk, i)), g, square)
                    store(tile, (step, k, 0), g)
                squares[first + k] += wide_total(square)
                scores[first + k] += total(low_score + high_score)
            for panel in range(factors.shape[1]):
                add_block(tile, factors, (chunk, panel, 0, 0), sums, (first, BLOCK_COLUMNS * panel))


@kernel
def _dot(
    packed: Bytes2, values: Singles2, factors: Singles4, tile: Singles3, sums: Doubles2
) -> None:
    for chunk in range(len(factors)):
        for first in range(0, len(packed), BLOCK_ROWS):
            for row in range(first, min(first + BLOCK_ROWS, len(packed))):
                table = code_values(values, row)
                for step in range(len(tile)):
                    g = unpack(packed, (row, 4 * (chunk * len(tile) + step)), table)
                    store(tile, (step, row - first, 0), g)
            for panel in range(sums.shape[1] // BLOCK_COLUMNS):
                add_block(tile, factors, (chunk, panel, 0, 0), sums, (first, BLOCK_COLUMNS * panel))
