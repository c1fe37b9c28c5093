"""`compile`: all kernels ahead of their first use."""

import importlib
import pkgutil
from pathlib import Path

import fwerapprox
from fwerapprox.compiled import cache
from fwerapprox.compiled.jit import build_all
from fwerapprox.errors import DataError

_STAGES = ("genotypes", "association", "fwer", "scan", "resampling")


def compile_kernels() -> Path:
    """Fill the cache of compiled code, and return its folder."""
    for module in pkgutil.walk_packages(fwerapprox.__path__, "fwerapprox."):
        if module.name.split(".")[1] in _STAGES and ".decoders." not in module.name:
            importlib.import_module(module.name)
    folder = cache.cache_folder()
    if folder is None or not all(map(cache.has, build_all())):
        raise DataError("Cannot keep compiled code. Set FWERAPPROX_CACHE_DIR to a writable folder.")
    return folder
