"""Arrays shaped for vector kernels."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fwerapprox.compiled.simd import LANES

_scratch = threading.local()


def round_up(number: int, multiple: int = LANES) -> int:
    return -(-number // multiple) * multiple


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Zeros that start on a cache line: a vector that straddles two lines costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def padded(array: NDArray, length: int, dtype: DTypeLike = np.float64) -> NDArray:
    """An aligned copy whose last axis is filled up to `length` with zeros."""
    out = aligned_zeros((*array.shape[:-1], length), dtype)
    out[..., : array.shape[-1]] = array
    return out


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike, slack: int = 0) -> NDArray:
    """This thread's buffer called `name`. It is valid until the thread next asks for it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = _scratch.__dict__.get(name)
    if buffer is None or len(buffer) < size + slack:
        buffer = _scratch.__dict__[name] = aligned_zeros((size + slack,), np.uint8)
    return buffer[:size].view(dtype).reshape(shape)
