"""The per-sample vectors that every variant is multiplied with, cut into cache-sized chunks."""

from collections.abc import Iterable, Iterator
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


@dataclass(frozen=True)
class Columns:
    model: NullModel  # with its samples in the order of the packed rows
    weights: NDArray  # [chunk, sample]
    residuals: NDArray  # [chunk, sample]
    factors: NDArray  # from as_factors: √w times the null draws, then times the basis
    n_draws: int
    radii: NDArray


def make_columns(model: NullModel, order: NDArray, n_draws: int, seed: int, turn: int) -> Columns:
    """Lay out `model` for rows whose samples come in `order`, with `n_draws` null draws.

    A draw is a random unit vector ε orthogonal to the covariates, so that a variant's a·ε, times a
    length from `radii`, is a draw from N(0, R). Draws follow the study's sorted samples, and depend
    on nothing but the seed and on which `turn` of a chromosome's sampling this is.
    """
    n, root = model.n_samples, np.sqrt(model.weights)
    rng = np.random.default_rng([seed, turn])
    radii = radius_table(model.residual_df if n_draws else None, rng)

    def vectors() -> Iterator[NDArray]:
        for _ in range(0, n_draws, _SLAB):
            draws = model.project_out(rng.standard_normal((_SLAB, n)) * (model.weights > 0))
            yield from draws / np.linalg.norm(draws, axis=1, keepdims=True)
        yield from model.basis

    factors = as_factors(((row * root)[order] for row in vectors()), n_draws + len(model.basis), n)
    weights = _chunked(model.weights[order], np.float32)
    residuals = _chunked(model.residuals[order], np.float64)
    return Columns(model.reordered(order), weights, residuals, factors, n_draws, radii)


def as_factors(vectors: Iterable[NDArray], count: int, n_samples: int) -> NDArray:
    """Up to `count` vectors as [chunk, panel, step, column and lane], which `add_block` takes."""
    n_chunks, length = _chunk_shape(n_samples)
    panels = -(-count // BLOCK_COLUMNS)
    factors = aligned_zeros((n_chunks, panels, length // LANES, BLOCK_COLUMNS * LANES), np.float32)
    by_column = factors.reshape(n_chunks, panels, -1, BLOCK_COLUMNS, LANES).transpose(1, 3, 0, 2, 4)
    for column, vector in enumerate(vectors):
        steps = _chunked(vector, np.float32).reshape(n_chunks, -1, LANES)
        by_column[divmod(column, BLOCK_COLUMNS)] = steps
    return factors


def _chunk_shape(n_samples: int) -> tuple[int, int]:
    n_chunks = -(-n_samples // _CHUNK)
    return n_chunks, round_up(-(-n_samples // n_chunks))


def _chunked(vector: NDArray, dtype: type) -> NDArray:
    n_chunks, length = _chunk_shape(len(vector))
    return padded(vector, n_chunks * length, dtype).reshape(n_chunks, length)
