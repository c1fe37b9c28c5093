"""A tile's scores, variances and null draws, from one pass over its packed genotypes.

With x = √w·g and Q the null model's basis, the variance is |x|² − |Qx|²: the projection is never
carried out. That difference loses digits for a variant that the covariates largely explain, so
such a *fragile* variant is projected after all, in float64.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import COLLINEAR, NullModel
from fwerapprox.compiled.jit import Bytes2, Doubles1, Doubles2, Ints1, Singles2, Singles3, kernel
from fwerapprox.compiled.simd import LANES, doubles, fma, load, singles, store, total, unpack, widen
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.packed import code_values, decode, scratch

FRAGILE = 0.1  # the share of a variant's variance that the covariates leave
_ROWS_A_PRODUCT = 64


@dataclass(frozen=True)
class Products:
    """For each variant, without the dispersion."""

    scores: NDArray  # g·residuals
    squares: NDArray  # |x|²
    variances: NDArray  # 0 if the covariates explain the variant
    fits: NDArray  # Qx
    draws: NDArray  # x·ε


def multiply(packed: NDArray, rows: NDArray, values: NDArray, columns: Columns) -> Products:
    model, (_, width, length) = columns.model, columns.factors.shape
    scores, squares, sums = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros((len(rows), width))
    tile = scratch("tile", (_ROWS_A_PRODUCT, length), np.float32)
    vectors = columns.root_weights, columns.residuals, columns.factors
    _multiply(packed, rows, values, *vectors, tile, scores, squares, sums)
    fits, draws = np.split(sums, [len(model.basis)], axis=1)
    variances = squares - np.einsum("ja,ja->j", fits, fits)
    for j in np.flatnonzero(variances <= FRAGILE * squares):
        own = projected(packed, rows[j], values, model)
        variances[j] = own @ own if own @ own > COLLINEAR * squares[j] else 0
    return Products(scores, squares, variances, fits, draws)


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
    root_weights: Singles2,
    residuals: Doubles2,
    factors: Singles3,
    tile: Singles2,
    scores: Doubles1,
    squares: Doubles1,
    sums: Doubles2,
) -> None:
    n_chunks, width, length = factors.shape
    product = np.empty((len(tile), width), np.float32)
    for first in range(0, len(rows), len(tile)):
        size = min(len(tile), len(rows) - first)
        for chunk in range(n_chunks):
            for k in range(size):
                row = rows[first + k]
                table = code_values(values, row)
                # The score is summed in float64, so that a beta near 0 has all its digits.
                square, low_score, high_score = singles(0.0), doubles(0.0), doubles(0.0)
                for i in range(0, length, LANES):
                    g = unpack(packed, (row, (chunk * length + i) >> 2), table)
                    low, high = widen(g)
                    low_score = fma(low, load(residuals, (chunk, i)), low_score)
                    high_score = fma(high, load(residuals, (chunk, i + 8)), high_score)
                    x = g * load(root_weights, (chunk, i))
                    square = fma(x, x, square)
                    store(tile, (k, i), x)
                low, high = widen(square)
                squares[first + k] += total(low + high)
                scores[first + k] += total(low_score + high_score)
            np.dot(tile[:size], factors[chunk].T, product[:size])
            for k in range(size):
                into, part = sums[first + k], product[k]
                for column in range(width):
                    into[column] += part[column]
