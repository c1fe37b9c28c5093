"""What every job does around its own work: claim outputs, prepare a study, scan, and write."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwerapprox.association.design import usable_covariates
from fwerapprox.association.families import BY_NAME
from fwerapprox.association.null_model import NullModel, model_without_trait
from fwerapprox.association.specification import Fit, Specification, require_supported
from fwerapprox.errors import UsageError
from fwerapprox.genotypes.formats.files import genotype_files, open_study
from fwerapprox.genotypes.source import Source
from fwerapprox.inputs.study import Study
from fwerapprox.jobs.relatives import Relatives, is_mixed
from fwerapprox.journal import Journal, logger, printable
from fwerapprox.options import MAX_ORDER, Inputs, PathLike, Progress, Resources, Settings
from fwerapprox.parallel import Workers, allotted_cpus, library_threads
from fwerapprox.results.header import Header, Scanned, digest, provenance, study_facts
from fwerapprox.results.merge import Merged
from fwerapprox.results.outputs import Outputs, output_path
from fwerapprox.results.part import Part, PartWriter
from fwerapprox.results.recorder import Recorder, facts_of
from fwerapprox.results.result import Result
from fwerapprox.results.ssf import also_as_ssf, ssf_numbers
from fwerapprox.results.summary import OBSERVED_COLUMNS, Hypotheses, Observed, summarise
from fwerapprox.results.table import Adjust, adjusted_p, finish_rows, write_table
from fwerapprox.results.text import describe
from fwerapprox.scan.blocks import Block, make_blocks
from fwerapprox.scan.memory import NOTHING, Needs, fit_decoders, fit_threads, require_room_to_read
from fwerapprox.scan.scanner import Scanner
from fwerapprox.version import __version__

SUMMARY = (".json", ".log")


def table_suffixes(tsv: bool) -> tuple[str, ...]:
    return (".parquet", *[".tsv.gz"] * tsv, *SUMMARY)


@dataclass(frozen=True)
class Prepared:
    """A study with its null model. `fit` is None without a trait."""

    study: Study
    specification: Specification
    covariates: list[str]  # those in the design
    fit: Fit | None
    tests: bool  # whether p-values are to be computed
    relatives: Relatives | None
    source: Source
    workers: Workers

    @property
    def settings(self) -> Settings:
        return self.specification.settings

    @property
    def model(self) -> NullModel:
        return self.fit.model if self.fit else model_without_trait(self.specification.design)


class Job:
    def __init__(
        self,
        name: str,
        outputs: Outputs,
        paths: Sequence[Path],
        resources: Resources,
        progress: Progress | None,
        cleanup: ExitStack,
    ) -> None:
        self.name, self.journal, self.outputs, self.paths = name, Journal(), outputs, paths
        self.resources, self._progress, self._cleanup = resources, progress, cleanup
        self._start = time.monotonic()

    def counter(self, stage: str, total: int) -> Callable[[int], None]:
        """A function that reports progress, given how much more of `total` is done."""
        done = 0

        def advance(amount: int) -> None:
            nonlocal done
            done += amount
            if self._progress is not None:
                self._progress(stage, done, total)

        advance(0)
        return advance

    def load(
        self,
        inputs: Inputs,
        settings: Settings,
        *,
        with_trait: bool = True,
        within: PathLike | None = None,
    ) -> tuple[Study, Relatives | None]:
        paths = (path for each in genotype_files(inputs) for path in each.paths[1:])
        require_room_to_read([path for path in paths if path.suffix == ".bim"], self.resources)
        mixed = is_mixed(inputs, settings)
        if mixed and self.name in ("threshold", "maxt"):
            raise UsageError(f"{self.name} does not support a mixed model. Use run.")
        study = open_study(
            inputs,
            self.journal,
            with_trait=with_trait or mixed,
            within=within,
            scratch=self.scratch,
            processes=fit_decoders(self.resources),
            whatever_chr=settings.mixed,
            counter=self.counter,
        )
        require_supported(study.family, settings, mixed)
        if settings.min_info and not any(each.unit for each in study.stores):
            self.journal.warn("--min-info drops nothing: the genotypes are read as hard calls.")
        if not mixed:
            return study, None
        return study, Relatives(study, inputs, settings, self.resources, self.journal, self.counter)

    def prepare(
        self,
        study: Study,
        relatives: Relatives | None,
        settings: Settings,
        extra: Needs = NOTHING,
        *,
        tests: bool = True,
    ) -> Prepared:
        """`extra` is the job's own memory beside the scan's."""
        longest = max(len(each.rows) for each in study.chromosomes)
        if settings.order != "auto" and min(settings.order, longest) > MAX_ORDER:
            raise UsageError(f"--order may be at most {MAX_ORDER}, not {settings.order}.")
        extra += relatives.needs if relatives else NOTHING
        threads = fit_threads(study, settings.order, self.resources, self.journal, extra)
        design, used = usable_covariates(study.covariates, study.covariate_names, self.journal)
        family = BY_NAME[study.family or "gaussian"]
        kinship = relatives.kinship() if relatives else None
        specification = Specification(design, family, settings, kinship)
        fit = None if study.trait is None else self._fit(specification, study.trait, tests)
        workers = self._cleanup.enter_context(Workers(threads))
        tests &= fit is not None
        return Prepared(study, specification, used, fit, tests, relatives, Source(study), workers)

    def _fit(
        self, specification: Specification, trait: NDArray, tests: bool, where: str = ""
    ) -> Fit:
        fit = specification.fit(trait)
        if fit.model.n_separated:
            self.journal.warn(
                f"The covariates predict the trait of {fit.model.n_separated:,} samples with "
                "certainty (quasi-separation), as in a batch with no cases. Those samples add "
                "nothing."
            )
        if fit.note:
            self.journal.note(fit.note)
        if fit.h2 is not None:
            self.journal.note(f"{where}Mixed model with h2 = {fit.h2:.6f}.")
        if tests:
            self.journal.note(
                f"{where}P-values from the {fit.choice.tail} tail: {fit.choice.reason}."
            )
            # Permutation is valid whatever the trait's shape, so maxT's normal tail is no risk.
            doubts = [fit.choice.warning] * (self.name != "maxt") + [*specification.doubts(fit)]
            for warning in filter(None, doubts):
                self.journal.warn(warning)
        return fit

    def _stages(self, prepared: Prepared) -> Iterator[tuple[list[Block], Prepared]]:
        """Blocks that share a null model. With --loco each chromosome has its own."""
        study, relatives = prepared.study, prepared.relatives
        if not (prepared.settings.loco and relatives and study.trait is not None):
            yield make_blocks(study.chromosomes), prepared
            return
        for each in study.chromosomes:
            own = replace(prepared.specification, kinship=relatives.without(each))
            fit = self._fit(own, study.trait, prepared.tests, f"Chromosome {each.name}: ")
            yield [Block([each])], replace(prepared, specification=own, fit=fit)
            del own, fit

    def scan(self, prepared: Prepared, alpha: float, file: BinaryIO) -> Header:
        """Write the part of the study's chromosomes to `file`."""
        study, settings, scanned = prepared.study, prepared.settings, []
        advance = self.counter("Scanning", sum(len(each.rows) for each in study.chromosomes))
        with PartWriter(file) as writer:
            for blocks, own in self._stages(prepared):
                scanned += _scan_blocks(blocks, own, writer, advance)
                del own
            everything = study.chromosomes + study.other_chromosomes
            sizes = study.file_sizes, sorted((each.key, each.n_read) for each in everything)
            facts = study_facts(study, prepared.covariates, prepared.fit, prepared.tests)
            if prepared.relatives and prepared.fit and (kinship := prepared.specification.kinship):
                mixed = {"h2": prepared.fit.h2, "source": prepared.relatives.source}
                facts = replace(
                    facts, mixed=mixed | {"loco": settings.loco}, matrix=kinship.fingerprint
                )
            header = Header(
                study=facts,
                settings=settings,
                alpha=alpha,
                scanned=scanned,
                unscanned=[facts_of(each) for each in study.other_chromosomes],
                layout=digest(repr(sizes)),
                warnings=self.journal.warnings,
                provenance=provenance(self.name, settings.seed, self.paths),
            )
            writer.describe(header)
        return header

    def scratch(self) -> BinaryIO:
        return self._cleanup.enter_context(self.outputs.scratch())

    def scan_to_scratch(self, prepared: Prepared, alpha: float) -> Merged:
        file = self.scratch()
        self.scan(prepared, alpha, file)
        return Merged.of([Part.open(file, "The scan's scratch file")])

    def summarise(self, merged: Merged, alpha: float) -> tuple[Hypotheses, Observed, Result]:
        hypotheses = Hypotheses(merged)
        observed = Observed.of(merged.rows(OBSERVED_COLUMNS), hypotheses.size)
        return hypotheses, observed, summarise(self.name, hypotheses, alpha, observed, self.journal)

    def write(
        self, result: Result, merged: Merged, adjust: Adjust, rows: Iterable[pa.Table] | None = None
    ) -> Result:
        """Write OUT.json and OUT.log, and the tables if there are rows."""
        names = [each.chrom for each in result.chromosomes] * (".tsv.gz" in self.outputs.paths)
        numbered = ssf_numbers(merged.karyotype, names, self.journal)
        top = adjusted_p(np.array([hit["p"] for hit in result.top_hits]), result, adjust).tolist()
        hits = [hit | {"p_fwer": p} for hit, p in zip(result.top_hits, top, strict=True)]
        result = replace(result, top_hits=hits, warnings=list(self.journal.warnings))
        if rows is not None:
            with ExitStack() as files:
                workers = files.enter_context(Workers(min(2, self.resources.threads or 1)))
                tables = workers.map(lambda each: finish_rows(each, result, adjust), rows)
                if ".tsv.gz" in self.outputs.paths:
                    tsv = files.enter_context(self.outputs.create(".tsv.gz"))
                    tables = also_as_ssf(tsv, tables, numbered)
                write_table(files.enter_context(self.outputs.create(".parquet")), tables, result)
        self.outputs.write_text(".json", result.to_json())
        self.write_log(describe(result))
        return result

    def write_log(self, summary: str) -> None:
        lines = "\n".join(map(printable, self.journal.lines))
        files = printable(", ".join(map(str, self.outputs.paths.values())))
        took = time.monotonic() - self._start
        self.outputs.write_text(".log", f"{lines}\n\n{summary}\nWrote {files} in {took:.1f} s.\n")


