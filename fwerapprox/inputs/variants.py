"""Which variants are selected, and the order in which each chromosome is scanned."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError
from fwerapprox.inputs.chromosomes import (
    UNKNOWN,
    Chromosome,
    expand_chromosomes,
    rows_by_chromosome,
)
from fwerapprox.inputs.table import listed
from fwerapprox.inputs.text import text_blocks
from fwerapprox.journal import Journal
from fwerapprox.options import Inputs, PathLike


def select_variants(
    variants: pa.Table, inputs: Inputs, journal: Journal
) -> tuple[list[Chromosome], list[Chromosome]]:
    """The chromosomes that --chr selects, and the others."""
    left_out = lists_leave_out(variants["id"], inputs, journal)
    wanted = set(expand_chromosomes(inputs.chr))
    chosen: list[Chromosome] = []
    others: list[Chromosome] = []
    disordered = []
    for key, (name, rows) in rows_by_chromosome(variants["chrom"]).items():
        n_read, dropped = len(rows), {}
        split = rows[-1] - rows[0] >= n_read
        positions = variants["pos"].slice(rows[0], rows[-1] + 1 - rows[0])
        positions = (positions.take(rows - rows[0]) if split else positions).to_numpy()
        for reason, mask in left_out.items():
            if (out := mask[rows]).any():
                dropped[reason], rows, positions = int(out.sum()), rows[~out], positions[~out]
        unplaced = rows[positions < 0]
        if len(unplaced):
            rows, positions = rows[positions >= 0], positions[positions >= 0]
        unsorted = key != UNKNOWN and np.any(positions[1:] < positions[:-1])
        rows = rows[np.argsort(positions, kind="stable")] if unsorted else rows
        is_chosen = not wanted or key in wanted
        (chosen if is_chosen else others).append(
            Chromosome(name, key, rows, unplaced, n_read, dropped)
        )
        disordered += [name] * bool(is_chosen and (unsorted or split))

    if not chosen:
        names = listed([each.name for each in others], 40)
        raise DataError(f"--chr selects no variant. The chromosomes are: {names}.")
    if absent := sorted(wanted - {each.key for each in chosen}, key=lambda key: (len(key), key)):
        journal.warn(f"--chr names chromosomes that the genotypes lack: {listed(absent)}.")
    if disordered:
        journal.note(
            f"Chromosome {listed(disordered)} is out of order or split across the .bim. "
            "It is scanned sorted by position."
        )
    if any(each.key == UNKNOWN for each in chosen):
        journal.note("Chromosome 0 (unplaced variants) is tested as one block, in file order.")
    return chosen, others


def lists_leave_out(ids: pa.ChunkedArray, inputs: Inputs, journal: Journal) -> dict[str, NDArray]:
    left_out = {}
    if inputs.extract is not None:
        left_out["extract"] = ~_listed_in(inputs.extract, ids, "--extract", journal)
    if inputs.exclude is not None:
        left_out["exclude"] = _listed_in(inputs.exclude, ids, "--exclude", journal)
    return left_out


def _listed_in(path: PathLike, ids: pa.ChunkedArray, flag: str, journal: Journal) -> NDArray:
    """As in PLINK, every word of the file is an ID. Quotes and commas around IDs are ignored."""
    lists = [pa.array([], pa.string())]
    for block in text_blocks(Path(path)):
        words = pc.utf8_split_whitespace(pa.array([block.decode()])).flatten()
        if any(mark in block for mark in (b'"', b",", b";")):
            lists.append(pc.split_pattern_regex(words, '[",]|;$').flatten())
        lists.append(words)
    found = pc.is_in(ids, pa.concat_arrays(lists)).to_numpy()
    say = journal.note if found.any() or len(lists) == 1 else journal.warn
    say(f"{flag} {path} names {found.sum():,} of the {len(found):,} variants.")
    return found
