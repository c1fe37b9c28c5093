"""The FWER that a threshold really attains, from null traits on the study's own genotypes.

Each trait has its own null model and its own choice of tail, as it would in a run. Matrix products
find the large statistics of a batch of traits; those alone are recomputed in float64 and go through
the p-value code.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, stdtrit

from fwerapprox.association.families import BINOMIAL, GAUSSIAN, Family
from fwerapprox.association.null_model import COLLINEAR, NullModel, fit_null_model
from fwerapprox.association.plain_tails import normal_log_p
from fwerapprox.association.pvalues import PValues, choose_tail
from fwerapprox.compiled.arrays import aligned_zeros, padded
from fwerapprox.compiled.jit import Doubles1, Doubles2, Doubles3, Ints1, Singles2, Singles3, kernel
from fwerapprox.compiled.simd import LANES, doubles, fma, load, total, widen
from fwerapprox.errors import DataError
from fwerapprox.genotypes.layouts import padded_length
from fwerapprox.genotypes.source import Source
from fwerapprox.options import Settings
from fwerapprox.parallel import Workers
from fwerapprox.scan.tiles import block_size

DrawTrait = Callable[[np.random.Generator], NDArray]

BATCH_CELLS = 1 << 19
# Only |z| above this share of the t cut-off is looked at. The lightest tail, that of a balanced
# binary trait at the edge of its support, needs 1/√(2 log 2) = 0.85.
SCREEN = 0.75
_ATTEMPTS = 100


def null_traits(model: NullModel) -> DrawTrait:
    """Traits like the study's own, with no genetic effect."""
    mean = model.family.mean(model.eta)
    if model.family is GAUSSIAN:
        return lambda rng: mean + rng.permutation(model.residuals)
    if model.family is BINOMIAL:
        return lambda rng: (rng.random(len(mean)) < mean).astype(np.float64)
    excess = model.dispersion - 1
    if excess > 0:  # negative binomial, with the variance that was found
        return lambda rng: rng.poisson(rng.gamma(mean / excess, excess)).astype(np.float64)
    return lambda rng: rng.poisson(mean).astype(np.float64)


def memory_needs(n_samples: int, n_covariates: int) -> tuple[int, int]:
    """Bytes in each thread for a batch of null models, a block of variants, and their products."""
    rank, size = n_covariates + 1, block_size(n_samples)
    models = _batch_size(n_samples, rank) * (rank + 3)
    return 0, 48 * models * n_samples + size * (12 * n_samples + 8 * models)


