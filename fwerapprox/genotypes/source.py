"""The one way to genotypes: a study's variants as tiles, whatever files they come from."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fwerapprox.genotypes.coding import Coded, code_variants
from fwerapprox.genotypes.dosages import Dosages
from fwerapprox.genotypes.ploidy import Ploidy
from fwerapprox.genotypes.stored import Calls, StoredTile, Subset
from fwerapprox.inputs.study import Study
from fwerapprox.options import Settings


class Source:
    """All tiles hold calls, unless some file has dosages.

    Samples keep the first file's order, so that it is read without shuffling. `sample_order` gives
    the study's number of each.
    """

    def __init__(self, study: Study) -> None:
        self.sample_order, self._stores = study.sample_order, study.stores
        self.n_samples, self._flipped = len(study.sample_ids), study.flipped
        self._firsts = np.cumsum([0] + [len(each.variants) for each in study.stores])
        self._imputed = np.array([each.unit is not None for each in study.stores])
        self._unit = max(each.unit or 0 for each in study.stores)
        self.ploidy = Ploidy.of(study)
        self.subset = None if study.stored is None else Subset(study.stored[1])
        self._n_stored = self.n_samples if study.stored is None else study.stored[0]

    def read(self, rows: NDArray, buffer: str = "genotypes") -> StoredTile:
        """These variants, not yet coded, in this thread's `buffer`."""
        return self.own(self.read_stored(rows, buffer), buffer)

    def own(self, stored: StoredTile, buffer: str = "genotypes") -> StoredTile:
        return stored if self.subset is None else stored.of_samples(self.subset, f"own {buffer}")

    def read_stored(self, rows: NDArray, buffer: str = "genotypes") -> StoredTile:
        """With all samples of the study that this is part of. Its other parts can share that."""
        shape = buffer, len(rows), self._n_stored
        tile = Dosages.empty(*shape, self._unit) if self._unit else Calls.empty(*shape)
        numbers = self._store_numbers(rows)
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            own = replace(tile, codes=tile.codes[start:end], values=tile.values[start:end])
            self._stores[numbers[start]].read(rows[start:end] - self._firsts[numbers[start]], own)
        if self._flipped is not None and (flips := self._flipped[rows]).any():
            tile.flip(flips)
        return tile

    def code(self, rows: NDArray, settings: Settings, stored: StoredTile | None = None) -> Coded:
        tile = self.read(rows) if stored is None else self.own(stored)
        return code_variants(tile, settings, self.ploidy.count(tile, rows), self.imputed(rows))

    def imputed(self, rows: NDArray) -> NDArray:
        return self._imputed[self._store_numbers(rows)]

    def _store_numbers(self, rows: NDArray) -> NDArray:
        return np.searchsorted(self._firsts, rows, side="right") - 1
