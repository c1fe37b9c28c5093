"""Rows of bytes from known places in a file."""

import os
from pathlib import Path

import numpy as np
from numba import types

from fwerapprox.compiled.jit import Bytes2, Ints1, kernel
from fwerapprox.errors import DataError

CUT_SHORT = "the device failed, or the file was cut short during the run"
_pread = types.ExternalFunction(
    "pread", types.intp(types.int32, types.uintp, types.uintp, types.int64)
)


def require_file(path: Path) -> None:
    """Genotype files are opened several times, so a pipe will not do."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise DataError(f"Cannot read {path}: it is no regular file.")
        path.open("rb").close()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


@kernel
def read_rows(descriptor: int, places: Ints1, out: Bytes2) -> bool:
    """Read, not map: mapped pages would count against the job's memory."""
    size, start = out.shape[1], 0
    while start < len(places):
        end = start + 1
        while end < len(places) and places[end] == places[end - 1] + size:
            end += 1
        done, wanted, faults = 0, (end - start) * size, 0
        while done < wanted:
            address = np.uintp(np.intp(out.ctypes.data) + start * size + done)
            got = _pread(
                np.int32(descriptor), address, np.uintp(wanted - done), places[start] + done
            )
            faults += got <= 0  # A signal can interrupt a read on a network file system.
            if faults > 3:
                return False
            done += max(got, 0)
        start = end
    return True