def _batch_size(n_samples: int, rank: int) -> int:
    return max(1, min(128, BATCH_CELLS // (n_samples * (rank + 2))))


def binomial_interval(hits: int, trials: int, confidence: float = 0.95) -> tuple[float, float]:
    """Clopper and Pearson's exact interval."""
    outside = (1 - confidence) / 2
    low = betaincinv(hits, trials - hits + 1, outside) if hits else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - outside) if hits < trials else 1.0
    return float(low), float(high)


@dataclass(frozen=True)
class Simulation:
    """Traits from `draw`, tested against the variants `tested` of `source`."""

    source: Source
    tested: NDArray
    design: NDArray
    family: Family
    settings: Settings
    draw: DrawTrait

    def smallest_p(
        self,
        replicates: int,
        level: float,
        workers: Workers,
        advance: Callable[[int], None],
        screen: float = SCREEN,
    ) -> dict[str, NDArray]:
        """Each trait's smallest normal and calibrated p-value. Exact where it is under `level`."""
        rank, n = self.design.shape
        t_squared = stdtrit(n - rank - 1, level / 2) ** 2
        z_floor = screen * math.sqrt((n - rank) * t_squared / (n - rank - 1 + t_squared))
        size = _batch_size(n, rank)
        batches = (range(at, min(at + size, replicates)) for at in range(0, replicates, size))
        found = []
        for part in workers.map(lambda batch: self._batch(batch, z_floor, level), batches):
            found.append(part)
            advance(part.shape[1])
        return dict(zip(("normal", "calibrated"), np.exp(np.hstack(found)), strict=True))

    def _fit(self, replicate: int) -> NullModel:
        rng = np.random.default_rng([self.settings.seed, 1 << 32, replicate])
        for _ in range(_ATTEMPTS):
            try:
                return fit_null_model(self.draw(rng), self.design, self.family)
            except DataError:  # A run would refuse this trait, so it does not count.
                continue
        raise DataError(f"{_ATTEMPTS} null traits in a row were constant or perfectly separated.")

    def _batch(self, replicates: range, z_floor: float, level: float) -> NDArray:
        fitted = [self._fit(k).reordered(self.source.sample_order) for k in replicates]
        choices = [
            choose_tail(model, "calibrated", self.settings.gaussian_tail) for model in fitted
        ]
        tails = np.array([choice.tail for choice in choices])
        p_values = {
            tail: PValues(tail, [choice.model for choice in choices if choice.tail == tail])
            for tail in set(tails.tolist())
        }
        shrink = np.sqrt(
            [f.dispersion / c.model.dispersion for f, c in zip(fitted, choices, strict=True)]
        )
        traits = _Traits.of(fitted)
        smallest = np.zeros((2, len(fitted)))
        size = block_size(self.design.shape[1])
        for at in range(0, len(self.tested), size):
            tile = self.source.code(self.tested[at : at + size], self.settings).tile
            dense = tile.dense(np.arange(len(tile)), "block").codes
            rows, models, z = traits.large_statistics(dense, z_floor)
            np.minimum.at(smallest[0], models, normal_log_p(z))
            for tail, each in p_values.items():
                own, place = tails[models] == tail, np.cumsum(tails == tail) - 1
                found = z[own] * shrink[models[own]], tile, rows[own], place[models[own]]
                np.minimum.at(smallest[1], models[own], each.log_p(*found, math.log(level))[0])
        return smallest


@dataclass(frozen=True)
class _Traits:
    """A batch's vectors. Gaussian traits share one set of weights."""

    residuals: NDArray  # [trait, sample], over the root of the dispersion
    weighted: NDArray  # [trait or 1, column, sample]: w, then √w times the basis
    singles: tuple[NDArray, NDArray, NDArray]  # the residuals, w and the rest, in float32

    @classmethod
    def of(cls, models: Sequence[NullModel]) -> "_Traits":
        n, rank = models[0].n_samples, max(len(model.basis) for model in models)
        residuals = np.stack([model.residuals / np.sqrt(model.dispersion) for model in models])
        residuals = padded(residuals, padded_length(n))
        distinct = models[:1] if models[0].family is GAUSSIAN else models
        weighted = aligned_zeros((len(distinct), 1 + rank, padded_length(n)), np.float64)
        for into, model in zip(weighted, distinct, strict=True):
            into[0, :n] = model.weights
            into[1 : 1 + len(model.basis), :n] = model.basis * np.sqrt(model.weights)
        bases = weighted[:, 1:].swapaxes(0, 1).reshape(-1, padded_length(n))
        r, w, b = (np.ascontiguousarray(x, np.float32) for x in (residuals, weighted[:, 0], bases))
        return cls(residuals, weighted, (r, w, b))

    def large_statistics(self, dense: NDArray, z_floor: float) -> tuple[NDArray, NDArray, NDArray]:
        """The variant, the trait and the z of every statistic that may be beyond `z_floor`."""
        residuals, weights, bases = self.singles
        variances = np.square(dense) @ weights.T
        _subtract_fits((dense @ bases.T).reshape(len(dense), -1, len(weights)), variances)
        large = np.square(dense @ residuals.T) >= np.float32(z_floor**2) * variances
        rows, models = np.divmod(np.flatnonzero(large), len(residuals))
        z = np.empty(len(rows))
        _exact_z(dense, rows, models, self.residuals, self.weighted, z)
        return rows, models, z


@kernel
def _subtract_fits(fits: Singles3, variances: Singles2) -> None:
    for j in range(len(fits)):
        for column in range(fits.shape[1]):
            fit, into = fits[j, column], variances[j]
            for k in range(len(into)):
                into[k] -= fit[k] * fit[k]


@kernel
def _exact_z(
    dense: Singles2,
    rows: Ints1,
    models: Ints1,
    residuals: Doubles2,
    weighted: Doubles3,
    z: Doubles1,
) -> None:
    for k in range(len(z)):
        model, own = models[k], min(models[k], len(weighted) - 1)
        score, square = doubles(0.0), doubles(0.0)
        for i in range(0, dense.shape[1], LANES):
            low, high = widen(load(dense, (rows[k], i)))
            score += low * load(residuals, (model, i)) + high * load(residuals, (model, i + 8))
            square = fma(low * low, load(weighted, (own, 0, i)), square)
            square = fma(high * high, load(weighted, (own, 0, i + 8)), square)
        variance = total(square)
        for a in range(1, weighted.shape[1]):
            fit = doubles(0.0)
            for i in range(0, dense.shape[1], LANES):
                low, high = widen(load(dense, (rows[k], i)))
                fit += low * load(weighted, (own, a, i)) + high * load(weighted, (own, a, i + 8))
            variance -= total(fit) ** 2
        z[k] = total(score) / math.sqrt(variance) if variance > COLLINEAR * total(square) else 0.0
