"""The per-sample vectors that every variant is multiplied with, cut into cache-sized chunks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import NullModel
from fwerapprox.compiled.arrays import aligned_zeros, padded, round_up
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
    factors: NDArray  # [chunk, column, sample]: √w times the basis, then times the null draws
    radii: NDArray

    @property
    def n_draws(self) -> int:
        return self.factors.shape[1] - len(self.model.basis)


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

    factors = aligned_zeros((n_chunks, rank + n_draws, length), np.float32)
    for at in range(0, rank, _SLAB):
        slab = chunked(model.basis[at : at + _SLAB] * root, np.float32)
        factors[:, at : at + len(slab)] = slab.swapaxes(0, 1)
    rng = np.random.default_rng([seed, turn])
    radii = radius_table(model.residual_df if n_draws else None, rng)
    for at in range(rank, rank + n_draws, _SLAB):
        draws = model.project_out(rng.standard_normal((_SLAB, n)) * (model.weights > 0))
        draws /= np.linalg.norm(draws, axis=1, keepdims=True)
        factors[:, at : at + _SLAB] = chunked(draws * root, np.float32).swapaxes(0, 1)
    weights = chunked(model.weights, np.float32)[0]
    residuals = chunked(model.residuals, np.float64)[0]
    return Columns(model.reordered(order), weights, residuals, factors, radii)
