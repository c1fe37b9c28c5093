"""The per-sample vectors that every variant is multiplied with, cut into cache-sized chunks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import NullModel
from fwerapprox.compiled.arrays import aligned_zeros, padded, round_up
from fwerapprox.compiled.products import BLOCK_COLUMNS
from fwerapprox.compiled.simd import LANES
from fwerapprox.fwer.sampler import radius_table

# float32 sums run over one chunk only; chunks are added up in float64.
_CHUNK = 1024
_SLAB = 16


def chunk_length(n_samples: int) -> int:
    return round_up(-(-n_samples // -(-n_samples // _CHUNK)))


@dataclass(frozen=True)
class Columns:
    model: NullModel  # with its samples in the order of the packed rows
    weights: NDArray  # [chunk, sample]
    residuals: NDArray  # [chunk, sample]
    factors: NDArray  # as `add_block` takes them: √w times the null draws, then times the basis
    n_draws: int
    radii: NDArray


def make_columns(model: NullModel, order: NDArray, n_draws: int, seed: int, turn: int) -> Columns:
    """Lay out `model` for rows whose samples come in `order`, with `n_draws` null draws.

    A draw is a random unit vector ε orthogonal to the covariates, so that a variant's a·ε, times a
    length from `radii`, is a draw from N(0, R). Draws follow the study's sorted samples, and depend
    on nothing but the seed and on which `turn` of a chromosome's sampling this is.
    """
    n, rank = model.n_samples, len(model.basis)
    length, root = chunk_length(n), np.sqrt(model.weights)
    n_chunks = -(-n // length)

    def chunked(rows: NDArray, dtype: type) -> NDArray:
        return padded(rows[..., order], n_chunks * length, dtype).reshape(-1, n_chunks, length)

    panels = -(-(n_draws + rank) // BLOCK_COLUMNS)
    factors = aligned_zeros((n_chunks, panels, length // LANES, BLOCK_COLUMNS * LANES), np.float32)
    by_column = factors.reshape(n_chunks, panels, -1, BLOCK_COLUMNS, LANES).transpose(1, 3, 0, 2, 4)

    def put(first: int, rows: NDArray) -> None:
        for column, row in enumerate(chunked(rows * root, np.float32), first):
            by_column[divmod(column, BLOCK_COLUMNS)] = row.reshape(n_chunks, -1, LANES)

    rng = np.random.default_rng([seed, turn])
    radii = radius_table(model.residual_df if n_draws else None, rng)
    for at in range(0, n_draws, _SLAB):
        draws = model.project_out(rng.standard_normal((_SLAB, n)) * (model.weights > 0))
        put(at, draws / np.linalg.norm(draws, axis=1, keepdims=True))
    for at in range(0, rank, _SLAB):
        put(n_draws + at, model.basis[at : at + _SLAB])
    weights = chunked(model.weights, np.float32)[0]
    residuals = chunked(model.residuals, np.float64)[0]
    return Columns(model.reordered(order), weights, residuals, factors, n_draws, radii)
