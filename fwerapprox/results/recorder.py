"""Turns a scan's tiles into a part file's row groups as they come."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from fwerapprox.association.plain_tails import p_from_log
from fwerapprox.fwer.block import BlockSums
from fwerapprox.inputs import Chromosome, Study
from fwerapprox.results.header import ChromosomeFacts, Scanned
from fwerapprox.results.part import GROUP_ROWS, PART_SCHEMA, PartWriter
from fwerapprox.results.table import nullable
from fwerapprox.scan.coding import STATUSES
from fwerapprox.scan.memory import in_file_order
from fwerapprox.scan.tiles import STATISTICS, VariantRows


def facts_of(chromosome: Chromosome, untested: Counter[str] | None = None) -> ChromosomeFacts:
    dropped = chromosome.dropped | dict(untested or {})
    return ChromosomeFacts(chromosome.name, chromosome.key, chromosome.n_read, dropped)


class Recorder:
    """A chromosome that is scanned out of file order is held back, to be written in that order."""

    def __init__(self, study: Study, writer: PartWriter, advance: Callable[[int], None]) -> None:
        self._study, self._writer, self._advance = study, writer, advance
        self._streams = [in_file_order(chromosome) for chromosome in study.chromosomes]
        self._left = [len(chromosome.rows) for chromosome in study.chromosomes]
        self._groups: list[list[int]] = [[] for _ in study.chromosomes]
        self._untested: list[Counter[str]] = [Counter() for _ in study.chromosomes]
        self._failures = [0] * len(study.chromosomes)
        self._first_rows = [0] * len(study.chromosomes)
        self._held: list[VariantRows] = []

    def add(self, number: int, tile: VariantRows) -> None:
        self._held.append(tile)
        self._left[number] -= len(tile.rows)
        if self._left[number] == 0:
            unplaced = self._study.chromosomes[number].unplaced
            self._held.append(VariantRows.untested(unplaced, "negative_position"))
            self._flush(number)
        elif self._streams[number] and len(self._held) * len(tile.rows) >= GROUP_ROWS:
            self._flush(number)
        self._advance(len(tile.rows))

    def scanned(self, number: int, sums: BlockSums) -> Scanned:
        facts = facts_of(self._study.chromosomes[number], self._untested[number])
        first_row, groups = self._first_rows[number], self._groups[number]
        return Scanned(facts, sums, first_row, groups, self._failures[number])

    def _flush(self, number: int) -> None:
        held, self._held = VariantRows.join(self._held), []
        counts = np.bincount(held.status, minlength=len(STATUSES)).tolist()
        self._untested[number] += Counter(dict(zip(STATUSES[1:], counts[1:], strict=True)))
        self._failures[number] += held.solver_failures
        order = np.argsort(held.rows, kind="stable")
        for at in range(0, len(order), GROUP_ROWS):
            some = order[at : at + GROUP_ROWS]
            if not self._groups[number]:
                self._first_rows[number] = int(held.rows[some[0]])
            rows = VariantRows(held.rows[some], held.status[some], held.statistics[:, some])
            self._groups[number].append(self._writer.add(_table(self._study.variants, rows)))


def _table(variants: pa.Table, results: VariantRows) -> pa.Table:
    rows = results.rows
    # A slice first: `take` on many chunks would join them all.
    described = variants.slice(rows[0], rows[-1] + 1 - rows[0])
    if len(described) != len(rows):
        described = described.take(rows - rows[0])
    numbers = {name: results[name] for name in STATISTICS if name != "log_p"}
    numbers |= {
        "p": p_from_log(results["log_p"]),
        "neg_log10_p": np.abs(results["log_p"]) / np.log(10),
    }
    columns = {name: described[name] for name in described.column_names}
    columns |= {name: nullable(values) for name, values in numbers.items()}
    columns |= {"row": rows, "status": pa.array(STATUSES).take(results.status)}
    return pa.table(columns).select(PART_SCHEMA.names).cast(PART_SCHEMA)
