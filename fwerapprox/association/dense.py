"""Score statistics and correlations of a genotype matrix that is already in memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fwerapprox.association.design import design_basis
from fwerapprox.association.families import BY_NAME
from fwerapprox.association.null_model import COLLINEAR, fit_null_model
from fwerapprox.association.plain_tails import p_from_log
from fwerapprox.association.pvalues import (
    PERMUTATION,
    Genotypes,
    PValues,
    choose_tail,
    effect_sizes,
)
from fwerapprox.compiled.arrays import padded, round_up
from fwerapprox.errors import DataError
from fwerapprox.journal import Journal
from fwerapprox.options import GAUSSIAN_TAILS, PVALUES, require_choice, require_whole


@dataclass(frozen=True)
class Scores:
    """One entry for each variant. Those with no variance are not `tested`, and hold NaN."""

    tested: NDArray
    z: NDArray
    beta: NDArray
    se: NDArray
    p: NDArray
    neg_log10_p: NDArray
    tail: str
    warnings: list[str]
    _directions: NDArray = field(repr=False)

    def correlations(self) -> NDArray:
        """The correlation matrix of the tested variants' statistics (paper, equation 4)."""
        return (self._directions @ self._directions.T).clip(-1, 1)

    def band(self, lags: int) -> NDArray:
        """[j, lag − 1]: the correlation of tested variants j and j − lag, or 0 before the first."""
        require_whole("lags", lags, 0)
        a = self._directions
        band = np.zeros((len(a), lags))
        for lag in range(1, min(lags + 1, len(a))):
            band[lag:, lag - 1] = np.einsum("ji,ji->j", a[lag:], a[:-lag])
        return band.clip(-1, 1)


def score_test(
    genotypes: ArrayLike,
    trait: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    family: str = "gaussian",
    pvalue: str = "calibrated",
    gaussian_tail: str = "auto",
) -> Scores:
    """Test each column of a [sample, variant] matrix, in any coding, with NaN for missing.

    `covariates` is [sample, covariate] and numeric; the intercept is added. A binomial trait is
    coded 0 and 1.
    """
    require_choice("family", family, list(BY_NAME))
    require_choice("pvalue", pvalue, PVALUES)
    require_choice("gaussian-tail", gaussian_tail, GAUSSIAN_TAILS)
    g, y, x = _checked(genotypes, trait, covariates, family)
    journal = Journal()
    design = design_basis(x, [f"column {k}" for k in range(x.shape[1])], journal)
    choice = choose_tail(fit_null_model(y, design, BY_NAME[family]), pvalue, gaussian_tail)
    if choice.warning:
        journal.warn(choice.warning)
    model = choice.model

    called = ~np.isnan(g)
    centred = np.where(called, g - np.fmin.reduce(g, axis=1)[:, None], 0)
    mean = centred.sum(axis=1) / np.maximum(called.sum(axis=1), 1)
    # On a grid of 2^−22, the tails see whole-number genotypes without float32 rounding.
    centred -= called * (np.rint(mean * 2**22) / 2**22)[:, None]
    weighted = centred * np.sqrt(model.weights)
    own = model.project_out(weighted)
    variances = np.einsum("ji,ji->j", own, own)
    tested = variances > COLLINEAR * np.einsum("ji,ji->j", weighted, weighted)

    z, beta, se = effect_sizes(model, centred[tested] @ model.residuals, variances[tested])
    counts = np.stack([(g == 0).sum(1), (g == 1).sum(1), (g == 2).sum(1), (~called).sum(1)], axis=1)
    if choice.tail == PERMUTATION and np.any(counts.sum(axis=1) != len(y)):
        raise DataError(
            f"{choice.reason.capitalize()}, and the permutation tail needs genotypes of 0, 1 or 2. "
            "Round the dosages, or normalise the trait."
        )
    values = np.tile([0.0, 1, 2, 0], (len(g), 1))
    values[:, 3] = (counts @ [0, 1, 2, 0]) / np.maximum(called.sum(axis=1), 1)
    view = Genotypes(values, counts, lambda rows: padded(centred[rows], round_up(len(y)), "f4"))
    log_p, _ = PValues(choice.tail, [model]).log_p(z, view, np.flatnonzero(tested))

    full = np.full((5, len(g)), np.nan)
    full[:, tested] = z, beta, se, p_from_log(log_p), log_p / -np.log(10)
    directions = own[tested] / np.sqrt(variances[tested])[:, None]
    z, beta, se, p, neg_log10_p = full
    return Scores(tested, z, beta, se, p, neg_log10_p, choice.tail, journal.warnings, directions)


def _checked(
    genotypes: ArrayLike, trait: ArrayLike, covariates: ArrayLike | None, family: str
) -> tuple[NDArray, NDArray, NDArray]:
    g, y = np.asarray(genotypes, np.float64), np.asarray(trait, np.float64)
    if g.ndim != 2 or y.shape != g.shape[:1] or len(y) == 0:
        raise DataError(f"Genotypes of shape {g.shape} need a trait for each row, not {y.shape}.")
    x = np.empty((len(y), 0)) if covariates is None else np.asarray(covariates, np.float64)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or len(x) != len(y):
        raise DataError(f"{len(y)} samples need as many rows of covariates, not shape {x.shape}.")
    if not (np.isfinite(y).all() and np.isfinite(x).all()) or np.isinf(g).any():
        raise DataError("Only genotypes may be missing (NaN), and nothing may be infinite.")
    if np.any(g == -127) or np.any(g == -9):
        raise DataError("Genotypes of -9 or -127 look like missing ones. Give those as NaN.")
    if family == "binomial" and not np.isin(y, (0, 1)).all():
        raise DataError("A binomial trait must be coded 0 and 1.")
    if family == "poisson" and np.any((y < 0) | (y != np.rint(y))):
        raise DataError("A poisson trait must hold whole numbers of at least 0.")
    return np.ascontiguousarray(g.T), y, x
