"""Compiled kernels, kept between runs.

numba's own cache does not serve. It checks only the file that defines a kernel and not the helpers
that it calls, numbers the builds of unlike processors without a lock, cannot be read where it
cannot be written, as in a container, and loads the whole compiler before it reads.
"""

import functools
import hashlib
import os
import pickle
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from fwerapprox.version import __version__

_PACKAGE = Path(__file__).resolve().parent.parent


def load(name: str) -> Any:
    """The build from the first folder that has it whole, or None."""
    for root in _candidates():
        with suppress(Exception):  # A damaged cache costs time, never the run.
            stored = (root / _build_name() / f"{name}.kernel").read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                rtsys.initialize(cpu_target.target_context)
                return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(stored[32:]))
    return None


def has(name: str) -> bool:
    return any(os.path.exists(root / _build_name() / f"{name}.kernel") for root in _candidates())


def save(name: str, build: Any) -> None:
    """It appears whole, however many jobs write it at once."""
    if (folder := cache_folder()) is None:
        return
    aside = folder / f".{secrets.token_hex(6)}"
    try:
        with suppress(Exception):
            data = serialize.dumps(build._reduce())
            aside.write_bytes(hashlib.sha256(data).digest() + data)
            aside.replace(folder / f"{name}.kernel")
    finally:
        with suppress(OSError):
            aside.unlink()


@functools.cache
def cache_folder() -> Path | None:
    """The first writable folder, or None, in which case every run compiles afresh."""
    for root in _candidates():
        with suppress(OSError):
            (folder := root / _build_name()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _candidates() -> Iterator[Path]:
    """A folder that the user names is the only one, unless it cannot be written."""
    named = filter(None, map(os.environ.get, ("FWERAPPROX_CACHE_DIR", "NUMBA_CACHE_DIR")))
    for folder in (Path(each) / "fwerapprox" for each in named):
        yield folder
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return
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


@functools.cache
def _build_name() -> str:
    """A digest of all that a kernel's machine code depends on."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr([sys.version, numba.__version__, __version__, processor]).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"fwerapprox.compiled" in source or path.parent.name == "compiled":
            digest.update(source)
    return digest.hexdigest()[:16]
