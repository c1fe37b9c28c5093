"""Dosages in each format, against plink2 from the same file."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pgenlib
from numpy.typing import NDArray

from benchmarks.generate import Shape
from benchmarks.measure import Bench, both_ways
from benchmarks.page import Page
from benchmarks.speed import BOTH_HEAD, GLM, HEAD, MAIN, PLINK2, both_row, row

_UNCERTAIN = 0.3  # the share of genotypes whose dosage is fractional
_LIBRARY = {
    "bgen": "import bgen, sys\nfor v in bgen.BgenReader(sys.argv[1]): v.alt_dosage",
    "vcf": "import cyvcf2, sys\nfor v in cyvcf2.VCF(sys.argv[1]): v.format('DS')",
}


@numba.njit
def _blur(g: NDArray, noise: NDArray) -> None:
    for j in range(len(g)):
        start = np.random.randint(len(noise) - g.shape[1])
        for i in range(g.shape[1]):
            g[j, i] += noise[start + i] * (1 if g[j, i] < 1 or (g[j, i] < 2 and i & 1) else -1)


def imputed(shape: Shape, folder: Path) -> Path:
    """The prefix of a .pgen with the study's genotypes as dosages of three decimals."""
    plain, (n, m) = shape.prefix(folder), (shape.samples, shape.variants)
    prefix = plain.with_name(plain.name + "_dosages")
    if not prefix.with_suffix(".psam").exists():
        rng, g = np.random.default_rng(3), np.empty((100, n), np.float32)
        noise = (rng.beta(0.7, 9, 8 * n) * (rng.random(8 * n) < _UNCERTAIN)).round(3)
        reader = pgenlib.PgenReader(bytes(plain.with_suffix(".bed")), raw_sample_ct=n)
        with pgenlib.PgenWriter(
            bytes(prefix.with_suffix(".pgen")), n, m, dosage_present=True
        ) as out:
            for at in range(0, m, len(g)):
                reader.read_dosages_range(at, at + len(g), g)
                _blur(g, noise)
                out.append_dosages_batch(g)
        lists = "--make-just-pvar", "--make-just-psam"
        for flag in lists:
            _plink2("--bfile", plain, flag, "--out", prefix)
    return prefix


def _plink2(*words: object) -> None:
    subprocess.run(["plink2", *map(str, words)], check=True, capture_output=True)


def dosages(bench: Bench, page: Page) -> None:
    flags = "--pfile", imputed(MAIN, bench.folder), *bench.study(MAIN)[2:]
    plink, *ours = bench.at_most(1).compare(
        bench.command("plink2", *flags, *GLM), *both_ways(bench.ours(*flags))
    )
    page.publish("pgen", BOTH_HEAD, [both_row(".pgen", ours, PLINK2, [plink])])


def converted(name: str, bench: Bench, page: Page) -> None:
    prefix, tables = imputed(MAIN, bench.folder), bench.study(MAIN)[2:]
    sample = "--sample", prefix.with_suffix(".sample")
    end, export, ours, theirs = {
        "bgen": (
            ".bgen",
            "bgen-1.2 bits=8 ref-first",
            ["--ref-first", *sample],
            ["ref-first", *sample],
        ),
        "vcf": (".vcf.gz", "vcf bgz vcf-dosage=DS-only", [], ["dosage=DS", "--id-delim", "_"]),
    }[name]
    if not (path := prefix.with_suffix(end)).exists():
        _plink2("--pfile", prefix, "--export", *export.split(), "--out", prefix)
    cost, plink, library, pgen = bench.at_most(1).compare(
        bench.ours(f"--{name}", path, *ours, *tables),
        bench.command("plink2", f"--{name}", path, *theirs, *tables, *GLM),
        [sys.executable, "-c", _LIBRARY[name], path],
        bench.ours("--pfile", prefix, *tables),
    )
    both = replace(library, seconds=library.seconds + pgen.seconds)
    peers = {PLINK2: plink, "its library's reading, and the .pgen run": both}
    page.publish(name, HEAD, [row(name.upper(), cost, *each) for each in peers.items()])


def many_dosages(bench: Bench, page: Page) -> None:
    shape = Shape(200_000, 20_000)
    cost = bench.once(bench.ours("--pfile", imputed(shape, bench.folder), *bench.study(shape)[2:]))
    cells = ["200,000 × 20,000 dosages, .pgen", f"{cost.seconds:.0f}", f"{cost.megabytes:,.0f}"]
    page.publish("many-dosages", ["study", "seconds", "peak MB"], [cells])
