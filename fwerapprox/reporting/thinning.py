"""Any number of points, in bounded memory, as far as a picture can tell them apart."""

import numpy as np
from numpy.typing import NDArray

_MOST_CELLS = 400_000
_Y_STEP = 0.04
_EXACT = 5000  # heights that are kept as they are
_BIN = 0.001


class Cells:
    """One point for each cell of a grid, which gets coarser along the genome as it fills."""

    def __init__(self, width: int = 1 << 12) -> None:
        self._width = width
        self._held = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]

    def add(self, *points: NDArray) -> None:
        self._held.append(self._thinned(*points))
        if sum(len(each[0]) for each in self._held) > _MOST_CELLS:
            self._width = min(2 * self._width, 1 << 40)
            self._held = [self._thinned(*self.points())]

    def points(self) -> tuple[NDArray, ...]:
        return tuple(map(np.concatenate, zip(*self._held, strict=True)))

    def _thinned(self, *points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        number, position, height = points
        level = np.minimum(height / _Y_STEP, 4095).astype(np.int64)
        cell = number << 44 | (position // self._width & 0xFFFF_FFFF) << 12 | level
        _, first = np.unique(cell, return_index=True)
        return number[first], position[first], height[first]


class Highest(Cells):
    """Of the points at one position, only the highest."""

    def add(self, *points: NDArray) -> None:
        self._held.append(_highest(*points))
        if len(self._held) > 1 and sum(len(each[0]) for each in self._held[1:]) > max(
            _MOST_CELLS, len(self._held[0][0])
        ):
            self._held = [_highest(*super().points())]

    def points(self) -> tuple[NDArray, ...]:
        cells = Cells()
        cells.add(*_highest(*super().points()))
        return cells.points()


def _highest(*points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    number, position, height = points
    _, first, place = np.unique(number << 44 | position, return_index=True, return_inverse=True)
    np.maximum.at(highest := np.zeros(len(first)), place, height)
    return number[first], position[first], highest


class Heights:
    """The distribution of −log10 p: the largest exactly, and all in narrow bins."""

    def __init__(self) -> None:
        self._largest, self._counts = np.empty(0), np.zeros(round(400 / _BIN), np.int64)

    def add(self, heights: NDArray) -> None:
        counts = np.bincount(np.minimum(heights / _BIN, len(self._counts) - 1).astype(int))
        self._counts[: len(counts)] += counts
        bar = self._largest[-1] if len(self._largest) == _EXACT else -1
        self._largest = -np.sort(-np.append(self._largest, heights[heights > bar]))[:_EXACT]

    def quantiles(self) -> tuple[NDArray, NDArray]:
        """Ranks that are even on a QQ plot, and their heights."""
        above = np.cumsum(self._counts[::-1])
        ranks = np.unique(np.geomspace(1, max(above[-1], 1), 3000).round().astype(np.int64))
        ranks = ranks[ranks <= above[-1]]
        heights = (len(above) - np.searchsorted(above, ranks) - 0.5) * _BIN
        heights[ranks <= _EXACT] = self._largest[ranks[ranks <= _EXACT] - 1]
        return ranks, heights
