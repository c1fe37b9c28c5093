"""A table with a row for each sample: where its IDs are, and which columns hold data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError
from fwerapprox.inputs import limits
from fwerapprox.inputs.dialect import is_number, without_trailing
from fwerapprox.inputs.ids import NO_FAMILY, SampleIds
from fwerapprox.inputs.table import Column, Table, clip, listed
from fwerapprox.inputs.values import MISSING_WORDS, parse
from fwerapprox.journal import Journal
from fwerapprox.options import PathLike

_OTHER_IDS = {"eid", "feid", "id", "sample", "sampleid", "subjectid", "participantid"}
_NEVER_BY_ORDER = (
    "Rows are never matched by their order. Add a header that names the ID column IID, "
    "or put FID and IID in the first two columns."
)


def _plain(name: str) -> str:
    """R turns #FID into X.FID, and people write Sample_ID or sample id."""
    return "".join(filter(str.isalnum, name.removeprefix("X."))).casefold()


def _find_header(rows: list[list[str]], width: int) -> int | None:
    """The line that names an ID column, or else a line of words above numbers."""
    names = [set(map(_plain, row)) for row in rows]
    fits = [abs(len(row) - width) <= 1 or len(without_trailing(row)) == width for row in rows]
    wordy = [not any(map(is_number, row)) for row in rows]
    for ids in ({"iid"}, _OTHER_IDS):
        found = [k for k in range(len(rows)) if fits[k] and names[k] & ids]
        if found:
            # A title such as "sample data" may stand right above the header.
            return found[found[1:2] == [found[0] + 1] and wordy[found[1]]]
    if misfit := [k for k in range(len(rows)) if "iid" in names[k]]:
        return misfit[0]
    for k in range(len(rows) - 1):
        if fits[k] and wordy[k] and not wordy[k + 1]:
            words = (cell.lower() not in MISSING_WORDS for cell in rows[k])
            pairs = zip(words, rows[k + 1][-len(rows[k]) :], strict=False)
            if any(word and is_number(below) for word, below in list(pairs)[width > 1 :]):
                return k
        if len(rows[k]) == width and not wordy[k]:
            break
    return None


@dataclass(frozen=True)
class Joined:
    """Columns of a table, and the table's row for each sample of the .fam, or −1."""

    rows: NDArray
    columns: dict[int, Column]

    def by_sample(self, values: NDArray) -> NDArray:
        return np.append(values, np.nan)[self.rows]


class SampleTable:
    def __init__(self, path: PathLike, journal: Journal, *, is_list: bool = False) -> None:
        self._table, self._journal = Table(path, _find_header), journal
        self.path, names = self._table.path, self._table.names
        self.has_header = names is not None
        self.is_psam = names is not None and names[0].startswith("#")
        if self._table.title:
            say = journal.note if self.has_header else journal.warn
            say(f"{self.path}: skipped {clip(self._table.title[0])!r} as a title.")
        self._fid: int | None
        if names is not None and not (is_list and self._unnamed_list(names)):
            self._fid, self._iid, self._data = self._named_columns(names)
        elif self._table.width < 3 and not is_list:
            problem = "has no ID column, or no values" if self._table.width else "is empty"
            raise DataError(f"{self.path} {problem}. {_NEVER_BY_ORDER}")
        else:
            first = int(names is not None and not names[0])
            self._fid, self._iid = (
                (first, first + 1) if self._table.width > first + 1 else (None, first)
            )
            self._data = list(range(2, self._table.width))

    def data_columns(self, prefix: str, first_number: int = 1) -> dict[str, int]:
        """Names of the columns that are no IDs. Without a header they are numbered, as in PLINK."""
        if (names := self._table.names) is not None:
            return {names[k]: k for k in self._data}
        return {f"{prefix}{number}": k for number, k in enumerate(self._data, first_number)}

    def read(self, columns: Sequence[int]) -> tuple[SampleIds, list[Column]]:
        id_columns = [self._iid] if self._fid is None else [self._iid, self._fid]
        read = self._table.read([*columns, *id_columns], limits.SAMPLE_ROWS)
        iids, *families = read[len(columns) :]
        if self._table.names and not self._table.names[self._iid]:
            start = parse(iids).numbers[:2].tolist()
            if start in ([0, 1], [1, 2]):
                raise DataError(f"{self.path} has row numbers but no ID column. {_NEVER_BY_ORDER}")
        fids = pa.repeat(NO_FAMILY, len(iids.cells))
        for family in families:
            fids = pc.if_else(pc.equal(family.cells, ""), NO_FAMILY, family.cells)
        return SampleIds(self.path, fids, iids.cells, iids.lines), read[: len(columns)]

    def join(self, samples: SampleIds, columns: dict[int, str]) -> Joined:
        """Read the columns, under these names, and find each of `samples` among the rows."""
        ids, read = self.read(list(columns))
        rows = samples.rows_in(ids, self._journal)
        matched = int(np.sum(rows >= 0))
        if not self.has_header and 2 * matched < min(len(ids), len(samples)):
            self._refuse_values_as_ids(ids)
        ids.require_unique()
        if matched == 0:
            raise DataError(
                f"No sample of {self.path} matches one of {samples.path}. The first has IDs such "
                f"as {ids.examples()}; the second has {samples.examples()}."
                + ("" if self.has_header else " Without a header, columns 1 and 2 are FID and IID.")
            )
        counts = (
            f"{self.path}: {matched:,} of its {len(ids):,} rows match the {len(samples):,} "
            f"samples of {samples.path}"
        )
        if 2 * matched < len(samples):
            self._journal.warn(f"{counts}, which is under half of them.")
        else:
            self._journal.note(f"{counts}.")
        named = zip(columns.items(), read, strict=True)
        return Joined(rows, {k: replace(column, name=name) for (k, name), column in named})

    def _refuse_values_as_ids(self, ids: SampleIds) -> None:
        parsed = parse(Column(ids.iids, ids.lines, "2", self.path))
        fractions = np.any(np.nan_to_num(parsed.numbers, posinf=0, neginf=0) % 1 != 0)
        if len(parsed.words) == 0 and (fractions or len(pc.unique(ids.keys)) < len(ids)):
            raise DataError(
                f"{self.path} seems to have no ID column: it starts with numbers such as "
                f"{ids.examples()}. {_NEVER_BY_ORDER}"
            )

    @staticmethod
    def _unnamed_list(names: list[str]) -> bool:
        """R heads a bare list of samples x, or V1 and V2."""
        return [name for name in names if name][:2] in (["x"], ["V1"], ["V1", "V2"])

    def _named_columns(self, names: list[str]) -> tuple[int | None, int, list[int]]:
        plain = [_plain(name) for name in names]
        iids = [k for k, name in enumerate(plain) if name == "iid"]
        iids = iids or [k for k, name in enumerate(plain) if name in _OTHER_IDS]
        if not iids and not names[0]:
            iids = [0]
            self._journal.note(f"{self.path}: the row names are taken as the sample IDs.")
        if not iids:
            raise DataError(
                f"{self.path} has no ID column among {listed(names)}. {_NEVER_BY_ORDER}"
            )
        if len(iids) > 1:
            raise DataError(
                f"{self.path} has several ID columns: {listed([names[k] for k in iids])}. "
                "Name the one that matches the .fam IID, and no other."
            )
        parents = {"pat", "mat"} if {"pat", "mat"} <= set(plain) else set()
        not_data = {"fid", "iid", "sid"} | _OTHER_IDS | parents
        data = [k for k, name in enumerate(plain) if names[k] and name not in not_data]
        return plain.index("fid") if "fid" in plain else None, iids[0], data
