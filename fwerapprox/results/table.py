"""OUT.parquet: a part's rows with their adjusted p-values."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fwerapprox.association.plain_tails import normal_log_p, p_from_log
from fwerapprox.errors import DataError
from fwerapprox.options import PathLike
from fwerapprox.results.outputs import output_path
from fwerapprox.results.part import PART_SCHEMA, REPETITIVE
from fwerapprox.results.result import Result

TABLE_JOBS = ("run", "combine", "adjust", "maxt")
SUMMARY_KEY = b"fwerapprox"
Adjust = Callable[[NDArray], NDArray]

_KEPT = list(PART_SCHEMA)
SCHEMA = pa.schema(
    [
        *_KEPT[1:11],
        ("p_normal", pa.float64()),
        *_KEPT[11:13],
        ("p_fwer", pa.float64()),
        ("significant", pa.bool_()),
        *_KEPT[13:],
    ]
)


def nullable(values: NDArray) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))


def adjusted_p(p: NDArray, result: Result, adjust: Adjust) -> NDArray:
    """Rounding must not let `p ≤ alpha_loc` and `p_fwer ≤ alpha` disagree."""
    adjusted, above = adjust(p), np.nextafter(result.alpha, 1)
    adjusted[np.isnan(p)] = np.nan
    return np.where(
        p <= result.alpha_loc, np.minimum(adjusted, result.alpha), np.maximum(adjusted, above)
    )


def finish_rows(rows: pa.Table, result: Result, adjust: Adjust) -> pa.Table:
    p = rows["p"].to_numpy()
    added = {
        "p_normal": nullable(p_from_log(normal_log_p(rows["z"].to_numpy()))),
        "p_fwer": nullable(adjusted_p(p, result, adjust)),
        "significant": pa.array(p <= result.alpha_loc),
    }
    return pa.table([added[n] if n in added else rows[n] for n in SCHEMA.names], schema=SCHEMA)


def write_table(file: BinaryIO, tables: Iterable[pa.Table], result: Result) -> None:
    schema = SCHEMA.with_metadata({SUMMARY_KEY: result.to_json()})
    # Statistics are noise to a compressor, and would only cost time.
    codecs = {f.name: "none" if f.type == pa.float64() else "snappy" for f in SCHEMA}
    with pq.ParquetWriter(
        file,
        schema,
        compression=codecs,
        use_dictionary=REPETITIVE,
        write_statistics=["chrom", "pos", "p", "p_fwer", "significant"],
        write_page_checksum=True,
    ) as writer:
        for table in tables:
            writer.write_table(table)


@contextmanager
def open_table(out: PathLike) -> Iterator[tuple[pq.ParquetFile, Result]]:
    """OUT.parquet and the result that it carries. Faults in reading become a DataError."""
    path = output_path(out, ".parquet")
    try:
        with path.open("rb") as raw:
            file = pq.ParquetFile(raw, page_checksum_verification=True)
            summary = (file.schema_arrow.metadata or {}).get(SUMMARY_KEY, b"")
            yield file, Result.from_json(summary, str(path))
    except (OSError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or "it is damaged"
        raise DataError(f"Cannot read {path}: {cause}.") from error


def read_table(out: PathLike, columns: list[str] | None = None) -> pa.Table:
    """The rows that a job wrote with `--out out`."""
    with open_table(out) as (file, _):
        return file.read(columns)
