"""The jobs. Each takes what its command takes, and writes the same files."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fwerapprox.errors import DataError, UsageError
from fwerapprox.inputs import Study, expand_chromosomes, input_paths, load_study
from fwerapprox.inputs.coverage import require_whole_results
from fwerapprox.inputs.fileset import fileset_paths
from fwerapprox.inputs.matching import match_sumstats
from fwerapprox.inputs.sumstats import read_sumstats
from fwerapprox.inputs.table import listed
from fwerapprox.job import SUMMARY, Job, start_job, table_suffixes
from fwerapprox.options import (
    DEFAULT_ALPHA,
    DEFAULT_PERMUTATIONS,
    DEFAULT_REPLICATES,
    Inputs,
    PathLike,
    Progress,
    Resources,
    Settings,
    SumstatsColumns,
    path_list,
    require_alpha,
    require_whole,
)
from fwerapprox.resampling import calibration
from fwerapprox.resampling import maxt as permutation
from fwerapprox.results.external import External
from fwerapprox.results.header import provenance
from fwerapprox.results.merge import Merged
from fwerapprox.results.outputs import output_path
from fwerapprox.results.part import Part
from fwerapprox.results.resampled import rival_levels, with_maxt, with_realised
from fwerapprox.results.result import Result
from fwerapprox.results.summary import OBSERVED_COLUMNS, Hypotheses, Observed, summarise
from fwerapprox.results.text import describe_part
from fwerapprox.scan.memory import require_room_to_read

_DEFAULTS = Settings()
_MAXT_DEFAULTS = Settings(order=3)


def run(
    inputs: Inputs,
    out: PathLike,
    *,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _DEFAULTS,
    resources: Resources | None = None,
    tsv: bool = False,
    progress: Progress | None = None,
) -> Result:
    """α_loc, M_eff and adjusted p-values, from genotypes, a trait and covariates."""
    alpha = require_alpha(alpha)
    options = inputs, settings, {"alpha": alpha}
    paths = input_paths(inputs)
    with start_job("run", out, table_suffixes(tsv), paths, resources, progress, *options) as job:
        prepared = job.prepare(_load(job, inputs), settings)
        merged = job.scan_to_scratch(prepared, alpha)
        family, _, result = _summarise(job, "run", merged, alpha)
        return job.write(result, family.merged, family.curve.adjust, merged.rows())


def scan_part(
    inputs: Inputs,
    out: PathLike,
    *,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _DEFAULTS,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Path:
    """The work of `run` for some chromosomes. Returns the path of the part, for `combine`."""
    alpha = require_alpha(alpha)
    options = inputs, settings, {"alpha": alpha}
    paths = input_paths(inputs)
    with start_job("scan", out, (".part", ".log"), paths, resources, progress, *options) as job:
        # The part gets a name only once it is whole, so a killed job leaves nothing behind.
        scratch = job.scratch()
        header = job.scan(job.prepare(_load(job, inputs), settings), alpha, scratch)
        scratch.seek(0)
        with job.outputs.create(".part") as file:
            shutil.copyfileobj(scratch, file, 1 << 20)
        job.write_log(describe_part(header))
    return output_path(out, ".part")


def combine(
    parts: PathLike | Sequence[PathLike],
    out: PathLike,
    *,
    alpha: float | None = None,
    chr: str | int | Sequence[str | int] = (),
    allow_missing: bool = False,
    resources: Resources | None = None,
    tsv: bool = False,
) -> Result:
    """Join parts into what `run` would give. `chr` names the chromosomes that they must cover."""
    paths = [Path(part) for part in path_list(parts)]
    if not paths:
        raise UsageError("combine needs at least one part.")
    if alpha is not None:
        alpha = require_alpha(alpha)
    options = {"alpha": alpha, "chr": chr, "allow_missing": allow_missing}
    with start_job("combine", out, table_suffixes(tsv), paths, resources, None, options) as job:
        opened = [Part.open(path, str(path)) for path in paths]
        merged = Merged.of(opened)
        merged.require_complete(expand_chromosomes(chr), allow_missing, job.journal)
        if alpha is None and len({part.header.alpha for part in opened}) > 1:
            raise DataError("The parts were scanned with different --alpha. Give one to combine.")
        for part in opened:
            names = listed(
                [m.facts.name for each in part.header.scanned for m in each.members], 100
            )
            job.journal.note(f"{part.name}: chromosome {names}.")
            for warning in part.header.warnings:
                job.journal.warn(warning)
        family, _, result = _summarise(job, "combine", merged, alpha or merged.header.alpha)
        origin = provenance(job.name, merged.header.settings.seed, paths)
        origin["parts"] = [part.header.provenance for part in opened]
        return job.write(
            replace(result, provenance=origin), merged, family.curve.adjust, merged.rows()
        )


def threshold(
    inputs: Inputs,
    out: PathLike,
    *,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _DEFAULTS,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Result:
    """α_loc and M_eff of a panel, with or without covariates. A phenotype is not read."""
    alpha = require_alpha(alpha)
    options = inputs, settings, {"alpha": alpha}
    paths = input_paths(inputs)
    with start_job("threshold", out, SUMMARY, paths, resources, progress, *options) as job:
        prepared = job.prepare(_load(job, inputs, with_trait=False), settings)
        family = Hypotheses(job.scan_to_scratch(prepared, alpha))
        result = summarise("threshold", family, alpha, None, job.journal)
        return job.write(result, family.merged, family.curve.adjust)


def adjust(
    sumstats: PathLike | Sequence[PathLike],
    inputs: Inputs,
    out: PathLike,
    *,
    columns: SumstatsColumns | None = None,
    partial: bool = False,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _DEFAULTS,
    resources: Resources | None = None,
    tsv: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Adjust another program's p-values. A phenotype only chooses and weights the samples."""
    alpha = require_alpha(alpha)
    columns = columns or SumstatsColumns()
    if not (files := path_list(sumstats)):
        raise UsageError("adjust needs the results to adjust: give --sumstats.")
    options = {"sumstats": files, "partial": partial}, columns, inputs, settings, {"alpha": alpha}
    paths = [*map(Path, files), *input_paths(inputs)]
    with start_job("adjust", out, table_suffixes(tsv), paths, resources, progress, *options) as job:
        study = _load(job, inputs, with_trait=bool(inputs.pheno or inputs.pheno_name))
        results = read_sumstats(files, columns, settings.model, job.journal)
        results, matches = match_sumstats(results, study, inputs, columns.match, job.journal)
        cut = require_whole_results(results, matches, study, inputs, partial, job.journal)
        external = External(results, matches, study, settings.model)
        prepared = job.prepare(external.study, settings, (external.nbytes, 0), tests=False)
        merged = job.scan_to_scratch(prepared, alpha)
        independent = external.n_independent(merged)
        family = Hypotheses(merged, independent, external.variant_counts(merged))
        observed = replace(Observed.of(external.rows(merged.rows()), family.size), cut=cut)
        result = replace(
            summarise("adjust", family, alpha, observed, job.journal),
            pvalue="external",
            sumstats={
                "format": results.format,
                "matched": family.size - independent,
                "independent": independent,
            },
        )
        return job.write(result, family.merged, family.curve.adjust, external.rows(merged.rows()))


