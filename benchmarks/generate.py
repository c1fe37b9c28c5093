"""Studies of any size whose LD is that of real genotypes.

Each sample is a mosaic of the 503 people of testdata/kg20, with a little noise so that no two
variants are exact copies. The 3 Mb region is laid end to end, each time with new mosaics.
Array-like data has a new choice of 750 of its variants, mostly common ones (one every 4 kb, as on
an array of 800,000). Sequence-like data has them all, and beside each a rare one (one every 150
bases in all). Rare alleles have frequencies under 0.5%, with a density of 1/f. Their carriers are
branches of a binary tree over the mosaics' lineages, so that they are in LD as in a genealogy.
"""

from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from bed_reader import open_bed
from numpy.typing import NDArray

KG20 = Path(__file__).parent.parent / "testdata" / "kg20"
COVARIATES = 10
_REGION = 3_000_000
_ARRAY_VARIANTS = 750
_SWITCHES_A_BASE = 5e-7
_COMMONEST_LEVEL = 7  # of the tree: one sample in 128 is a carrier
_NOISE = 0.002  # the share of genotypes that are copied from a random person


@dataclass(frozen=True)
class Shape:
    samples: int
    variants: int
    ld: str = "array"
    missing: float = 0.0
    chromosomes: int = 22

    def prefix(self, folder: Path) -> Path:
        """The fileset and its .tsv of traits, made if it is not there yet."""
        prefix = folder / "_".join(str(value).replace(".", "p") for value in vars(self).values())
        if not prefix.with_suffix(".tsv").exists():
            folder.mkdir(parents=True, exist_ok=True)
            _write_genotypes(self, prefix)
            _write_samples(self.samples, prefix)
        return prefix


def _write_genotypes(shape: Shape, prefix: Path) -> None:
    with open_bed(KG20.with_suffix(".bed")) as bed:
        dosages, positions = bed.read(dtype="int8").T, bed.bp_position - bed.bp_position[0]
    codes = np.ascontiguousarray(np.array([3, 2, 0], np.uint8)[dosages])
    weights = dosages.std(axis=1)
    rng = np.random.default_rng(1)
    sizes = np.diff(np.linspace(0, shape.variants, shape.chromosomes + 1).astype(int))
    with prefix.with_suffix(".bed").open("wb") as bed, prefix.with_suffix(".bim").open("w") as bim:
        bed.write(b"\x6c\x1b\x01")
        done = 0
        for chromosome, size in enumerate(sizes, 1):
            start, end = 1, done + size
            while done < end:
                rows = np.arange(len(codes))
                if shape.ld == "array":
                    rows = rng.choice(rows, _ARRAY_VARIANTS, False, weights / weights.sum())
                rows = np.sort(np.repeat(rows, 1 + (shape.ld == "sequence")))[: end - done]
                levels = rng.integers(
                    _COMMONEST_LEVEL, max(shape.samples.bit_length(), 8), len(rows)
                )
                branches = 0.5**levels * (np.diff(rows, prepend=-1) == 0)
                switches = np.diff(positions[rows], prepend=0) * _SWITCHES_A_BASE
                seed, own = rng.integers(1 << 31), (codes[rows], branches, switches)
                bed.write(_mosaics(*own, shape.samples, shape.missing, seed).data)
                bim.writelines(
                    f"{chromosome}\trs{done + k}\t0\t{start + position}\tA\tG\n"
                    for k, position in enumerate(positions[rows].tolist())
                )
                start, done = start + _REGION, done + len(rows)


@numba.njit
def _mosaics(
    codes: NDArray, branches: NDArray, switches: NDArray, n: int, missing: float, seed: int
) -> NDArray:
    """A variant with a branch is a rare one, which that share of the lineages carries."""
    np.random.seed(seed)
    people = codes.shape[1]
    lineages = np.random.random(n)
    source = (lineages * people).astype(np.int32)
    packed, row = np.empty((len(codes), (n + 3) // 4), np.uint8), np.zeros(n + 3, np.uint8)
    for j in range(len(codes)):
        for _ in range(np.random.poisson(switches[j] * n)):
            i = np.random.randint(n)
            lineages[i] = np.random.random()
            source[i] = lineages[i] * people
        size = branches[j]
        if size > 0:
            low = lineages[np.random.randint(n)] // size * size
            for i in range(n):
                row[i] = 3 - (low <= lineages[i] < low + size)
        else:
            for i in range(n):
                row[i] = codes[j, source[i]]
            for _ in range(np.random.poisson(_NOISE * n)):
                row[np.random.randint(n)] = codes[j, np.random.randint(people)]
        for _ in range(int(missing * n)):
            row[np.random.randint(n)] = 1
        for k in range(packed.shape[1]):
            i = 4 * k
            packed[j, k] = row[i] | row[i + 1] << 2 | row[i + 2] << 4 | row[i + 3] << 6
    return packed


def _write_samples(n: int, prefix: Path) -> None:
    rng = np.random.default_rng(2)
    covariates = rng.standard_normal((n, COVARIATES))
    liability = covariates @ np.full(COVARIATES, 0.15)
    quantitative, status = liability + rng.standard_normal(n), liability + rng.logistic(size=n)
    case = 1 + (status > np.quantile(status, 0.9))
    prefix.with_suffix(".fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(n)))
    names = ["FID", "IID", "quant", "case", *(f"C{k + 1}" for k in range(COVARIATES))]
    rows = (
        f"s{i}\ts{i}\t{quantitative[i]:.6f}\t{case[i]}\t" + "\t".join(f"{x:.6f}" for x in row)
        for i, row in enumerate(covariates.tolist())
    )
    prefix.with_suffix(".tsv").write_text("\n".join(["\t".join(names), *rows, ""]))
