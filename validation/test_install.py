"""The package as users install it, away from the checkout. Its dependencies are borrowed."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

import fwerapprox
from tests.toy import KG20

ROOT = Path(__file__).parent.parent
RUN = ["run", "--bfile", "kg20", "--pheno", "kg20.pheno.tsv", "--pheno-name", "quant"]
RUN += ["--covar", "kg20.pheno.tsv", "--covar-name", "age,sex,site", "--order", "3"]


@pytest.fixture
def place():
    """A folder with kg20 that any user can enter."""
    with tempfile.TemporaryDirectory() as name:
        for path in KG20.parent.glob("kg20.*"):
            shutil.copy(path, name)
        os.chmod(name, 0o777)
        yield Path(name)


def install(source, place, peer):
    """The command, and an environment in which the new install is the one that is found."""
    peer(sys.executable, "-m", "pip", "install", "--no-deps", "--target", place / "site", source)
    paths = [str(place / "site"), *{sysconfig.get_path(kind) for kind in ("purelib", "platlib")}]
    # -S keeps the development install, which a .pth file adds, off the path.
    command = [sys.executable, "-S", str(place / "site" / "bin" / "fwerapprox")]
    return command, {"PYTHONPATH": os.pathsep.join(paths), "HOME": str(place / "home")}


def wheel(tmp_path, peer):
    peer(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    return next(tmp_path.glob("*.whl"))


def assert_right(out):
    assert fwerapprox.read_result(out).alpha_loc == pytest.approx(7.173247e-6, rel=1e-4)


def test_a_wheel_and_two_first_runs_at_once(place, tmp_path, peer):
    command, env = install(wheel(tmp_path, peer), place, peer)
    first = [subprocess.Popen([*command, *RUN, "--out", out], cwd=place, env=env) for out in "ab"]
    assert [each.wait() for each in first] == [0, 0]
    assert peer(*command, *RUN, "--out", "c", cwd=place, env=env).stderr == ""
    for out in "abc":
        assert_right(place / out)


def test_a_git_url(place, peer):
    command, env = install(f"git+{ROOT.as_uri()}", place, peer)
    peer(*command, *RUN, "--out", "o", cwd=place, env=env)
    assert_right(place / "o")


def test_a_read_only_install_with_an_unwritable_home(place, tmp_path, peer):
    command, env = install(wheel(tmp_path, peer), place, peer)
    (place / "home").mkdir()
    (place / "tmp").mkdir()
    peer("chmod", "-R", "a-w", place / "site", place / "home")
    # Root ignores permissions until it gives up that capability.
    bound = [shutil.which("setpriv"), "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    env |= {"TMPDIR": str(place / "tmp")}
    before = set(place.glob("site/**/*"))
    assert peer(*bound, shutil.which("touch"), place / "home" / "x", check=False).returncode != 0
    assert "Warning" not in peer(*bound, *command, *RUN, "--out", "o", cwd=place, env=env).stderr
    peer(*bound, *command, "report", "o", cwd=place, env=env)
    assert_right(place / "o")
    assert set(place.glob("site/**/*")) == before and not any((place / "home").iterdir())
    assert any(place.glob("tmp/**/*.kernel"))


def test_an_image_compiled_ahead_for_any_processor(place, tmp_path, peer):
    """Its cache is read-only, and no command compiles. Portable kernels give the answers too."""
    command, env = install(wheel(tmp_path, peer), place, peer)
    env |= {"FWERAPPROX_CACHE_DIR": str(place / "cache"), "NUMBA_CPU_NAME": "generic"}
    peer(*command, "compile", env=env)
    peer("chmod", "-R", "a-w", place / "cache")
    bound = [shutil.which("setpriv"), "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    for out, words in {
        "a": RUN,
        "b": RUN[:-2],
        "c": [*RUN[:6], "case", "--mixed", "--gaussian-tail", "permutation"],
        "d": ["maxt", *RUN[1:7], "--permutations", 200],
        "e": ["calibrate", *RUN[1:6], "case", "--replicates", 50],
    }.items():
        said = peer(*bound, *command, *words, "--out", out, cwd=place, env=env).stderr
        assert "Compiling" not in said
    assert_right(place / "a")
    assert fwerapprox.read_result(place / "b").alpha_loc == pytest.approx(1.543e-5, rel=0.015)
