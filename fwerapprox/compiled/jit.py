"""The one place that holds numba's settings.

A `kernel` is called from Python and a `helper` from compiled code. Both release the GIL and follow
IEEE arithmetic: there is no `fastmath`.
"""

import functools
import inspect
import threading
import types
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from fwerapprox.compiled.cache import cache_folder

# A kernel's signature is read from its annotations. The digit is the number of dimensions, and
# every array is C-contiguous.
Bytes1 = Annotated[NDArray[np.uint8], "uint8[::1]"]
Bytes2 = Annotated[NDArray[np.uint8], "uint8[:, ::1]"]
Shorts2 = Annotated[NDArray[np.uint16], "uint16[:, ::1]"]
Codes2 = Annotated[NDArray, "{}[:, ::1]"]  # of any layout: the kernel is compiled for each
Places1 = Annotated[NDArray[np.uint32], "uint32[::1]"]
Words2 = Annotated[NDArray[np.uint64], "uint64[:, ::1]"]
Ints1 = Annotated[NDArray[np.int64], "int64[::1]"]
Ints2 = Annotated[NDArray[np.int64], "int64[:, ::1]"]
Singles1 = Annotated[NDArray[np.float32], "float32[::1]"]
Singles2 = Annotated[NDArray[np.float32], "float32[:, ::1]"]
Singles3 = Annotated[NDArray[np.float32], "float32[:, :, ::1]"]
Singles4 = Annotated[NDArray[np.float32], "float32[:, :, :, ::1]"]
Doubles1 = Annotated[NDArray[np.float64], "float64[::1]"]
Doubles2 = Annotated[NDArray[np.float64], "float64[:, ::1]"]
Doubles3 = Annotated[NDArray[np.float64], "float64[:, :, ::1]"]

_SCALARS = {int: "int64", float: "float64", bool: "boolean"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compiling = threading.Lock()

P = ParamSpec("P")
R = TypeVar("R")


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` into each kernel that calls it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper of inner loops, whose vectors must stay in registers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function`, or load it from the cache, when it is first called.

    Each build has one signature and its own name, so two processes that fill the cache at once
    write the same files.
    """
    hints = [p.annotation for p in inspect.signature(function).parameters.values()]
    open_types = [k for k, hint in enumerate(hints) if hint is Codes2]
    compiled: dict[tuple[str, ...], Callable[..., R]] = {}

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        dtypes = tuple([args[k].dtype.char for k in open_types])  # type: ignore[attr-defined]
        if dtypes not in compiled:
            with _compiling:
                if dtypes not in compiled:
                    compiled[dtypes] = _compile(function, hints, dtypes)
        return compiled[dtypes](*args, **kwargs)

    return call


def _compile(function: Any, hints: list[Any], dtypes: tuple[str, ...]) -> Callable[..., Any]:
    signature = f"({''.join((_SCALARS.get(h) or h.__metadata__[0]) + ',' for h in hints)})"
    names = [np.dtype(each).name for each in dtypes]
    signature, name = signature.format(*names), "_".join([function.__name__, *names])
    function = types.FunctionType(function.__code__, function.__globals__, name)
    function.__qualname__ = name
    folder = cache_folder()
    if folder is not None:
        # numba reads this setting when it wraps a function; the caller's own is put back.
        callers, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:  # A damaged cache or a full disk costs time, never the run.
            for stale in folder.glob(f"*/*.{name}-*"):
                stale.unlink(missing_ok=True)
        finally:
            numba.config.CACHE_DIR = callers
    return numba.njit(signature, **_OPTIONS)(function)
