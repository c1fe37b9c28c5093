"""A tile's scores, variances and null draws, from one pass over its packed genotypes.

With x = √w·g and Q the null model's basis, the variance is |x|² − |Qx|²: the projection is never
carried out. That difference loses digits for a variant that the covariates largely explain, so
such a *fragile* variant is projected after all, in float64.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import COLLINEAR, NullModel
from fwerapprox.compiled.functions import wide_total
from fwerapprox.compiled.jit import (
    Bytes2,
    Doubles1,
    Doubles2,
    Ints1,
    Singles2,
    Singles3,
    has_avx512,
    kernel,
)
from fwerapprox.compiled.simd import LANES, doubles, fma, load, singles, store, total, unpack, widen
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.packed import code_values, decode, scratch

FRAGILE = 0.1  # the share of a variant's variance that the covariates leave
_SMALL_PRODUCT = 1_000_000
_LARGE_ROWS = 128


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
    tile = scratch("tile", (_rows_a_product(width, length), length), np.float32)
    vectors = columns.weights, columns.residuals, columns.factors
    _multiply(packed, rows, values, *vectors, tile, scores, squares, sums)
    fits, draws = np.split(sums, [len(model.basis)], axis=1)
    variances = squares - np.einsum("ja,ja->j", fits, fits)
    for j in np.flatnonzero(variances <= FRAGILE * squares):
        own = projected(packed, rows[j], values, model)
        variances[j] = own @ own if own @ own > COLLINEAR * squares[j] else 0
    return Products(scores, squares, variances, fits, draws)


def _rows_a_product(width: int, length: int) -> int:
    """With AVX-512, OpenBLAS multiplies small matrices without copying them, at twice the speed."""
    rows = min(_SMALL_PRODUCT // (width * length), 1200 // width, 32) // 4 * 4
    return rows if rows >= 8 and has_avx512() else _LARGE_ROWS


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
    factors: Singles3,
    tile: Singles2,
    scores: Doubles1,
    squares: Doubles1,
    sums: Doubles2,
) -> None:
    n_chunks, width, length = factors.shape
    product = np.empty((len(tile), width), np.float32)
    for chunk in range(n_chunks):
        for first in range(0, len(rows), len(tile)):
            size = min(len(tile), len(rows) - first)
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
                    square = fma(g * load(weights, (chunk, i)), g, square)
                    store(tile, (k, i), g)
                squares[first + k] += wide_total(square)
                scores[first + k] += total(low_score + high_score)
            np.dot(tile[:size], factors[chunk].T, product[:size])
            for k in range(size):
                for column in range(width):
                    sums[first + k, column] += product[k, column]
