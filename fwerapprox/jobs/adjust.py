"""`adjust`: another program's p-values over a scan of correlations."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from fwerapprox.errors import UsageError
from fwerapprox.genotypes.formats.files import input_paths
from fwerapprox.inputs.coverage import require_whole_results
from fwerapprox.inputs.matching import match_sumstats
from fwerapprox.inputs.sumstats import read_sumstats
from fwerapprox.jobs.job import start_job, table_suffixes
from fwerapprox.options import (
    DEFAULT_ALPHA,
    DEFAULT_SETTINGS,
    Inputs,
    PathLike,
    Progress,
    Resources,
    Settings,
    SumstatsColumns,
    path_list,
    require_alpha,
)
from fwerapprox.results.external import External
from fwerapprox.results.result import Result
from fwerapprox.results.summary import Hypotheses, Observed, summarise
from fwerapprox.scan.memory import Needs


def adjust(
    sumstats: PathLike | Sequence[PathLike],
    inputs: Inputs,
    out: PathLike,
    *,
    columns: SumstatsColumns | None = None,
    partial: bool = False,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = DEFAULT_SETTINGS,
    resources: Resources | None = None,
    tsv: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Adjust another program's p-values. A phenotype only chooses and weights the samples."""
    alpha = require_alpha(alpha)
    if settings.variance == "auto":  # Other programs do not weight.
        settings = replace(settings, variance="equal")
    columns = columns or SumstatsColumns()
    if not (files := path_list(sumstats)):
        raise UsageError("adjust needs the results to adjust: give --sumstats.")
    options = {"sumstats": files, "partial": partial}, columns, inputs, settings, {"alpha": alpha}
    paths = [*map(Path, files), *input_paths(inputs)]
    with start_job("adjust", out, table_suffixes(tsv), paths, resources, progress, *options) as job:
        study, relatives = job.load(
            inputs, settings, with_trait=bool(inputs.pheno or inputs.pheno_name)
        )
        results = read_sumstats(files, columns, settings.model, job.journal)
        results, matches = match_sumstats(results, study, inputs, columns.match, job.journal)
        cut = require_whole_results(results, matches, study, inputs, partial, job.journal)
        external = External(results, matches, study, settings.model)
        prepared = job.prepare(
            external.study, relatives, settings, Needs(external.nbytes), tests=False
        )
        merged = job.scan_to_scratch(prepared, alpha)
        independent = external.n_independent(merged)
        hypotheses = Hypotheses(merged, independent, external.variant_counts(merged))
        observed = replace(Observed.of(external.rows(merged.rows()), hypotheses.size), cut=cut)
        result = replace(
            summarise("adjust", hypotheses, alpha, observed, job.journal),
            pvalue="external",
            sumstats={
                "format": results.format,
                "matched": hypotheses.size - independent,
                "independent": independent,
            },
        )
        return job.write(
            result, hypotheses.merged, hypotheses.curve.adjust, external.rows(merged.rows())
        )
