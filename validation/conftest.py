"""Checks that need outside data, peer programs or minutes of simulation."""

import gzip
import shutil
import subprocess
from pathlib import Path

import pytest

import fwerapprox
from benchmarks.page import Page

ROOT = Path(__file__).parent.parent
GEMMA_EXAMPLES = Path("/usr/share/doc/gemma/example")


def pytest_addoption(parser):
    parser.addoption("--data", help="the folder with the eur and halle filesets")
    parser.addoption(
        "--write-docs", action="store_true", help="rewrite docs/validation.md's tables"
    )


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if not folder or not (Path(folder) / "eur.bed").exists():
        pytest.exit("Give the folder with eur and halle: make validate DATA=FOLDER", 2)
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def studies(data):
    """The Inputs of a fileset's table, given the trait."""
    kg20 = ROOT / "testdata"
    known = {
        "kg20": (kg20 / "kg20", kg20 / "kg20.pheno.tsv", "age,sex,site", ()),
        "eur": (data / "eur", data / "eur.pheno.txt", "QCOV1,QCOV2,CAT_COV", ()),
        "halle": (data / "halle", data / "halle.pheno.tsv", "sex,activity", "agecategory"),
    }

    def inputs(name, trait, covariates=True, **more):
        bfile, table, names, factors = known[name]
        if covariates:
            more |= {"covar": table, "covar_name": names, "covar_categorical": factors}
        family = "poisson" if trait == "count" else "auto"
        return fwerapprox.Inputs(bfile=bfile, pheno=table, pheno_name=trait, family=family, **more)

    return inputs


@pytest.fixture(scope="session")
def gemma_example(tmp_path_factory):
    """A fileset of Debian's gemma-doc, unpacked."""
    folder = tmp_path_factory.mktemp("gemma")

    def unpack(name):
        for end in ("bed", "bim", "fam"):
            with gzip.open(GEMMA_EXAMPLES / f"{name}.{end}.gz") as packed:
                (folder / f"{name}.{end}").write_bytes(packed.read())
        return folder / name

    return unpack


@pytest.fixture
def peer(tmp_path):
    """Run a program in the test's folder, and return what it printed."""

    def call(*command, check=True, **options):
        if shutil.which(str(command[0])) is None:
            pytest.fail(f"{command[0]} is not installed. docs/validation.md lists the peers.")
        options = {"cwd": tmp_path, "capture_output": True, "text": True} | options
        done = subprocess.run(list(map(str, command)), **options)
        assert done.returncode == 0 or not check, done.stdout[-2000:] + done.stderr[-2000:]
        return done

    return call


@pytest.fixture
def publish(request):
    """Print a table, and with --write-docs put it in its place in docs/validation.md."""
    return Page("validation.md", request.config.getoption("--write-docs")).publish