def _scan_blocks(
    blocks: list[Block], prepared: Prepared, writer: PartWriter, advance: Callable[[int], None]
) -> list[Scanned]:
    tail = prepared.fit.choice.tail if prepared.fit and prepared.tests else None
    scanner = Scanner(prepared.source, prepared.model, tail, prepared.settings)
    recorders = [Recorder(prepared.study.variants, each, writer, advance) for each in blocks]
    sums = scanner.scan(blocks, prepared.workers, lambda k, tile: recorders[k].add(tile))
    return [recorder.scanned(each) for recorder, each in zip(recorders, sums, strict=True)]


@contextmanager
def start_job(
    name: str,
    out: PathLike,
    suffixes: Sequence[str],
    paths: Sequence[Path],
    resources: Resources | None,
    progress: Progress | None,
    *options: Any,
) -> Iterator[Job]:
    """`options` are dataclasses or dictionaries, whose effective values go into the log."""
    resources = resources or Resources()
    threads = resources.threads or allotted_cpus()
    resources = replace(resources, threads=threads)
    with Outputs(out, suffixes, paths) as outputs, library_threads(threads), ExitStack() as cleanup:
        job = Job(name, outputs, paths, resources, progress, cleanup)
        job.journal.note(
            f"fwerapprox {__version__} {name}, {time.strftime('%Y-%m-%d %H:%M:%S %Z')}"
        )
        for group in (*options, resources, {"out": out}):
            for key, value in (group if isinstance(group, dict) else asdict(group)).items():
                if value is not None and value is not False and value != ():
                    job.journal.note(f"  --{key.replace('_', '-')} {_shown(value)}".rstrip())
        yield job
    others = [".parquet", ".tsv.gz", ".html"] * (".json" in suffixes)
    for path in (output_path(out, suffix) for suffix in others if suffix not in suffixes):
        if os.path.exists(path):
            logger.warning(f"{path} is from an earlier job, and was left as it is.")


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return "" if value is True else str(value)
