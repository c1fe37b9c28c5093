"""`calibrate`: a run, and then null traits against its thresholds."""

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
        study = job.load(inputs)
        prepared = job.prepare(study, settings, calibration.memory_needs(*study.covariates.shape))
        merged = job.scan_to_scratch(prepared, alpha)
        hypotheses, _, result = job.summarise(merged, alpha)
        rivals, model = rival_levels(result, hypotheses), prepared.model
        simulation = calibration.Simulation(
            prepared.source,
            merged.tested_rows(),
            prepared.design,
            model.family,
            settings,
            calibration.null_traits(model),
        )
        highest = max(level for level, _ in rivals.values())
        advance = job.counter("Simulating", replicates)
        smallest = simulation.smallest_p(replicates, highest, prepared.workers, advance)
        return job.write(with_realised(result, rivals, smallest), merged, hypotheses.curve.adjust)
