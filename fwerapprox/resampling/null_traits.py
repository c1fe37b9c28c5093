"""Traits like the study's own, with no variant's effect in them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fwerapprox.association.families import BINOMIAL, GAUSSIAN
from fwerapprox.association.null_model import NullModel
from fwerapprox.association.related import RelatedWhitening

DrawTrait = Callable[[np.random.Generator], NDArray]


def null_traits(model: NullModel) -> DrawTrait:
    mean, usable = model.family.mean(model.eta), model.weights > 0
    if isinstance(model.whitening, RelatedWhitening):
        return _with_relatives(model, model.whitening, mean)
    if model.family is GAUSSIAN:
        return lambda rng: mean + rng.permutation(model.exchangeable) / np.sqrt(model.weights)
    if model.family is BINOMIAL:
        return lambda rng: (rng.random(len(mean)) < mean).astype(np.float64)
    ratios = np.divide(mean, model.weights, out=np.zeros(len(mean)), where=usable)
    excess = model.dispersion * ratios - 1
    if excess.max() > 1e-9:  # negative binomial, with the variances that were found
        excess = np.maximum(excess, 1e-9)
        return lambda rng: rng.poisson(rng.gamma(mean / excess, excess)).astype(np.float64)
    return lambda rng: rng.poisson(mean).astype(np.float64)


def _with_relatives(model: NullModel, whitening: RelatedWhitening, mean: NDArray) -> DrawTrait:
    """A normal polygenic part, and noise. A binary trait is a liability over its threshold."""
    kinship, h2, n = whitening.kinship, whitening.h2, len(mean)

    def polygenic(rng: np.random.Generator) -> NDArray:
        return kinship.unrotate(rng.standard_normal(n) * np.sqrt(kinship.values))

    if model.family is GAUSSIAN:
        genetic, noise = np.sqrt(h2 * model.dispersion), np.sqrt(1 - h2) * model.exchangeable
        return lambda rng: mean + genetic * polygenic(rng) + rng.permutation(noise)
    # Dempster and Lerner's conversion from the observed scale.
    thresholds = ndtri(mean.clip(1e-12, 1 - 1e-12))
    slope = np.mean(
        np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi * np.maximum(model.weights, 1e-12))
    )
    latent = min(h2 / slope**2, 0.95)

    def draw(rng: np.random.Generator) -> NDArray:
        liability = np.sqrt(latent) * polygenic(rng) + np.sqrt(1 - latent) * rng.standard_normal(n)
        return (liability < thresholds).astype(np.float64)

    return draw
