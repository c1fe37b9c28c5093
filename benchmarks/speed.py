"""Time against the peers, on studies of a usual size."""

import gzip
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.generate import KG20, Shape
from benchmarks.measure import Bench, Cost, against
from benchmarks.page import Page

MAIN = Shape(20_000, 100_000)
GEMMA_EXAMPLES = Path("/usr/share/doc/gemma/example")
HEAD = ["case", "seconds", "compared with", "its seconds", "ratio", "target"]


def row(case: str, ours: Cost, name: str, other: Cost, **target: float) -> list[str]:
    ratio = ours.seconds / other.seconds
    times = f"{ours.seconds:.2f}", name, f"{other.seconds:.2f}"
    return [case, *times, f"{ratio:.2f}", against(ratio, **target)]


def against_plink2(bench: Bench, page: Page) -> None:
    linear, logistic = bench.study(MAIN), bench.study(MAIN, "case")
    dense = bench.study(replace(MAIN, ld="sequence"))
    glm = "--glm", "hide-covar"
    plink, third, default, missing, binary, single, plink_dense, sequence = bench.compare(
        bench.command("plink2", *linear, *glm),
        bench.ours(*linear, "--order", 3),
        bench.ours(*linear),
        bench.ours(*bench.study(replace(MAIN, missing=0.01))),
        bench.ours(*logistic),
        bench.ours(*linear, threads=1),
        bench.command("plink2", *dense, *glm),
        bench.ours(*dense),
    )
    plink_binary, again = replace(bench, runs=min(bench.runs, 3)).compare(
        bench.command("plink2", *logistic, *glm, "cc-residualize"), bench.ours(*logistic)
    )
    peer, case = "`plink2 --glm`", "logistic, 10% cases"
    rows = [
        row("linear, `--order 3`", third, peer, plink, most=0.4),
        row("linear", default, peer, plink, most=0.7),
        row("linear, 1% missing", missing, "complete data", default, most=1.15),
        row(case, binary, "linear", default, most=1.5),
        row(case, again, "`plink2 --glm cc-residualize`", plink_binary, most=0.15),
        row("linear, sequence-like LD", sequence, peer, plink_dense, most=1.5),
        row("linear, 1 thread", single, "2 threads", default, least=1.7),
    ]
    page.publish("plink2", HEAD, rows)


def gemma_example(bench: Bench, name: str) -> Path:
    for end in ("bed", "bim", "fam"):
        packed = (GEMMA_EXAMPLES / f"{name}.{end}.gz").read_bytes()
        (bench.folder / f"{name}.{end}").write_bytes(gzip.decompress(packed))
    return bench.folder / name


def against_permutation(bench: Bench, page: Page) -> None:
    hlc = "--bfile", gemma_example(bench, "HLC")
    default, thousand, maxt, two_thousand = bench.compare(
        bench.ours(*hlc),
        bench.command("plink1.9", *hlc, "--allow-no-sex", "--assoc", "mperm=1000"),
        bench.ours(*hlc, "--permutations", 2000, job="maxt"),
        bench.command("plink1.9", *hlc, "--allow-no-sex", "--assoc", "mperm=2000"),
    )
    peer = "`plink1.9 --assoc mperm={}`".format
    rows = [
        row("`run`", default, peer(1000), thousand, most=0.333),
        row("`maxt --permutations 2000`", maxt, peer(2000), two_thousand, most=0.333),
    ]
    page.publish("permutation", HEAD, rows)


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
        rows.append(row(case, many, "one chromosome", one, most=3))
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
    cases = [
        ("`run`, as in the demo", warm, 2),
        ("the same, the first time, when it compiles", cold, 20),
        ("`calibrate --replicates 4000`, gaussian", normal, 60),
        ("the same, binomial", binary, 60),
    ]
    rows = (
        [name, f"{cost.seconds:.1f}", against(cost.seconds, most)] for name, cost, most in cases
    )
    page.publish("small", ["job on kg20", "seconds", "target"], rows)
