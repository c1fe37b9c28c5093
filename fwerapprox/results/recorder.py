"""Turns a scan's tiles into a part file's row groups as they come."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from fwerapprox.association.plain_tails import p_from_log
from fwerapprox.fwer.block import BlockSums
from fwerapprox.genotypes.coding import STATUSES
from fwerapprox.inputs.chromosomes import Chromosome
from fwerapprox.results.header import ChromosomeFacts, Member, Scanned
from fwerapprox.results.part import GROUP_ROWS, PART_SCHEMA, PartWriter
from fwerapprox.results.table import nullable
from fwerapprox.scan.blocks import Block
from fwerapprox.scan.tiles import STATISTICS, VariantRows


def facts_of(chromosome: Chromosome, untested: dict[str, int] | None = None) -> ChromosomeFacts:
    dropped = chromosome.dropped | (untested or {})
    return ChromosomeFacts(chromosome.name, chromosome.key, chromosome.n_read, dropped)


class Recorder:
    """A block that is scanned out of file order is held back, to be written in that order."""

    def __init__(
        self, variants: pa.Table, block: Block, writer: PartWriter, advance: Callable[[int], None]
    ) -> None:
        self._variants, self._block, self._writer, self._advance = variants, block, writer, advance
        self._done, self._failures, self._first_row = 0, 0, 0
        self._groups: list[int] = []
        self._statuses = np.zeros((len(block.chromosomes), len(STATUSES)), np.int64)
        self._shares = np.zeros(len(block.chromosomes))
        self._held: list[VariantRows] = []

    def add(self, tile: VariantRows) -> None:
        members = self._block.members(self._done + np.arange(len(tile.rows)))
        np.add.at(self._statuses, (members, tile.status), 1)
        np.add.at(self._shares, members, np.nan_to_num(tile["share"]))
        self._held.append(tile)
        self._done += len(tile.rows)
        if self._done == len(self._block.rows):
            self._held.append(VariantRows.untested(self._block.unplaced, "negative_position"))
            self._flush()
        elif self._block.in_file_order and len(self._held) * len(tile.rows) >= GROUP_ROWS:
            self._flush()
        self._advance(len(tile.rows))

    def scanned(self, sums: BlockSums) -> Scanned:
        members = []
        own = zip(
            self._block.chromosomes, self._statuses.tolist(), self._shares.tolist(), strict=True
        )
        for chromosome, counts, share in own:
            counts[STATUSES.index("negative_position")] = len(chromosome.unplaced)
            untested = {name: k for name, k in zip(STATUSES[1:], counts[1:], strict=True) if k}
            first_row = int(chromosome.rows.min()) if len(chromosome.rows) else self._first_row
            members.append(Member(facts_of(chromosome, untested), first_row, round(share, 6)))
        return Scanned(members, sums, self._first_row, self._groups, self._failures)

    def _flush(self) -> None:
        held, self._held = VariantRows.join(self._held), []
        self._failures += held.solver_failures
        order = np.argsort(held.rows, kind="stable")
        for at in range(0, len(order), GROUP_ROWS):
            some = order[at : at + GROUP_ROWS]
            if not self._groups:
                self._first_row = int(held.rows[some[0]])
            rows = VariantRows(held.rows[some], held.status[some], held.statistics[:, some])
            self._groups.append(self._writer.add(_table(self._variants, rows)))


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
