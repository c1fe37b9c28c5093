"""Where genotypes come from. Another file format needs only another GenotypeSource."""

import os
from typing import Protocol

import numpy as np
from numba import types
from numpy.typing import NDArray

from fwerapprox.compiled.jit import Bytes2, Ints1, kernel
from fwerapprox.errors import DataError
from fwerapprox.inputs import BED_HEADER, Study
from fwerapprox.scan.packed import gather_samples, pack, packed_rows, sample_runs
from fwerapprox.scan.ploidy import Ploidy

_READ_BYTES = 1 << 22
_FLIPPED = np.array(
    [sum((3, 1, 2, 0)[byte >> k & 3] << k for k in (0, 2, 4, 6)) for byte in range(256)], np.uint8
)
_pread = types.ExternalFunction(
    "pread", types.intp(types.int32, types.uintp, types.uintp, types.int64)
)


class GenotypeSource(Protocol):
    ploidy: Ploidy

    @property
    def sample_order(self) -> NDArray:
        """The study's number for each sample of a packed row."""

    def read(self, rows: NDArray) -> NDArray:
        """The packed genotypes of these variants, valid until this thread's next read."""


class BedSource:
    """PLINK filesets. Samples keep the first file's order, so that it is read without shuffling."""

    def __init__(self, study: Study) -> None:
        filesets, self._flipped = study.filesets, study.flipped
        self.sample_order = np.argsort(filesets[0].sample_rows)
        self.ploidy = Ploidy.of_study(study, self.sample_order)
        self._filesets = filesets
        self._firsts = np.array([fileset.first_variant for fileset in filesets])
        self._runs: dict[int, NDArray | None] = {}

    def read(self, rows: NDArray) -> NDArray:
        out = packed_rows("genotypes", len(rows), len(self.sample_order))
        files = np.searchsorted(self._firsts, rows, side="right") - 1
        starts = np.flatnonzero(np.diff(files, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            number = int(files[start])
            fileset = self._filesets[number]
            read = self._read_packed if fileset.variant_major else self._read_general
            try:
                read(number, rows[start:end] - fileset.first_variant, out[start:end])
            except OSError as error:
                raise DataError(f"Cannot read {fileset.bed}: {error.strerror or error}.") from error
        if self._flipped is not None and (flips := self._flipped[rows]).any():
            out[flips] = _FLIPPED[out[flips]]
        return out

    def _read_general(self, number: int, rows: NDArray, out: NDArray) -> None:
        from bed_reader import open_bed

        fileset = self._filesets[number]
        samples = fileset.sample_rows[self.sample_order]
        counts = {"iid_count": fileset.n_samples, "sid_count": fileset.n_variants}
        with open_bed(fileset.bed, count_A1=True, num_threads=1, **counts) as bed:
            step = max(1, _READ_BYTES // len(samples))
            for at in range(0, len(rows), step):
                dosages = bed.read((samples, rows[at : at + step]), dtype="int8")
                pack(dosages.T, out[at : at + step])

    def _read_packed(self, number: int, rows: NDArray, out: NDArray) -> None:
        fileset = self._filesets[number]
        if number not in self._runs:
            samples = fileset.sample_rows[self.sample_order]
            as_stored = np.array_equal(samples, np.arange(fileset.n_samples))
            self._runs[number] = None if as_stored else sample_runs(samples)
        runs = self._runs[number]
        step = len(rows) if runs is None else max(1, 4 * _READ_BYTES // fileset.n_samples)
        descriptor = os.open(fileset.bed, os.O_RDONLY)
        try:
            for at in range(0, len(rows), step):
                some = rows[at : at + step]
                stored = out if runs is None else packed_rows("file", len(some), fileset.n_samples)
                if not _read_rows(descriptor, some, stored):
                    raise OSError("the device failed, or the file was cut short during the run")
                if runs is not None:
                    gather_samples(stored, runs, out[at : at + step])
        finally:
            os.close(descriptor)


@kernel
def _read_rows(descriptor: int, rows: Ints1, out: Bytes2) -> bool:
    """Read, not map: mapped pages would count against the job's memory."""
    size, start = out.shape[1], 0
    while start < len(rows):
        end = start + 1
        while end < len(rows) and rows[end] == rows[end - 1] + 1:
            end += 1
        done, wanted, faults = 0, (end - start) * size, 0
        while done < wanted:
            address = np.uintp(np.intp(out.ctypes.data) + start * size + done)
            place = BED_HEADER + rows[start] * size + done
            got = _pread(np.int32(descriptor), address, np.uintp(wanted - done), place)
            faults += got <= 0  # A signal can interrupt a read on a network file system.
            if faults > 3:
                return False
            done += max(got, 0)
        start = end
    return True
