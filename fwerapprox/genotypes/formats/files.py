"""From the flags to the genotype files that they name, and on to a study."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from fwerapprox.errors import UsageError
from fwerapprox.genotypes.formats.bed import bed_filesets
from fwerapprox.genotypes.formats.bgen import BgenFile
from fwerapprox.genotypes.formats.hapmap import HapMapFile
from fwerapprox.genotypes.formats.pgen import pgen_filesets
from fwerapprox.genotypes.formats.vcf import VcfFile
from fwerapprox.inputs.chromosomes import expand_chromosomes
from fwerapprox.inputs.genotype_files import GenotypeFile, Reading
from fwerapprox.inputs.ids import SampleIds
from fwerapprox.inputs.join import load_study
from fwerapprox.inputs.relationships import MatrixFile
from fwerapprox.inputs.study import Study
from fwerapprox.journal import Journal
from fwerapprox.options import Inputs, PathLike, path_list


def genotype_files(inputs: Inputs) -> list[GenotypeFile]:
    bgens, samples = path_list(inputs.bgen), path_list(inputs.sample)
    if (samples or inputs.ref_first) and not bgens:
        raise UsageError("--sample and --ref-first go with --bgen.")
    if len(samples) not in (0, 1, len(bgens)):
        raise UsageError("Give one --sample for all --bgen files, or one for each.")
    lists = [Path(each) for each in samples] * (len(bgens) if len(samples) == 1 else 1)
    named: dict[str, list[GenotypeFile]] = {
        "--bfile": [*bed_filesets(inputs)],
        "--pfile": [*pgen_filesets(inputs)],
        "--bgen": [
            BgenFile(Path(each), lists[k] if lists else None, inputs.ref_first)
            for k, each in enumerate(bgens)
        ],
        "--vcf": [VcfFile(Path(each)) for each in path_list(inputs.vcf)],
        "--hapmap": [HapMapFile(Path(each)) for each in path_list(inputs.hapmap)],
    }
    used = [flag for flag, files in named.items() if files]
    if len(used) != 1:
        raise UsageError(
            f"Name the genotypes with one of {', '.join(named)}"
            + (f", not with {' and '.join(used)}." if used else ".")
        )
    real = [os.path.realpath(each.paths[0]) for each in named[used[0]]]
    for k in (k for k, path in enumerate(real) if path in real[:k]):
        raise UsageError(f"{used[0]} names {named[used[0]][k].paths[0]} twice.")
    return named[used[0]]


def input_paths(inputs: Inputs) -> list[Path]:
    files = [path for each in genotype_files(inputs) for path in each.paths]
    lists = (inputs.keep, inputs.remove, inputs.extract, inputs.exclude)
    files += [] if inputs.grm is None else MatrixFile.named(inputs.grm).paths
    others = [inputs.pheno, *path_list(inputs.covar), *lists]
    return list(dict.fromkeys(files + [Path(path) for path in others if path is not None]))


def open_study(
    inputs: Inputs,
    journal: Journal,
    *,
    with_trait: bool = True,
    within: PathLike | None = None,
    measured: SampleIds | None = None,
    scratch: Callable[[], BinaryIO] = tempfile.TemporaryFile,
    processes: int = 1,
    whatever_chr: bool = False,
    counter: Callable[[str, int], Callable[[int], None]] = lambda *_: lambda _: None,
) -> Study:
    """`whatever_chr` says that genotypes of chromosomes which are not tested will be read too."""
    whatever_chr |= inputs.chr_set is not None
    autosomes = frozenset(expand_chromosomes(inputs.chr)) if not whatever_chr else None
    reading = Reading(journal, scratch, processes, counter, inputs.hard_calls, autosomes or None)
    files = genotype_files(inputs)
    return load_study(
        inputs, files, reading, with_trait=with_trait, within=within, measured=measured
    )
