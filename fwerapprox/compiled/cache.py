"""Where compiled kernels are kept between runs."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numba
from llvmlite import binding

_PACKAGE = Path(__file__).resolve().parent.parent


@functools.cache
def cache_folder() -> Path | None:
    """The first writable folder, or None, in which case every run compiles afresh."""
    name = _build_name()
    for root in _candidates():
        try:
            folder = root / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _candidates() -> Iterator[Path]:
    for variable in ("FWERAPPROX_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable]) / "fwerapprox"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "fwerapprox"
    # The cache holds code, so a folder in the shared temporary directory must be ours alone.
    try:
        shared = Path(tempfile.gettempdir()) / f"fwerapprox-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
    except OSError:
        return
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        yield shared


def _build_name() -> str:
    """A digest of all that a kernel's machine code depends on.

    numba checks only the file that defines a kernel, not the helpers that it calls, and it numbers
    the builds for different processors without a lock. A folder for each build avoids both faults
    on clusters whose unlike nodes share a home.
    """
    target = [sys.version, numba.__version__, binding.get_host_cpu_name()]
    target += [binding.get_host_cpu_features().flatten()]
    target += [str(numba.config.CPU_NAME), str(numba.config.CPU_FEATURES)]
    digest = hashlib.sha256(" ".join(target).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"fwerapprox.compiled" in source or path.parent.name == "compiled":
            digest.update(source)
    return digest.hexdigest()[:16]
