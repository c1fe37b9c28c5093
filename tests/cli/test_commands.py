import json

import pytest
from click.testing import CliRunner

import fwerapprox
from fwerapprox.cli import display
from fwerapprox.cli.commands import commands
from fwerapprox.results.outputs import Outputs
from fwerapprox.results.text import format_p
from tests.toy import Toy, as_flags


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words):
        done = CliRunner().invoke(commands, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done

    return call


def test_each_command_writes_its_files(invoke, tmp_path):
    flags = as_flags(Toy.make(chromosomes=2).write(tmp_path / "t"))
    table, summary = {".json", ".log", ".parquet"}, {".json", ".log"}
    for out, words, files in [
        ("a", ["scan", *flags, "--chr", "1"], {".part", ".log"}),
        ("b", ["scan", *flags, "--chr", "2"], {".part", ".log"}),
        ("c", ["combine", "b.part", "a.part", "--alpha", "0.1", "--tsv"], table | {".gz"}),
        ("d", ["threshold", "--bfile", "t"], summary),
        ("e", ["adjust", "--sumstats", "c.tsv.gz", "--bfile", "t"], table),
        ("f", ["maxt", *flags, "--permutations", "50", "--permute-residuals"], table),
        ("g", ["calibrate", *flags, "--replicates", "10"], summary),
        ("h", ["report", "c", "--figures", "png"], {".html", ".png"}),
    ]:
        assert invoke(*words, "--out", out).stdout
        assert {path.suffix for path in tmp_path.glob(f"{out}.*")} == files
    assert "Chromosomes  chr1-2" in (tmp_path / "c.log").read_text()
    assert fwerapprox.read_result("c").alpha == 0.1
    assert len(json.loads((tmp_path / "f.json").read_text())["alpha_loc_ci"]) == 2


def test_quiet_verbose_and_progress(invoke, toy, tmp_path, monkeypatch):
    flags = as_flags(toy.write(tmp_path / "t"))
    monkeypatch.setattr(display, "_LOG_SECONDS", 0)
    assert invoke("run", *flags, "--quiet").output == ""
    assert invoke("run", *flags).stderr == "Scanning: 100%, ETA 0:00\n"
    assert "Covariates: age, pc." in invoke("run", *flags, "--verbose").stderr


def test_names_cannot_steer_the_terminal(invoke, toy, tmp_path):
    toy.bim = [[*row[:1], "\x1b[2Jx", *row[2:]] for row in toy.bim]
    printed = invoke("run", *as_flags(toy.write(tmp_path / "t"))).stdout
    assert "\\x1b[2Jx" in printed and "\x1b" not in (tmp_path / "fwerapprox.log").read_text()


def test_a_flag_for_one_file_is_not_taken_twice():
    done = CliRunner().invoke(commands, ["run", "--keep", "a", "--keep", "b"])
    assert done.exit_code == 2 and "once only" in done.stderr


def test_an_input_is_never_overwritten(toy, tmp_path):
    inputs = toy.write(tmp_path / "t", pheno=tmp_path / "p.log")
    (tmp_path / "p.log").symlink_to(tmp_path / "t.tsv")
    with pytest.raises(fwerapprox.UsageError, match="would overwrite the input"):
        fwerapprox.run(inputs, tmp_path / "p")


def test_outputs_appear_together_or_not_at_all(tmp_path):
    with pytest.raises(KeyboardInterrupt), Outputs(tmp_path / "o", [".a", ".b"], []) as outputs:
        outputs.write_text(".a", "whole")
        with outputs.create(".b"):
            raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("neg_log10_p", "text"), [(0, "1.00e+00"), (3.0001, "1.00e-03"), (1233.60206, "2.50e-1234")]
)
def test_p_is_printed_at_any_size(neg_log10_p, text):
    assert format_p(neg_log10_p) == text
