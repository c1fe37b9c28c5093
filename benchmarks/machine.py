"""The machine, the versions, and where a run's time goes."""

import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from llvmlite import binding

import fwerapprox
from benchmarks.measure import Bench, both_ways
from benchmarks.page import Page
from benchmarks.speed import MAIN


def _debian_version(package: str) -> str:
    return subprocess.check_output(["dpkg-query", "-Wf", "${Version}", package], text=True)


def machine(bench: Bench, page: Page) -> None:
    def printed(program: str) -> str:
        return subprocess.check_output([program, "--version"], text=True).strip()

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.machine())
    name += f", {binding.get_host_cpu_name()}"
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
        ["QTLtools, GEMMA", ", ".join(map(_debian_version, ("qtltools", "gemma")))],
        ["most timed runs", bench.runs],
    ]
    page.publish("machine", ["what", "which"], rows)


def stages(bench: Bench, page: Page) -> None:
    flags = bench.ours(*bench.study(MAIN), "--quiet", threads=1)[1:]
    found = [
        [json.loads(subprocess.check_output(list(map(str, each)))) for _ in range(bench.runs)]
        for each in both_ways([sys.executable, "-m", "benchmarks.stages", *flags])
    ]
    rows = (
        [stage, *(f"{np.median([run[stage] for run in runs]):.2f}" for runs in found)]
        for stage in found[0][0]
    )
    page.publish("stages", ["stage", "CPU seconds", "with AVX2"], rows)
