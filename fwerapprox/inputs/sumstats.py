"""Another program's association results."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwerapprox.errors import DataError, UsageError
from fwerapprox.inputs.dialect import is_number
from fwerapprox.inputs.table import Column, Table, listed
from fwerapprox.inputs.values import flags, parse, whole_numbers
from fwerapprox.journal import Journal
from fwerapprox.options import SMALLEST_P, PathLike, SumstatsColumns

_LN10 = np.log(10)


@dataclass(frozen=True)
class _Format:
    """`marks` tell the format. Each other field lists the names of one column, best first."""

    name: str
    marks: str
    chrom: str = ""
    pos: str = ""
    id: str = ""
    effect: str = ""
    other: str = ""
    p: str = ""
    neg_log10_p: str = ""
    beta: str = "BETA"
    se: str = "SE"
    odds: str = ""
    test: str = ""
    ref: str = ""
    alt: str = ""


# fmt: off
_FORMATS = (
    _Format("regenie", "GENPOS LOG10P", "CHROM", "GENPOS", "ID", "ALLELE1", "ALLELE0", "", "LOG10P",
            test="TEST"),
    _Format("BOLT-LMM", "SNP BP ALLELE1 ALLELE0", "CHR", "BP", "SNP", "ALLELE1", "ALLELE0",
            "P_BOLT_LMM P_BOLT_LMM_INF P_LINREG"),
    _Format("SAIGE", "Allele2 p.value", "CHR", "POS", "MarkerID SNPID", "Allele2", "Allele1",
            "p.value"),
    _Format("GEMMA", "rs ps allele1", "chr", "ps", "rs", "allele1", "allele0",
            "p_wald p_lrt p_score", "", "beta", "se"),
    _Format("GWAS-SSF", "base_pair_location", "chromosome", "base_pair_location",
            "rsid id variant_id", "effect_allele", "other_allele", "p_value", "neg_log_10_p_value",
            "beta", "standard_error", "odds_ratio"),
    _Format("plink2", "CHROM ID", "CHROM", "POS", "ID", "A1", "OMITTED AX", "P",
            "NEG_LOG10_P LOG10_P", "BETA", "SE LOG(OR)_SE", "OR", "TEST", "REF", "ALT ALT1"),
    _Format("PLINK 1.9", "CHR SNP P", "CHR", "BP", "SNP", "A1", "A2", "P", odds="OR", test="TEST"),
    _Format("custom columns", "", beta="", se=""),
)
# fmt: on
_FLAGS = {
    "chrom": "chr_col",
    "pos": "pos_col",
    "id": "id_col",
    "effect": "effect_allele_col",
    "other": "other_allele_col",
    "p": "p_col",
    "neg_log10_p": "neg_log10_p_col",
}
_TESTS = {
    "additive": ("ADD", "ADD-CONDTL", "TREND"),
    "dominant": ("DOM", "DOM-CONDTL"),
    "recessive": ("REC", "REC-CONDTL"),
}


@dataclass(frozen=True)
class Sumstats:
    """`table` has the columns of a .bim, and beta, se, p and neg_log10_p.

    Text that the file lacks is "", such a position is −1, and such a number is NaN.
    """

    path: PathLike
    format: str
    table: pa.Table
    has: frozenset[str]  # of chrom, pos, id, effect and other


def read_sumstats(
    path: PathLike, columns: SumstatsColumns, model: str, journal: Journal
) -> Sumstats:
    table = Table(path, _find_header)
    if table.names is None:
        raise DataError(f"{path} has no header line, so its columns cannot be told apart.")
    name, roles = _roles(table, columns)
    used = ", ".join(table.names[k] for k in roles.values())
    journal.note(f"{path}: read as {name}, from the columns {used}.")
    batches, zeros = [], 0
    others: Counter[str] = Counter()
    for block in table.stream(list(roles.values())):
        cells = dict(zip(roles, block, strict=True))
        if "test" in cells:
            keep = flags(pc.is_in(pc.ascii_upper(cells["test"].cells), pa.array(_TESTS[model])))
            counts = pc.value_counts(cells["test"].cells.filter(~keep)).to_pylist()
            others.update({each["values"]: each["counts"] for each in counts})
            cells = {
                role: replace(column, cells=column.cells.filter(keep), lines=column.lines[keep])
                for role, column in cells.items()
            }
        p, neg_log10_p, literal_zeros = _p_values(cells)
        zeros += literal_zeros
        batches.append(pa.record_batch(_variants(cells) | {"p": p, "neg_log10_p": neg_log10_p}))
    if not sum(map(len, batches)):
        found = (
            f"rows with TEST {_TESTS[model][0]} (--model {model}), only {listed(sorted(others))}"
        )
        raise DataError(f"{path} has no {found if others else 'rows'}.")
    if others:
        journal.note(f"{path}: {others.total():,} rows left out, of TEST {listed(sorted(others))}.")
    if zeros:
        journal.warn(f"{path} has {zeros:,} p-values of 0. They are read as {SMALLEST_P:.1e}.")
    has = frozenset(roles) | ({"other"} if {"ref", "alt"} <= set(roles) else set())
    return Sumstats(path, name, pa.Table.from_batches(batches), has)


def _find_header(rows: list[list[str]], width: int) -> int | None:
    """The last line of words before the numbers start."""
    header = None
    for k, row in enumerate(rows):
        if abs(len(row) - width) <= 1:
            if not any(map(is_number, row)):
                header = k
            elif header is not None:
                break
    return header


def _roles(table: Table, columns: SumstatsColumns) -> tuple[str, dict[str, int]]:
    names = table.names or []
    # Letter case counts only where it tells two columns apart. R writes #CHROM as X.CHROM.
    plain = [re.sub(r"^(x\.|#)chrom$", "chrom", name.lower()) for name in names]
    places = {name: k for k, name in enumerate(plain) if plain.count(name) == 1}

    def find(name: str) -> int | None:
        return names.index(name) if name in names else places.get(name.lower())

    known = next(each for each in _FORMATS if None not in map(find, each.marks.split()))
    roles = {}
    for role, choices in list(vars(known).items())[2:]:
        if present := [k for k in map(find, choices.split()) if k is not None]:
            roles[role] = present[0]
    if columns.p_col and columns.neg_log10_p_col:
        raise UsageError("Give --p-col or --neg-log10-p-col, not both.")
    if columns.p_col or columns.neg_log10_p_col:
        roles = {role: k for role, k in roles.items() if role not in ("p", "neg_log10_p")}
    for role, field in _FLAGS.items():
        if (name := getattr(columns, field)) is not None:
            roles[role] = table.index(name, "--" + field.replace("_", "-"))
    placed = "id" in roles or {"chrom", "pos"} <= set(roles)
    if not placed or not {"p", "neg_log10_p"} & set(roles):
        raise DataError(
            f"The format of {table.path} is not recognised from its columns: {listed(names)}. "
            "Name the p-value with --p-col or --neg-log10-p-col, and the variant with --id-col or "
            "with --chr-col, --pos-col, --effect-allele-col and --other-allele-col."
        )
    return known.name, roles


def _variants(cells: dict[str, Column]) -> dict[str, object]:
    size = len(next(iter(cells.values())).lines)
    text = {role: column.cells for role, column in cells.items()}
    nothing, effect = pa.repeat("", size), text.get("effect", text.get("alt"))
    if "other" not in text and {"ref", "alt"} <= set(text):
        text["other"] = pc.if_else(pc.equal(effect, text["ref"]), text["alt"], text["ref"])
    numbers = {role: _estimates(cells[role]) for role in ("beta", "se", "odds") if role in cells}
    absent = np.full(size, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        beta = numbers.get("beta", np.log(numbers.get("odds", absent)))
    se = numbers.get("se", absent)
    return {
        "chrom": text.get("chrom", nothing),
        "pos": whole_numbers(cells["pos"], -1) if "pos" in cells else np.full(size, -1),
        "id": text.get("id", nothing),
        "effect_allele": nothing if effect is None else effect,
        "other_allele": text.get("other", nothing),
        "beta": np.where(np.isfinite(beta), beta, np.nan),
        "se": np.where(np.isfinite(se), se, np.nan),
    }


def _estimates(column: Column) -> NDArray:
    """Programs write inf for an odds ratio with an empty cell, but no other word."""
    parsed = parse(column)
    words = pc.ascii_lower(column.cells.take(parsed.words))
    if len(wrong := parsed.words[~flags(pc.match_substring_regex(words, "^[-+]?inf"))]):
        raise column.fault(wrong, "not a number. Write NA for a missing value.")
    return parsed.numbers


def _p_values(cells: dict[str, Column]) -> tuple[NDArray, NDArray, int]:
    """p, −log10 p, and how many p-values were written as 0 with nothing better beside them."""
    size = len(next(iter(cells.values())).lines)
    p, logs = np.full(size, np.nan), np.full(size, np.nan)
    if "neg_log10_p" in cells:
        column = cells["neg_log10_p"]
        logs = parse(column).require_numbers()
        if len(wrong := np.flatnonzero(logs < 0)):
            raise column.fault(wrong, "-log10 p cannot be negative.")
    if "p" in cells:
        column = cells["p"]
        p = parse(column).require_numbers()
        if len(wrong := np.flatnonzero((p < 0) | (p > 1))):
            raise column.fault(wrong, "a p-value lies between 0 and 1. See --neg-log10-p-col.")
        own = np.abs(np.log10(np.maximum(p, SMALLEST_P)))
        for row in np.flatnonzero(p < SMALLEST_P):
            own[row] = _tiny_log(column.cells[int(row)].as_py())
        logs = np.where(np.isnan(own) | (p <= SMALLEST_P) & ~np.isnan(logs), logs, own)
    zeros = np.isnan(logs) & (p == 0)
    logs = np.where(zeros, -np.log10(SMALLEST_P), logs)
    p = np.where(np.isnan(p), np.exp(-_LN10 * np.minimum(logs, 320)), p)
    return np.maximum(p, SMALLEST_P), logs, int(zeros.sum())


def _tiny_log(cell: str) -> float:
    """−log10 of a number too small for a float, from its digits; NaN for a plain 0."""
    mantissa, _, exponent = cell.lower().replace(",", ".").partition("e")
    return -np.log10(float(mantissa)) - float(exponent or 0) if float(mantissa) > 0 else np.nan
