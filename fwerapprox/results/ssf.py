"""OUT.tsv.gz: the tested variants in the GWAS Catalog's GWAS-SSF columns."""

import gzip
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from fwerapprox.inputs import chromosome_key
from fwerapprox.options import SMALLEST_P

_COLUMNS = {
    "chromosome": "chrom",
    "base_pair_location": "pos",
    "effect_allele": "effect_allele",
    "other_allele": "other_allele",
    "beta": "beta",
    "standard_error": "se",
    "effect_allele_frequency": "effect_allele_freq",
    "p_value": "p",
    "rsid": "rsid",
    "n": "n_called",
    "neg_log_10_p_value": "neg_log10_p",
    "id": "id",
    "z": "z",
    "p_fwer": "p_fwer",
    "significant": "significant",
}
_NUMBERED = {"x": "23", "y": "24", "mt": "25", "m": "25"}


def also_as_ssf(
    file: BinaryIO, tables: Iterable[pa.Table], chromosomes: list[str]
) -> Iterator[pa.Table]:
    """Pass `tables` on, writing each to `file` on the way."""
    # The format numbers X, Y and MT, which would merge them with some species' autosomes.
    taken = {chromosome_key(name) for name in chromosomes} & set(_NUMBERED.values())
    numbered = {} if taken else _NUMBERED
    with gzip.GzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0) as packed:
        packed.write("\t".join(_COLUMNS).encode() + b"\n")
        for table in tables:
            packed.write(_lines(table.filter(pc.greater_equal(table["p"], SMALLEST_P)), numbered))
            yield table


def _lines(table: pa.Table, numbered: dict[str, str]) -> bytes:
    names = table["chrom"].combine_chunks().dictionary_encode()
    spelt = [_spell(name, numbered) for name in names.dictionary.to_pylist()]
    is_rsid = pc.match_substring_regex(table["id"], "^rs[0-9]+$")
    columns = {name: table[name] for name in table.column_names} | {
        "chrom": pa.array(spelt, pa.string()).take(names.indices),
        "rsid": pc.if_else(is_rsid, table["id"], None),
    }
    cells = [pc.cast(columns[source], pa.string()).fill_null("#NA") for source in _COLUMNS.values()]
    lines = pc.binary_join_element_wise(*cells, "\t").to_pylist()
    return "\n".join([*lines, ""]).encode()


def _spell(name: str, numbered: dict[str, str]) -> str:
    key = chromosome_key(name)
    return key if key.isdigit() else numbered.get(key, name)
