"""What one core of this machine can do, and how near each stage comes to that."""

import json
import os
import platform
import subprocess
import sys
import timeit
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
from bed_reader import open_bed
from llvmlite import binding
from threadpoolctl import threadpool_info, threadpool_limits

import fwerapprox
from benchmarks.generate import KG20
from benchmarks.measure import Bench, against
from benchmarks.page import Page
from benchmarks.speed import MAIN
from fwerapprox.compiled.simd import LANES, fma, singles, total

_STEPS = 10_000_000
_IN_BYTES = ("reading the .bed", "counting genotypes")


@numba.njit
def _multiply_and_add(x: float, steps: int) -> float:
    """Independent chains, enough to fill the pipelines and few enough for AVX2's registers."""
    a, b, c, d = singles(x), singles(2 * x), singles(3 * x), singles(4 * x)
    e, f, g, h = singles(5 * x), singles(6 * x), singles(7 * x), singles(8 * x)
    for _ in range(steps):
        a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
        e, f, g, h = fma(e, x, x), fma(f, x, x), fma(g, x, x), fma(h, x, x)
    return total(a + b + c + d + e + f + g + h)


def _quickest(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=5))


def machine(bench: Bench, page: Page) -> None:
    def printed(program: str) -> str:
        return subprocess.check_output([program, "--version"], text=True).strip()

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.machine())
    vectors = [k for k in ("avx2", "avx512f") if binding.get_host_cpu_features().get(k)]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    libraries = ", ".join(f"{k} {version(k)}" for k in ("numba", "numpy", "pyarrow", "scipy"))
    blas = subprocess.run(
        ["plink2", "--version"],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_VERBOSE": "2"},
    ).stderr
    if "Core:" not in blas:
        raise RuntimeError("plink2 does not use OpenBLAS here. Install libopenblas0-pthread.")
    rows = [
        ["machine", f"{name} ({', '.join(vectors)}), {os.cpu_count()} cores, {memory:.0f} GB"],
        [
            "fwerapprox",
            f"{fwerapprox.__version__} on Python {platform.python_version()}, {libraries}",
        ],
        ["plink2", f"{printed('plink2')}, with OpenBLAS's {blas.split()[-1]} kernels"],
        ["plink1.9", printed("plink1.9")],
        ["timed runs", bench.runs],
    ]
    page.publish("machine", ["what", "which"], rows)


def stages(bench: Bench, page: Page) -> None:
    square, source = np.ones((2048, 2048), np.float32), np.ones(1 << 28, np.uint8)
    target = source.copy()
    with threadpool_limits(1):
        sgemm = 2 * len(square) ** 3 / _quickest(lambda: square @ square)
    peak = 2 * 8 * LANES * _STEPS / _quickest(lambda: _multiply_and_add(0.5, _STEPS))
    bandwidth = source.nbytes / _quickest(lambda: np.copyto(target, source))

    flags = bench.ours(*bench.study(MAIN), "--quiet", threads=1)[1:]
    command = [sys.executable, "-m", "benchmarks.stages", *map(str, flags)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(bench.runs)]
    rows = []
    for stage in runs[0]["seconds"]:
        seconds = np.median([run["seconds"][stage] for run in runs])
        rate, cells = runs[0]["work"].get(stage, 0) / seconds, ["", ""]
        if stage in _IN_BYTES:
            cells = [f"{rate / 1e9:.1f} GB/s", f"{rate / bandwidth:.0%} of copying"]
        elif rate:
            cells = [
                f"{rate / 1e9:.0f} GFLOP/s",
                f"{rate / peak:.0%} of peak, {rate / sgemm:.0%} of sgemm",
            ]
        rows.append([stage, f"{seconds:.2f}", *cells])
    kernels = threadpool_info()[0].get("architecture")
    rows += [
        ["*limit: copying memory*", "", f"{bandwidth / 1e9:.1f} GB/s", ""],
        [f"*limit: sgemm, {kernels} kernels*", "", f"{sgemm / 1e9:.0f} GFLOP/s", ""],
        ["*limit: peak of multiply-adds*", "", f"{peak / 1e9:.0f} GFLOP/s", ""],
    ]
    page.publish("stages", ["stage", "CPU seconds", "rate", "share of its limit"], rows)


def solving(_bench: Bench, page: Page) -> None:
    """The correlations are those of real sequence data, with its singular windows."""
    rng, m = np.random.default_rng(0), 1_000_000
    with open_bed(KG20.with_suffix(".bed")) as bed:
        band = fwerapprox.score_test(bed.read(), rng.standard_normal(bed.iid_count)).band(2)
    band, p = np.resize(band, (m, 2)), rng.random(m)

    def solve() -> object:
        curve = fwerapprox.curve_from_band(band, 3)
        return curve.alpha_loc(), curve.adjust(p)

    each = _quickest(solve) / m * 1e6
    row = ["order 3, α_loc and a million adjusted p-values", f"{each:.1f}", against(each, 10)]
    page.publish("solving", ["step, on one thread", "µs a variant", "target"], [row])
