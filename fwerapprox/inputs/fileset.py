"""PLINK filesets: their three files, read and checked against each other."""

import os
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError, UsageError
from fwerapprox.inputs import limits
from fwerapprox.inputs.ids import SampleIds
from fwerapprox.inputs.table import Column, Table
from fwerapprox.inputs.values import whole_numbers
from fwerapprox.journal import Journal
from fwerapprox.options import Inputs, path_list

BED_HEADER = 3
VARIANT_COLUMNS = ["chrom", "pos", "id", "effect_allele", "other_allele"]
_MAGIC = b"\x6c\x1b"
_SUFFIXES = (".bed", ".bim", ".fam")
_OTHER_FORMATS = {
    ".pgen": "--pfile {prefix}",
    ".vcf.gz": "--vcf {path}",
    ".vcf": "--vcf {path}",
    ".bcf": "--bcf {path}",
    ".bgen": "--bgen {path} ref-first --sample {prefix}.sample",
    ".ped": "--pedmap {prefix}",
}
_PROBES = 200


@dataclass(frozen=True)
class FilesetPaths:
    bed: Path
    bim: Path
    fam: Path


@dataclass(frozen=True)
class Fileset:
    bed: Path
    n_samples: int
    n_variants: int
    variant_major: bool
    first_variant: int  # its place among the variants of all filesets
    sample_rows: NDArray  # the .fam row of each of the study's samples


@dataclass(frozen=True)
class Fam:
    ids: SampleIds
    sex: Column
    phenotype: Column


def fileset_paths(inputs: Inputs) -> list[FilesetPaths]:
    prefixes, singles = path_list(inputs.bfile), (inputs.bed, inputs.bim, inputs.fam)
    if len(prefixes) > 1 and any(singles[:2]):
        raise UsageError("--bed and --bim cannot go with more than one --bfile.")
    if not prefixes and not all(singles):
        raise UsageError("Name the genotypes with --bfile, or with all of --bed, --bim and --fam.")
    found = []
    for prefix in [os.fspath(each) for each in prefixes] or [""]:
        if prefix.endswith(_SUFFIXES) and not os.path.exists(prefix + ".bed"):
            prefix = prefix[:-4]
        paths = (Path(own or prefix + end) for own, end in zip(singles, _SUFFIXES, strict=True))
        found.append(FilesetPaths(*paths))
    return found


def require_files(paths: FilesetPaths) -> None:
    name = str(paths.bed)
    stem = name.removesuffix(".bed")
    if stem == name or not os.path.exists(name):
        for suffix, flags in _OTHER_FORMATS.items():
            prefix = stem.removesuffix(suffix)
            if os.path.exists(prefix + suffix):
                source = flags.format(prefix=quote(prefix), path=quote(prefix + suffix))
                raise DataError(
                    f"{prefix}{suffix} is not a PLINK .bed. Convert it with: "
                    f"plink2 {source} --max-alleles 2 --make-bed --out {quote(prefix)}"
                )
    for path in (paths.bed, paths.bim, paths.fam):
        if not os.path.exists(path):
            raise DataError(f"Cannot read {path}: No such file or directory.")


def read_fam(path: Path) -> Fam:
    table = _plink_table(path, 6, "FID, IID, father, mother, sex and phenotype")
    fids, iids, sex, phenotype = table.read([0, 1, 4, 5], limits.SAMPLE_ROWS)
    if iids.cells[0].as_py().upper() == "IID":
        raise DataError(f"{path}, line {iids.lines[0]}: a .fam has no header. Remove it.")
    ids = SampleIds(path, fids.cells, iids.cells, iids.lines)
    ids.require_unique()
    return Fam(ids, sex, phenotype)


def read_bim(path: Path) -> pa.Table:
    table = _plink_table(path, 5, "chromosome, ID, centimorgans, position and two alleles")
    position = 2 if table.width == 5 else 3  # plink2 lets the centimorgans be left out.
    batches = [
        pa.record_batch(
            [chrom.cells, whole_numbers(pos), *(c.cells for c in rest)], VARIANT_COLUMNS
        )
        for chrom, pos, *rest in table.stream([0, position, 1, position + 1, position + 2])
    ]
    variants = pa.Table.from_batches(batches)
    if table.width == 5 and pc.any(pc.match_substring_regex(variants[3], r"^\d\d+$")).as_py():
        raise DataError(f"{path} has 5 columns, and positions in the fourth: an allele is missing.")
    return variants


def _plink_table(path: Path, least: int, columns: str) -> Table:
    table = Table(path)
    if table.width == 0:
        raise DataError(f"{path} is empty.")
    if table.width < least:
        raise DataError(
            f"{path} has {table.width} columns. It needs 6, between spaces or tabs: {columns}."
        )
    return table


def check_bed(paths: FilesetPaths, n_samples: int, n_variants: int, journal: Journal) -> bool:
    """Whether the .bed is variant-major. One that does not fit its .bim and .fam is refused."""
    try:
        with paths.bed.open("rb", buffering=0) as file:
            header, size = file.read(BED_HEADER), os.fstat(file.fileno()).st_size
            if header not in (_MAGIC + b"\1", _MAGIC + b"\0"):
                raise DataError(
                    f"{paths.bed} is not a PLINK .bed: its magic bytes are "
                    f"{header.hex(' ') or 'absent'}, where 6c 1b 01 is expected."
                    + " Convert a .pgen with plink2 --make-bed."
                    * header.startswith(_MAGIC)
                )
            variant_major = header[2] == 1
            rows, across = (n_variants, n_samples) if variant_major else (n_samples, n_variants)
            row_bytes = -(-across // 4)
            if size != BED_HEADER + rows * row_bytes:
                raise DataError(
                    f"{paths.bed} has the wrong size: expected {BED_HEADER + rows * row_bytes} "
                    f"bytes for the {n_samples} samples of {paths.fam} and the {n_variants} "
                    f"variants of {paths.bim}, found {size}. A file is cut short, or the three do "
                    "not belong together."
                )
            if variant_major and n_variants >= _PROBES:
                ends = BED_HEADER + row_bytes * np.linspace(1, rows, _PROBES).astype(np.int64)
                last = b"".join(os.pread(file.fileno(), 1, end - 1) for end in ends.tolist())
                _check_last_bytes(np.frombuffer(last, np.uint8), n_samples, paths, journal)
    except OSError as error:
        raise DataError(f"Cannot read {paths.bed}: {error.strerror}.") from error
    return variant_major


def _check_last_bytes(last: NDArray, n_samples: int, paths: FilesetPaths, journal: Journal) -> None:
    """Four samples share a byte, so the size does not show a .fam that is a line or two off."""
    used = (n_samples - 1) % 4 + 1
    codes = [last >> 2 * slot & 3 for slot in range(4)]
    if used < 4:
        counts = np.bincount(codes[used], minlength=4)
        if counts[1] < _PROBES / 10 and counts.max() < _PROBES * 0.97:  # neither filler nor noise
            raise DataError(
                f"{paths.fam} is too short: {n_samples} samples are expected from it, but "
                f"genotypes of at least {n_samples + 1} are found in {paths.bed}."
            )
    if used > 1 and not codes[used - 1].any() and np.mean(codes[0] != 0) > 0.5:
        journal.warn(
            f"The last sample of {paths.fam} has two effect alleles at every variant looked at, "
            f"as the padding of {paths.bed} would. Check that the .fam has no extra line."
        )