def maxt(
    inputs: Inputs,
    out: PathLike,
    *,
    permutations: int = DEFAULT_PERMUTATIONS,
    within: PathLike | None = None,
    permute_residuals: bool = False,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _MAXT_DEFAULTS,
    resources: Resources | None = None,
    tsv: bool = False,
    progress: Progress | None = None,
) -> Result:
    """The Westfall–Young permutation threshold. Its p-values are always on the normal scale."""
    alpha = require_alpha(alpha)
    permutations = require_whole(
        "permutations", permutations, permutation.fewest_permutations(alpha)
    )
    settings = replace(settings, pvalue="normal")
    own = {"permutations": permutations, "within": within, "permute_residuals": permute_residuals}
    options = inputs, settings, own | {"alpha": alpha}
    paths = input_paths(inputs) + ([] if within is None else [Path(within)])
    with start_job("maxt", out, table_suffixes(tsv), paths, resources, progress, *options) as job:
        study = _load(job, inputs, within=within)
        strata = np.zeros(len(study.sample_ids), np.int64) if study.strata is None else study.strata
        exact = permutation.is_exact(study, strata, permute_residuals, job.journal)
        prepared = job.prepare(study, settings, permutation.memory_needs(len(strata)))
        # Permutation is valid whatever the trait's shape, so the normal tail needs no warning.
        prepared = replace(
            prepared, choice=prepared.choice and replace(prepared.choice, warning=None)
        )
        merged = job.scan_to_scratch(prepared, alpha)
        family, observed, result = _summarise(job, "maxt", merged, alpha)
        advance = job.counter("Permuting", family.size * permutations)
        null = permutation.permutation_null(
            prepared.source,
            merged.tested_rows(),
            prepared.model,
            strata,
            permutations,
            settings,
            prepared.workers,
            advance,
        )
        result = with_maxt(result, family, observed, null, prepared.model, not exact)
        return job.write(result, merged, null.adjust, merged.rows())


def calibrate(
    inputs: Inputs,
    out: PathLike,
    *,
    replicates: int = DEFAULT_REPLICATES,
    alpha: float = DEFAULT_ALPHA,
    settings: Settings = _DEFAULTS,
    resources: Resources | None = None,
    progress: Progress | None = None,
) -> Result:
    """The FWER that each method attains on null traits like the study's own."""
    alpha = require_alpha(alpha)
    replicates = require_whole("replicates", replicates, 1)
    options = inputs, settings, {"alpha": alpha, "replicates": replicates}
    paths = input_paths(inputs)
    with start_job("calibrate", out, SUMMARY, paths, resources, progress, *options) as job:
        study = _load(job, inputs)
        prepared = job.prepare(study, settings, calibration.memory_needs(*study.covariates.shape))
        merged = job.scan_to_scratch(prepared, alpha)
        family, _, result = _summarise(job, "calibrate", merged, alpha)
        rivals, model = rival_levels(result, family), prepared.model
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
        return job.write(with_realised(result, rivals, smallest), merged, family.curve.adjust)


def _load(
    job: Job, inputs: Inputs, *, with_trait: bool = True, within: PathLike | None = None
) -> Study:
    require_room_to_read([each.bim for each in fileset_paths(inputs)], job.resources)
    return load_study(inputs, job.journal, with_trait=with_trait, within=within)


def _summarise(
    job: Job, name: str, merged: Merged, alpha: float
) -> tuple[Hypotheses, Observed, Result]:
    family = Hypotheses(merged)
    observed = Observed.of(merged.rows(OBSERVED_COLUMNS), family.size)
    return family, observed, summarise(name, family, alpha, observed, job.journal)
