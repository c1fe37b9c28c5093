"""Which variant of the genotypes each row of a results file is about."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError, UsageError
from fwerapprox.inputs.chromosomes import expand_chromosomes, rows_by_chromosome
from fwerapprox.inputs.fileset import VARIANT_COLUMNS
from fwerapprox.inputs.ids import places, repeated
from fwerapprox.inputs.study import Study
from fwerapprox.inputs.sumstats import Sumstats
from fwerapprox.inputs.values import flags
from fwerapprox.inputs.variants import lists_leave_out
from fwerapprox.journal import Journal
from fwerapprox.options import Inputs

_LEAST_MATCHED = 0.5
_PLINK_NUMBERS = {"x": "23", "y": "24", "xy": "25", "mt": "26", "m": "26"}
_NO_ID = pa.array(["", ".", "NA", "#NA"])
Key = tuple[str, ...]


@dataclass(frozen=True)
class Matches:
    """For each row of the results file."""

    rows: NDArray  # among the study's variants, or −1
    signs: NDArray  # −1 where its effect allele is the .bim's other allele, NaN if it is neither
    selected: NDArray  # False if --chr, --extract or --exclude leaves it out


def match_sumstats(
    sumstats: Sumstats, study: Study, inputs: Inputs, how: str, journal: Journal
) -> Matches:
    results, variants = sumstats.table.select(VARIANT_COLUMNS), study.variants
    by_position = {"chrom", "pos"} <= sumstats.has
    if (how == "position" and not by_position) or (how == "id" and "id" not in sumstats.has):
        raise UsageError(f"--match {how} needs columns that {sumstats.path} lacks.")
    how = ("position" if by_position else "id") if how == "auto" else how
    ours = rows_by_chromosome(variants["chrom"])
    theirs = rows_by_chromosome(results["chrom"])
    aliases = {key: _alias(key, set(ours), sumstats.format) for key in theirs}

    rows = np.full(len(results), -1)
    if how == "id":
        keys = [*_with_alleles(("id",), sumstats.has), (("id",), ("id",))]
        rows = _pair_up(_texts(results), _texts(variants), keys, need_id=True)
    else:
        keys = [*_with_alleles(("pos", "id"), sumstats.has), *_with_alleles(("pos",), sumstats.has)]
        for key, (_, own) in theirs.items():
            if aliases[key] in ours:
                among = ours[aliases[key]][1]
                found = _pair_up(_texts(results, own), _texts(variants, among), keys)
                rows[own] = np.where(found >= 0, among[found], -1)
        _, first = np.unique(rows, return_index=True)  # X and 23 of one file may claim one variant.
        rows[np.setdiff1d(np.arange(len(rows)), first, assume_unique=True)] = -1

    selected = _selected(results, rows, study, inputs, theirs, aliases)
    _require_most_matched(sumstats, variants, rows[selected], how)
    journal.note(
        f"{np.sum(rows[selected] >= 0):,} of {selected.sum():,} results match a variant of the "
        f"genotypes, by {'ID' if how == 'id' else 'position and alleles'}."
    )
    return Matches(rows, _signs(results, variants, rows), selected)


def _alias(key: str, known: set[str], format_name: str) -> str:
    """X is 23 and the reverse, but only where the genotypes have no chromosome of that name."""
    if format_name == "GWAS-SSF" and key == "25" and not any(k in known for k in ("27", "28")):
        return next((name for name in ("mt", "m", "26") if name in known), key)
    number = _PLINK_NUMBERS.get(key, key)
    spellings = [key, number, *(name for name, own in _PLINK_NUMBERS.items() if own == number)]
    return next((name for name in spellings if name in known), key)


def _with_alleles(start: Key, has: frozenset[str]) -> Iterator[tuple[Key, Key]]:
    """The results' columns and the .bim's that must agree, with the alleles in either order."""
    count = ("effect" in has) + ({"effect", "other"} <= has)
    alleles = ("effect_allele", "other_allele")
    yield start + alleles[:count], start + alleles[:count]
    if count:
        yield start + alleles[:count], start + alleles[::-1][:count]


def _texts(table: pa.Table, rows: NDArray | None = None) -> dict[str, pa.Array]:
    if rows is not None:
        table = table.slice(rows[0], rows[-1] + 1 - rows[0]).take(rows - rows[0])
    texts = {name: table[name].combine_chunks().cast(pa.string()) for name in VARIANT_COLUMNS[1:]}
    return texts | {name: pc.ascii_upper(texts[name]) for name in VARIANT_COLUMNS[3:]}


def _pair_up(
    results: dict[str, pa.Array],
    variants: dict[str, pa.Array],
    keys: list[tuple[Key, Key]],
    need_id: bool = False,
) -> NDArray:
    """Try each key on what is left. Nothing is paired twice, and no ambiguous variant is paired."""
    rows, free = np.full(len(results["id"]), -1), np.ones(len(variants["id"]), bool)
    if need_id:
        free &= ~flags(pc.is_in(variants["id"], _NO_ID))
    for theirs, ours in keys:
        seeking, offered = np.flatnonzero(rows < 0), np.flatnonzero(free)
        if len(seeking) == 0 or len(offered) == 0:
            break
        wanted = pc.binary_join_element_wise(*(results[c].take(seeking) for c in theirs), "\t")
        there = pc.binary_join_element_wise(*(variants[c].take(offered) for c in ours), "\t")
        claims = places(there, wanted)
        paired = (claims >= 0) & ~repeated(there)
        rows[seeking[claims[paired]]], free[offered[paired]] = offered[paired], False
    return rows


def _selected(
    results: pa.Table,
    rows: NDArray,
    study: Study,
    inputs: Inputs,
    chromosomes: dict[str, tuple[str, NDArray]],
    aliases: dict[str, str],
) -> NDArray:
    """A matched result shares its variant's fate. Others are judged by their own name and place."""
    alone = np.ones(len(rows), bool)
    for left_out in lists_leave_out(results["id"], inputs, Journal()).values():
        alone &= ~left_out
    if wanted := set(expand_chromosomes(inputs.chr)):
        for key, (_, own) in chromosomes.items():
            alone[own] &= bool({key, aliases[key]} & wanted) or key == ""
    chosen = np.zeros(len(study.variants), bool)
    for each in study.chromosomes:
        chosen[each.rows] = chosen[each.unplaced] = True
    return np.where(rows >= 0, chosen[rows], alone)


def _require_most_matched(sumstats: Sumstats, variants: pa.Table, rows: NDArray, how: str) -> None:
    matched = int(np.sum(rows >= 0))
    if matched and matched >= _LEAST_MATCHED * len(rows):
        return
    examples = [
        "{chrom}:{pos} {id} {effect_allele}/{other_allele}".format(
            **table.slice(0, 1).to_pylist()[0]
        )
        for table in (sumstats.table, variants)
    ]
    raise DataError(
        f"Only {matched:,} of the {len(rows):,} variants of {sumstats.path} match the genotypes by "
        f"{how}. Are they on a different genome build? The results start with {examples[0]} and "
        f"the .bim with {examples[1]}. Lift one over, try --match "
        f"{'position' if how == 'id' else 'id'}, or give a --bfile for every chromosome."
    )


def _signs(results: pa.Table, variants: pa.Table, rows: NDArray) -> NDArray:
    effect = pc.ascii_upper(results["effect_allele"])
    same, swapped = (
        pc.equal(effect, pc.ascii_upper(variants[name].take(np.maximum(rows, 0)))).to_numpy()
        for name in VARIANT_COLUMNS[3:]
    )
    return np.select([same | (rows < 0), swapped], [1, -1], np.nan).astype(np.float32)
