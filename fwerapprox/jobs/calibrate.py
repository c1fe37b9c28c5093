"""`calibrate`: a run, and then null traits against its thresholds."""

from dataclasses import replace

from fwerapprox.errors import UsageError
from fwerapprox.genotypes.formats.files import input_paths
from fwerapprox.jobs.job import SUMMARY, start_job
from fwerapprox.options import (
    DEFAULT_ALPHA,
    DEFAULT_REPLICATES,
    DEFAULT_SETTINGS,
    Inputs,
    PathLike,
    Progress,
    Resources,
    Settings,
    require_alpha,
    require_whole,
)
from fwerapprox.resampling import calibration
from fwerapprox.resampling.null_traits import null_traits
from fwerapprox.results.resampled import rival_levels, with_realised
from fwerapprox.results.result import Result


def calibrate(
    inputs: Inputs,
    out: PathLike,
    *,
    replicates: int = DEFAULT_REPLICATES,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = DEFAULT_SETTINGS,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Result:
    """The FWER that each method attains on null traits like the study's own."""
    alpha = require_alpha(alpha)
    replicates = require_whole("replicates", replicates, 1)
    options = inputs, settings, {"alpha": alpha, "replicates": replicates}
    paths = input_paths(inputs)
    with start_job("calibrate", out, SUMMARY, paths, resources, progress, *options) as job:
        if settings.loco:
            raise UsageError(
                "calibrate does not support --loco: a polygenic trait is no null trait for the "
                "chromosome that its matrix leaves out."
            )
        study, relatives = job.load(inputs, settings)
        needs = calibration.memory_needs(*study.covariates.shape)
        prepared = job.prepare(study, relatives, settings, needs)
        merged = job.scan_to_scratch(prepared, alpha)
        hypotheses, _, result = job.summarise(merged, alpha)
        rivals = rival_levels(result, hypotheses)
        # Each trait gets both kinds of p-value, whichever the flags choose.
        variance = "equal" if settings.pvalue == "normal" else settings.variance
        both = replace(settings, pvalue="calibrated", variance=variance)
        specification = replace(prepared.specification, settings=both)
        assert study.trait is not None
        # The traits have the variances that the data show, even if the flags ignore them.
        honest = replace(both, variance="modelled" if variance == "modelled" else "auto")
        draw = null_traits(replace(specification, settings=honest).fit(study.trait).model)
        simulation = calibration.Simulation(
            prepared.source, merged.tested_rows(), specification, draw
        )
        highest = max(level for level, _ in rivals.values())
        advance = job.counter("Simulating", replicates)
        smallest = simulation.smallest_p(replicates, highest, prepared.workers, advance)
        return job.write(with_realised(result, rivals, smallest), merged, hypotheses.curve.adjust)
