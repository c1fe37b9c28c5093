"""Chromosome names, for any species, and the variants that each chromosome has."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import UsageError
from fwerapprox.options import comma_separated

UNKNOWN = "0"
_LONGEST_RANGE = 100_000


@dataclass(frozen=True)
class Chromosome:
    name: str  # as the .bim first spells it
    key: str
    rows: NDArray  # the selected variants that have a position, in the order of the scan
    unplaced: NDArray  # the selected variants with a negative position
    n_read: int
    dropped: dict[str, int]


def chromosome_key(name: str) -> str:
    """What chr1, Chr01, 1.0 and 1 share. X and 23 differ: 23 is an autosome in cattle."""
    key = re.sub(r"^chr(?:omosome|om)?_?(?=.)", "", name.casefold())
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^(\d+)\.0$", r"\1", key))


def chromosome_sort_key(name: str) -> tuple[object, ...]:
    """Numbered chromosomes in order, then X, Y, XY and MT, then the rest."""
    key, special = chromosome_key(name), ("x", "y", "xy", "m", "mt")
    kind = -1 if key[:1].isdigit() else special.index(key) if key in special else len(special)
    return kind, re.sub(r"\d+", lambda digits: digits[0].zfill(20), key)


def expand_chromosomes(spec: str | int | Sequence[str | int]) -> list[str]:
    """The keys that --chr names, as in 1-4,22,X."""
    keys: list[str] = []
    for item in (word for part in comma_separated(spec) for word in part.split()):
        ends = [chromosome_key(end) for end in item.split("-")]
        if len(ends) == 2 and all(end.isdecimal() and len(end) < 10 for end in ends):
            first, last = map(int, ends)
            if not 0 <= last - first < _LONGEST_RANGE:
                raise UsageError(f"--chr {item} is no range of chromosomes.")
            keys += map(str, range(first, last + 1))
        else:
            keys.append(chromosome_key(item))
    return list(dict.fromkeys(keys))


def rows_by_chromosome(chroms: pa.ChunkedArray) -> dict[str, tuple[str, NDArray]]:
    """For each key, in the order of first appearance: its first spelling and its rows."""
    spellings = pc.unique(chroms)
    numbers: dict[str, int] = {}
    names: dict[str, str] = {}
    for name in spellings.to_pylist():
        names.setdefault(key := chromosome_key(name), name)
        numbers.setdefault(key, len(numbers))
    number_of = np.array([numbers[chromosome_key(n)] for n in spellings.to_pylist()], np.int32)
    codes = number_of[pc.index_in(chroms, spellings).to_numpy()]
    grouped = np.all(codes[1:] >= codes[:-1])
    rows = np.arange(len(codes)) if grouped else np.argsort(codes, kind="stable")
    ends = np.searchsorted(
        codes if grouped else codes[rows], np.arange(len(numbers) + 1, dtype="i4")
    )
    return {key: (names[key], rows[ends[k] : ends[k + 1]]) for key, k in numbers.items()}


def seem_sex_linked(keys: Sequence[str], all_keys: Sequence[str]) -> list[str]:
    """Those of `keys` that are X, Y or MT by name, or by PLINK's numbers if nothing is higher."""
    numbers = [int(key) for key in all_keys if key.isdecimal() and len(key) < 10]
    numbered = ("23", "24", "25", "26") if max(numbers, default=0) <= 26 else ()
    return [key for key in keys if key in ("x", "y", "xy", "m", "mt", *numbered)]
