"""All that turns a trait, real or simulated, into a null model and a tail."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from fwerapprox.association.diagnostics import overdispersion, shape_of
from fwerapprox.association.families import BINOMIAL, GAUSSIAN, POISSON, Family
from fwerapprox.association.kinship import Kinship
from fwerapprox.association.mixed import fit_mixed, spread_with_genetic_value
from fwerapprox.association.null_model import NullModel, fit_null_model
from fwerapprox.association.pvalues import PERMUTATION, TailChoice, choose_tail
from fwerapprox.association.related import RelatedWhitening
from fwerapprox.association.variances import LEVEL, fit_variances, unequal_spread
from fwerapprox.errors import UsageError
from fwerapprox.options import Settings

_SPREADING = 2.33  # z, towards the skew: one additive trait in 100 exceeds it


@dataclass(frozen=True)
class Fit:
    choice: TailChoice
    unweighted: NullModel  # what --pvalue normal tests with
    variance: str = "equal"
    note: str | None = None

    @property
    def model(self) -> NullModel:
        return self.choice.model

    @property
    def h2(self) -> float | None:
        whitening = self.model.whitening
        return whitening.h2 if isinstance(whitening, RelatedWhitening) else None


@dataclass(frozen=True)
class Specification:
    design: NDArray  # from design_basis
    family: Family
    settings: Settings
    kinship: Kinship | None = None
    causes: NDArray | None = None  # what variances may depend on, if not the whole design

    def fit(self, trait: NDArray) -> Fit:
        settings, model = self.settings, fit_null_model(trait, self.design, self.family)
        if self.kinship is not None:
            model = fit_mixed(model, self.kinship)
        choice = choose_tail(model, settings.pvalue, settings.gaussian_tail)
        if self.kinship is not None or self.family is BINOMIAL or settings.pvalue == "normal":
            return Fit(choice, model)
        causes = self.design if self.causes is None else self.causes
        if settings.variance == "modelled":
            why = "--variance modelled was given"
        elif settings.variance == "equal" or (self.family is POISSON and not overdispersion(model)):
            return Fit(choice, model)
        elif (p := unequal_spread(model, causes)) < LEVEL:
            why = f"their spread depends on the covariates (p = {max(p, 1e-300):.1g})"
        else:
            return Fit(choice, model, note=f"The residuals' variances look equal (p = {p:.2g}).")
        weighted = fit_variances(model, trait, self.design, causes)
        own = choose_tail(weighted, settings.pvalue, settings.gaussian_tail)
        ratios = (weighted.weights / self.family.variance(weighted.eta))[model.weights > 0]
        note = (
            f"Residuals are weighted by their fitted variances: {why}. The largest standard "
            f"deviation is {(ratios.max() / ratios.min()) ** 0.5:.2f} times the smallest."
        )
        return Fit(replace(own, warning=own.warning or choice.warning), model, "modelled", note)

    def doubts(self, fit: Fit) -> list[str]:
        """What a mixed model cannot allow for."""
        if self.kinship is None or self.family is not GAUSSIAN:
            return []
        found = []
        skewed = fit.choice.tail == PERMUTATION and (fit.h2 or 0) > 0.01
        side = 1 if shape_of(fit.model.exchangeable).skewness > 0 else -1
        if skewed and side * spread_with_genetic_value(fit.model) > _SPREADING:
            found.append(
                "The trait's spread changes with its genetic value, as when effects multiply. The "
                "mixed model does not allow for that, and the FWER may be twice --alpha. Give "
                "--pheno-quantile-normalize, or take the trait's logarithm."
            )
        return found


def require_supported(family: str | None, settings: Settings, mixed: bool) -> None:
    if mixed and family == "poisson":
        raise UsageError(
            "A mixed model of a poisson trait is not supported. Analyse the counts with --family "
            "gaussian, and perhaps --pheno-quantile-normalize."
        )
    if settings.variance == "modelled" and (mixed or family == "binomial"):
        what = "a mixed model" if mixed else "a binary trait, whose mean decides its variance"
        raise UsageError(f"--variance modelled is not supported with {what}.")
