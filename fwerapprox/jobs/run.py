"""`run`: scan into a scratch part, and combine that."""

from fwerapprox.genotypes.formats.files import input_paths
from fwerapprox.jobs.job import start_job, table_suffixes
from fwerapprox.options import (
    DEFAULT_ALPHA,
    DEFAULT_SETTINGS,
    Inputs,
    PathLike,
    Progress,
    Resources,
    Settings,
    require_alpha,
)
from fwerapprox.results.result import Result


def run(
    inputs: Inputs,
    out: PathLike,
    *,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = DEFAULT_SETTINGS,
    resources: Resources | None = None,
    tsv: bool = False,
    progress: Progress | None = None,
) -> Result:
    """α_loc, M_eff and adjusted p-values, from genotypes, a trait and covariates."""
    alpha = require_alpha(alpha)
    options = inputs, settings, {"alpha": alpha}
    paths = input_paths(inputs)
    with start_job("run", out, table_suffixes(tsv), paths, resources, progress, *options) as job:
        prepared = job.prepare(*job.load(inputs, settings), settings)
        merged = job.scan_to_scratch(prepared, alpha)
        hypotheses, _, result = job.summarise(merged, alpha)
        return job.write(result, hypotheses.merged, hypotheses.curve.adjust, merged.rows())
