"""`combine`: parts into a result."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from fwerapprox.errors import DataError, UsageError
from fwerapprox.inputs.chromosomes import expand_chromosomes
from fwerapprox.inputs.table import listed
from fwerapprox.jobs.job import start_job, table_suffixes
from fwerapprox.options import (
    PathLike,
    Resources,
    path_list,
    require_alpha,
)
from fwerapprox.results.header import provenance
from fwerapprox.results.merge import Merged
from fwerapprox.results.part import Part
from fwerapprox.results.result import Result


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
        hypotheses, _, result = job.summarise(merged, alpha or merged.header.alpha)
        origin = provenance(job.name, merged.header.settings.seed, paths)
        origin["parts"] = [part.header.provenance for part in opened]
        return job.write(
            replace(result, provenance=origin), merged, hypotheses.curve.adjust, merged.rows()
        )
