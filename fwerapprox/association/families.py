"""The three exponential families, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit


@dataclass(frozen=True)
class Family:
    """A sample's log likelihood is y·η − b(η), its mean b′(η) and its variance b″(η)."""

    name: str
    link: Callable[[NDArray], NDArray]
    cumulant: Callable[[NDArray], NDArray]
    mean: Callable[[NDArray], NDArray]
    variance: Callable[[NDArray], NDArray]


def _exp(eta: NDArray) -> NDArray:
    return np.exp(np.minimum(eta, 700))


GAUSSIAN = Family("gaussian", np.asarray, lambda eta: eta**2 / 2, np.asarray, np.ones_like)
BINOMIAL = Family(
    "binomial", logit, lambda eta: np.logaddexp(0, eta), expit, lambda eta: expit(eta) * expit(-eta)
)
POISSON = Family("poisson", np.log, _exp, _exp, _exp)
BY_NAME = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}
