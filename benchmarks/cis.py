"""`cis`, against QTLtools' permutations and against a plain run."""

import tarfile
from pathlib import Path

import numpy as np

from benchmarks.generate import Shape
from benchmarks.measure import THREADS, Bench, both_ways
from benchmarks.page import Page
from benchmarks.speed import BOTH_HEAD, HEAD, both_row, row

_EXAMPLES = Path("/usr/share/doc/qtltools/examples/examples.tar.xz")
_CHUNKS, _SHARE_WITH_EFFECT = 8, 0.3


def against_qtltools(bench: Bench, page: Page) -> None:
    """QTLtools has no threads, so its chunks share the cores. It is timed once."""
    with tarfile.open(_EXAMPLES) as archive:
        archive.extractall(folder := bench.folder / "qtltools", filter="data")
    names = "genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz"
    vcf, bed, covar = (folder / each for each in names)
    flags = "--vcf", vcf, "--phenotypes", bed, "--covar", covar
    ours = bench.compare(*both_ways(bench.ours(*flags, job="cis")))
    (chunks := folder / "chunks").write_text("".join(f"{k + 1}\n" for k in range(_CHUNKS)))
    theirs = ["xargs", "-a", chunks, "-P", THREADS, "-I", "{}", "QTLtools", "cis", "--vcf", vcf]
    theirs += ["--bed", bed, "--cov", covar, "--permute", 1000, "--chunk", "{}", _CHUNKS]
    cost = bench.once([*theirs, "--out", folder / "out{}"])
    rows = [both_row("608 genes", ours, "`QTLtools cis --permute 1000`", [cost])]
    page.publish("qtltools", BOTH_HEAD, rows)


def _genes(prefix: Path, shape: Shape, count: int) -> Path:
    """Normal phenotypes at evenly spaced variants. Some have an effect of that variant."""
    path, rng, n = prefix.with_suffix(f".{count}.genes"), np.random.default_rng(6), shape.samples
    if not path.exists():
        calls = np.memmap(prefix.with_suffix(".bed"), np.uint8, "r", 3).reshape(shape.variants, -1)
        with prefix.with_suffix(".bim").open() as bim, path.open("w") as file:
            print("#chr", "start", "end", "id", *(f"s{i}" for i in range(n)), sep="\t", file=file)
            for j, line in (
                each for each in enumerate(bim) if each[0] % (len(calls) // count) == 0
            ):
                g = np.unpackbits(calls[j]).reshape(-1, 4, 2)[:, ::-1].sum(axis=2).ravel()[:n]
                y = rng.standard_normal(n) + 0.5 * g * (rng.random() < _SHARE_WITH_EFFECT)
                chrom, name, _, end = line.split()[:4]
                values = "\t".join(map(str, y.round(4).tolist()))
                print(chrom, int(end) - 1, end, f"gene_{name}", values, sep="\t", file=file)
    return path


def whole_genome(bench: Bench, page: Page) -> None:
    shape = Shape(1000, 5_000_000, "sequence")
    study, prefix = bench.study(shape), shape.prefix(bench.folder)
    plain = bench.once(bench.ours(*study))
    few, many = (
        bench.once(bench.ours(*study[:2], *study[6:12], "--phenotypes", genes, job="cis"))
        for genes in (_genes(prefix, shape, count) for count in (2000, 20_000))
    )
    rows = [
        row(f"20,000 genes; peak {many.megabytes:,.0f} MB", many, "`run` of one trait", plain),
        row("20,000 genes", many, "2,000 genes", few),
    ]
    page.publish("cis-genome", HEAD, rows)
