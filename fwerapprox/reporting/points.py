"""A table of any length, thinned to what a picture can show."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError
from fwerapprox.inputs.chromosomes import chromosome_key, chromosome_sort_key
from fwerapprox.options import PathLike
from fwerapprox.results.result import Result
from fwerapprox.results.table import open_table

LOCUS_GAP = 250_000  # Hits closer than this to each other are one locus.
R_BINS = 20
_LEAST_LOCI = 10
SUGGESTIVE = 1 - np.exp(-1)  # the p_fwer at which one false peak is expected in a scan
_STRONGEST = 5000  # variants that are never thinned
_BASES_A_CELL = 1 << 12
_MOST_CELLS = 400_000
_Y_STEP = 0.04
_SHOWN = ["chrom", "pos", "id", "effect_allele", "beta", "p", "neg_log10_p", "p_fwer"]


@dataclass(frozen=True)
class Locus:
    lead: dict[str, Any]  # its row, and as "number" its chromosome's place in the plot
    start: int
    end: int
    n_significant: int


@dataclass(frozen=True)
class Points:
    chromosomes: list[str]  # in the order to draw them
    chromosome: NDArray  # the Manhattan plot's points
    position: NDArray
    height: NDArray
    expected: NDArray  # the QQ plot's points
    observed: NDArray
    neighbours: NDArray  # [chromosome, bin of |r|]
    loci: list[Locus]


def gather_points(out: PathLike, result: Result) -> Points:
    numbers: dict[str, int] = {}
    names: list[str] = []
    heights, cells, hits = [], _Cells(), []
    neighbours, strongest = np.zeros(0, np.int64), None
    with open_table(out) as (file, own):
        if own != result:
            raise DataError(f"{out}.json and {out}.parquet come from different jobs. Run it again.")
        for group in range(file.num_row_groups):
            rows = file.read_row_group(group, [*_SHOWN, "r_prev"], use_threads=False)
            rows = rows.filter(pc.is_valid(rows["p"])) if rows["p"].null_count else rows
            spelt = rows["chrom"].combine_chunks().fill_null("?").dictionary_encode()
            for name in spelt.dictionary.to_pylist():
                if numbers.setdefault(chromosome_key(name), len(names)) == len(names):
                    names.append(name)
            of = [numbers[chromosome_key(name)] for name in spelt.dictionary.to_pylist()]
            number = np.array(of, np.int64)[spelt.indices.to_numpy()]
            position, height = rows["pos"].fill_null(0).to_numpy(), rows["neg_log10_p"].to_numpy()
            heights.append(height.astype(np.float32))
            cells.add(number, position, height)
            r = np.abs(rows["r_prev"].to_numpy())
            known = ~np.isnan(r)
            bins = number[known] * R_BINS + np.minimum(r[known] * R_BINS, R_BINS - 1).astype(int)
            neighbours = np.pad(neighbours, (0, len(names) * R_BINS - len(neighbours)))
            neighbours += np.bincount(bins, minlength=len(neighbours))
            rows = rows.select(_SHOWN).append_column("number", pa.array(number))
            significant = rows["p"].to_numpy() <= result.alpha_loc
            hits.append(np.stack([number, position])[:, significant])
            strongest = _strongest(rows, strongest)
    assert strongest is not None
    order = sorted(range(len(names)), key=lambda k: chromosome_sort_key(names[k]))
    top = [strongest[name].fill_null(0).to_numpy() for name in ("number", "pos", "neg_log10_p")]
    number, position, height = map(np.concatenate, zip(cells.points(), top, strict=True))
    place, loci = np.argsort(order), _loci(strongest, np.hstack(hits))
    for locus in loci:
        locus.lead["number"] = place[locus.lead["number"]]
    return Points(
        [names[k] for k in order],
        place[number],
        position,
        height,
        *_quantiles(np.concatenate(heights)),
        neighbours.reshape(-1, R_BINS)[order],
        loci,
    )


class _Cells:
    """One point for each cell of a grid, which gets coarser along the genome as it fills."""

    def __init__(self) -> None:
        self._width = _BASES_A_CELL
        self._held: list[tuple[NDArray, NDArray, NDArray]] = []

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


def _strongest(rows: pa.Table, before: pa.Table | None) -> pa.Table:
    if before is not None:
        if len(before) == _STRONGEST:
            rows = rows.filter(pc.greater(rows["neg_log10_p"], before["neg_log10_p"][-1]))
        rows = pa.concat_tables([before, rows])
    return rows.sort_by([("neg_log10_p", "descending")])[:_STRONGEST]


def _quantiles(heights: NDArray) -> tuple[NDArray, NDArray]:
    """Expected and observed −log10 p, at ranks that are even on the plot."""
    heights.sort()
    ranks = np.unique(np.geomspace(1, len(heights), 3000).round().astype(np.int64))
    return -np.log10((ranks - 0.5) / len(heights)), heights[-ranks]


def _loci(strongest: pa.Table, hits: NDArray) -> list[Locus]:
    """Loci by their lead variants, strongest first. Suggestive ones follow, if there is room."""
    number, position = hits[:, np.lexsort((hits[1], hits[0]))]
    starts = np.flatnonzero(
        (np.diff(number, prepend=-1) != 0) | (np.diff(position, prepend=0) > LOCUS_GAP)
    )
    counts = np.diff(starts, append=len(number))
    number, first, last = number[starts], position[starts], position[starts + counts - 1]
    loci: list[Locus] = []
    taken = np.zeros(len(starts), bool)
    for lead in strongest.to_pylist():
        at = lead["pos"] or 0
        [own] = np.nonzero((number == lead["number"]) & (first <= at) & (at <= last))
        if len(own) and not taken[own[0]]:
            taken[k := own[0]] = True
            loci.append(Locus(lead, int(first[k]), int(last[k]), int(counts[k])))
        elif not len(own) and len(loci) < _LEAST_LOCI and lead["p_fwer"] <= SUGGESTIVE:
            near = (each for each in loci if each.lead["number"] == lead["number"])
            if not any(each.start - LOCUS_GAP <= at <= each.end + LOCUS_GAP for each in near):
                loci.append(Locus(lead, at, at, 0))
    return loci
