"""Traits like the study's own, with no variant's effect in them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, ndtr, ndtri

from fwerapprox.association.families import BINOMIAL, GAUSSIAN
from fwerapprox.association.null_model import NullModel
from fwerapprox.association.related import RelatedWhitening

DrawTrait = Callable[[np.random.Generator], NDArray]


def null_traits(model: NullModel) -> DrawTrait:
    make, n = _Maker(model), model.n_samples
    return lambda rng: make(rng.standard_normal((2, n)))


def joint_null_traits(models: Sequence[tuple[NDArray, NullModel]]) -> DrawTrait:
    """Correlated as the real ones are, through their latent normals. Each has its own samples."""
    makers, n = [_Maker(model) for _, model in models], len(models[0][0])
    directions, present = np.zeros((2, len(models), n))
    for k, (kept, model) in enumerate(models):
        directions[k, kept], present[k, kept] = model.direction, kept.sum() ** -0.5
    slopes = np.array([each.slope for each in makers])
    seen = np.maximum(present @ present.T, 1e-9) * np.outer(slopes, slopes)
    latent = (directions @ directions.T / seen).clip(-1, 1)
    np.fill_diagonal(latent, 1)
    values, vectors = np.linalg.eigh(latent)
    root = vectors * np.sqrt(values.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)

    def draw(rng: np.random.Generator) -> NDArray:
        normals = root @ rng.standard_normal((2, len(models), n))
        traits = np.full((len(models), n), np.nan)
        for k, (kept, _) in enumerate(models):
            traits[k, kept] = makers[k](normals[:, k, kept])
        return traits

    return draw


class _Maker:
    """Makes a trait from two rows of independent normals: its noise, and its polygenic part.

    A gaussian trait gets its own residuals, in the order of the noise. Others get their quantiles,
    so a binary trait is a liability under a threshold.
    """

    def __init__(self, model: NullModel) -> None:
        self._model, self._mean = model, model.family.mean(model.eta)
        whitening = model.whitening
        self._related = whitening if isinstance(whitening, RelatedWhitening) else None
        self._residuals, self.slope = np.sort(model.exchangeable), 1.0
        if model.family is BINOMIAL:  # Dempster and Lerner's slope of the trait on its liability
            self._thresholds = -ndtri(self._mean.clip(1e-12, 1 - 1e-12))
            densities = np.exp(-(self._thresholds**2) / 2) / np.sqrt(2 * np.pi)
            self.slope = float(np.mean(densities / np.sqrt(np.maximum(model.weights, 1e-12))))

    def __call__(self, normals: NDArray) -> NDArray:
        model, noise, genetic, h2 = self._model, normals[0], normals[1], 0.0
        if self._related is not None:
            kinship, h2 = self._related.kinship, self._related.h2
            genetic = kinship.unrotate(kinship.rotate(genetic) * np.sqrt(kinship.values))
        if model.family is GAUSSIAN:
            own = np.empty(len(noise))
            own[np.argsort(noise)] = self._residuals
            own = np.sqrt(h2 * model.dispersion) * genetic + np.sqrt(1 - h2) * own
            return self._mean + own / np.sqrt(model.weights)
        if model.family is BINOMIAL:
            h2 = min(h2 / self.slope**2, 0.95)
            liability = np.sqrt(h2) * genetic + np.sqrt(1 - h2) * noise
            return (liability > self._thresholds).astype(np.float64)
        # Negative binomial, with the variances that were found. Poisson is its limit.
        ratios = model.dispersion * self._mean / np.maximum(model.weights, 1e-300)
        excess = np.maximum(ratios * (model.weights > 0) - 1, 1e-6)
        sizes, chances = np.maximum(self._mean / excess, 1e-9), 1 / (1 + excess)
        return _quantiles(ndtr(noise), sizes, chances)


def _quantiles(levels: NDArray, sizes: NDArray, chances: NDArray) -> NDArray:
    """Of negative binomials, by bisection."""
    mean = sizes * (1 - chances) / chances
    low, high = (
        np.full(len(levels), -1.0),
        np.ceil(mean + 10 * np.sqrt(mean / chances) + 30 / chances),
    )
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        enough = betainc(sizes, middle + 1, chances) >= levels
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high
