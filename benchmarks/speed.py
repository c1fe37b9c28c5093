"""Time against the peers, on studies of a usual size."""

import gzip
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.generate import KG20, Shape
from benchmarks.measure import Bench, Cost, both_ways
from benchmarks.page import Page

MAIN = Shape(20_000, 100_000)
GEMMA_EXAMPLES = Path("/usr/share/doc/gemma/example")
HEAD = ["case", "seconds", "compared with", "its seconds", "ratio"]
BOTH_HEAD = [*HEAD, "seconds with AVX2", "ratio with AVX2"]
GLM, PLINK2 = ("--glm", "hide-covar"), "`plink2 --glm`"


def row(case: str, ours: Cost, name: str, other: Cost) -> list[str]:
    ratio = ours.seconds / other.seconds
    return [
        case,
        f"{ours.seconds:.2f}",
        name,
        f"{other.seconds:.2f}",
        f"{ratio:.{2 + (ratio < 0.1)}f}",
    ]


def both_row(case: str, ours: Sequence[Cost], name: str, others: Sequence[Cost]) -> list[str]:
    """Of costs from `both_ways`. A peer has one cost only."""
    _, seconds, _, _, ratio = row(case, ours[1], name, others[-1])
    return [*row(case, ours[0], name, others[0]), seconds, ratio]


def against_plink2(bench: Bench, page: Page) -> None:
    linear, rows = bench.study(MAIN), []
    for ld in ("array", "sequence"):
        study = bench.study(Shape(20_000, 500_000, ld))
        plink, *ours = bench.at_most(2).compare(
            bench.command("plink2", *study, *GLM), *both_ways(bench.ours(*study))
        )
        rows.append(both_row(f"500,000 {ld} variants", ours, PLINK2, [plink]))
    gappy = bench.study(replace(MAIN, missing=0.01))
    cases = linear, [*linear, "--order", 3], bench.study(MAIN, "case"), gappy
    plink, *costs = bench.compare(
        bench.command("plink2", *linear, *GLM), *both_ways(*(bench.ours(*each) for each in cases))
    )
    rows += [
        both_row("100,000 array variants", costs[:2], PLINK2, [plink]),
        both_row("the same, `--order 3`", costs[2:4], PLINK2, [plink]),
        both_row("the same, logistic with 10% cases", costs[4:6], "our linear run", costs[:2]),
        both_row("the same, 1% missing", costs[6:], "our linear run", costs[:2]),
    ]
    page.publish("plink2", BOTH_HEAD, rows)


def gemma_example(bench: Bench, name: str) -> Path:
    for end in ("bed", "bim", "fam"):
        packed = (GEMMA_EXAMPLES / f"{name}.{end}.gz").read_bytes()
        (bench.folder / f"{name}.{end}").write_bytes(gzip.decompress(packed))
    return bench.folder / name


def against_permutation(bench: Bench, page: Page) -> None:
    hlc = "--bfile", gemma_example(bench, "HLC")
    plink, *costs = bench.at_most(2).compare(
        bench.command("plink1.9", *hlc, "--allow-no-sex", "--assoc", "mperm=2000"),
        *both_ways(bench.ours(*hlc), bench.ours(*hlc, "--permutations", 2000, job="maxt")),
    )
    peer = "`plink1.9 --assoc mperm=2000`"
    rows = [
        both_row("`run`", costs[:2], peer, [plink]),
        both_row("`maxt --permutations 2000`", costs[2:], peer, [plink]),
    ]
    page.publish("permutation", BOTH_HEAD, rows)


def scaffolds(bench: Bench, page: Page) -> None:
    rows = []
    for shape in (Shape(500, 10_000, chromosomes=1), Shape(5000, 100_000, chromosomes=1)):
        lines = shape.prefix(bench.folder).with_suffix(".bim").read_text().splitlines(keepends=True)
        split = bench.folder / "scaffolds.bim"
        split.write_text(
            "".join(f"scaffold{k * 5000 // len(lines)}{line[1:]}" for k, line in enumerate(lines))
        )
        study = bench.study(shape)
        one, many = bench.compare(bench.ours(*study), bench.ours(*study, "--bim", split))
        case = f"{shape.samples:,} × {shape.variants:,} on 5,000 scaffolds"
        rows.append(row(case, many, "one chromosome", one))
    page.publish("scaffolds", HEAD, rows)


def small_jobs(bench: Bench, page: Page) -> None:
    table = KG20.with_suffix(".pheno.tsv")
    kg20 = "--bfile", KG20, "--pheno", table, "--covar", table, "--covar-name", "age,sex,site"
    demo = bench.ours(*kg20, "--pheno-name", "quant")
    with tempfile.TemporaryDirectory() as empty:
        cold = bench.once(demo, FWERAPPROX_CACHE_DIR=empty)
    warm, normal, binary = bench.compare(
        demo,
        *(
            bench.ours(*kg20, "--pheno-name", trait, "--replicates", 4000, job="calibrate")
            for trait in ("quant", "case")
        ),
    )
    cases = {
        "`run`, as in the demo": warm,
        "the same, the first time, when it compiles": cold,
        "`calibrate --replicates 4000`, gaussian": normal,
        "the same, binomial": binary,
    }
    rows = ([name, f"{cost.seconds:.2f}"] for name, cost in cases.items())
    page.publish("small", ["job on kg20", "seconds"], rows)
