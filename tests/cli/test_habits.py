"""What users of PLINK, NumPy, spreadsheets and clusters expect."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import fwerapprox
from fwerapprox.cli.commands import commands
from fwerapprox.parallel import cpu_quotas
from tests.toy import Toy


def test_lists_may_be_separated_by_spaces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Toy.make(chromosomes=3).write(tmp_path / "t")
    words = "scan --bfile t --pheno t.tsv --pheno-name quant --covar t.tsv --covar-name age pc"
    words += " --chr 1 3 --allow-extra-chr --missing-code -99 -999 --out p"
    for each in (words, "combine --chr 1 3 p.part --out o"):
        done = CliRunner().invoke(commands, each.split())
        assert done.exit_code == 0, done.output
    result = fwerapprox.read_result("o")
    assert (result.covariates, result.n_variants) == (["age", "pc"], 40)


@pytest.mark.parametrize(
    ("flag", "advice"),
    [("--hwe", "plink2 --bfile"), ("--mind", "--mind 0.1"), ("--cow", "-set 29")],
)
def test_plinks_other_flags_get_advice(flag, advice):
    done = CliRunner().invoke(commands, ["run", "--bfile", "t", flag, "0.1"])
    assert done.exit_code == 2 and advice in done.stderr


@pytest.mark.parametrize("name", commands.commands)
def test_help_goes_by_topic_and_has_an_example_that_parses(name):
    text = CliRunner().invoke(commands, [name, "--help"]).stdout
    assert "Options:" not in text and "Output:" in text
    words = text.split("Example:")[1].replace("\\", "").split()
    assert words[:2] == ["fwerapprox", name]
    assert commands.commands[name].make_context(name, words[2:]).params


def test_numpy_values_work_as_pythons_do(tmp_path):
    inputs = Toy.make(chromosomes=3).write(tmp_path / "t", chr=[1, 2])
    settings = fwerapprox.Settings(order=5, maf=0.25)
    expected = fwerapprox.run(inputs, tmp_path / "a", settings=settings)
    found = fwerapprox.run(
        replace(inputs, chr=np.arange(1, 3), covar_name=np.array(["age", "pc"])),
        tmp_path / "b",
        alpha=np.float64(0.05),
        settings=fwerapprox.Settings(order=np.int64(5), maf=np.float32(0.25)),
        resources=fwerapprox.Resources(threads=np.int32(1)),
    )
    assert found == expected == fwerapprox.read_result(tmp_path / "b")
    assert found.provenance["command"] == "run, called from Python"


def test_the_tsv_holds_no_formula(toy, tmp_path):
    toy.bim[0][1], toy.bim[1][1], toy.bim[2][4:] = "=cmd|calc", "-2+3", ["@x", "-"]
    fwerapprox.run(toy.write(tmp_path / "t"), tmp_path / "o", tsv=True)
    with gzip.open(tmp_path / "o.tsv.gz", "rt") as file:
        rows = [line.split("\t") for line in file]
    assert (rows[1][11], rows[2][11], rows[3][2:4]) == ("'=cmd|calc", "'-2+3", ["'@x", "-"])


def test_dropped_covariates_are_not_listed(toy, tmp_path):
    toy.columns |= {"flat": np.ones(120), "months": 12 * toy.columns["age"]}
    inputs = toy.write(tmp_path / "t", covar_name="age,pc,flat,months")
    assert fwerapprox.run(inputs, tmp_path / "o").covariates == ["age", "pc"]


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}),
        ("", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}),
        (
            "4:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "6", "cpu,cpuacct/job/cpu.cfs_period_us": "2"},
        ),
    ],
)
def test_the_cpu_quota_of_either_cgroup_version(own, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(cpu_quotas(tmp_path)) == {3}
