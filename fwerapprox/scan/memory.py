"""What a job will need, so that --memory is kept or refused before the work starts."""

import math
import os
from collections.abc import Iterable
from pathlib import Path

from fwerapprox.errors import UsageError
from fwerapprox.genotypes.sketch import ENTRIES
from fwerapprox.inputs.study import Study
from fwerapprox.journal import Journal
from fwerapprox.options import MAX_ORDER, Order, Resources
from fwerapprox.parallel import allotted_cpus
from fwerapprox.scan.blocks import make_blocks
from fwerapprox.scan.history import History
from fwerapprox.scan.scanner import KEPT_LINKS, most_draws
from fwerapprox.scan.tiles import tile_size

MB = 1 << 20
_PROGRAM = 290 * MB  # Python, the libraries, the compiler and the writers' buffers
_A_THREAD = 24 * MB  # BLAS buffers, pair lists and the variants of a tail
_FRAGILE_ROWS = 8 * MB
_A_DECODER = 130 * MB  # a process with NumPy and a format's library
_A_SAMPLE = 420  # bytes: IDs, the trait, weights, orderings and one slab of draws
_A_VARIANT = 24  # bytes: its row number and p-value
_LINKS_A_VARIANT = 4096  # bytes, at the most


def require_room_to_read(lists: Iterable[Path], resources: Resources) -> None:
    """Lists of variants are held whole. Refuse those whose reading alone would break --memory."""
    needed = 2 * sum(os.path.getsize(path) for path in lists if os.path.isfile(path))
    if needed > max(resources.memory * MB - _PROGRAM, 100 * MB):
        raise UsageError(
            f"--memory {resources.memory} is too small: the list of variants alone needs about "
            f"--memory {math.ceil((needed + _PROGRAM) / MB)}. Or scan one fileset at a time."
        )


def fit_decoders(resources: Resources) -> int:
    """How many processes may decode a file while little else is held."""
    room = (resources.memory * MB - _PROGRAM) // (2 * _A_DECODER)
    return max(1, min(resources.threads or allotted_cpus(), room))


def fit_threads(
    study: Study,
    order: Order,
    resources: Resources,
    journal: Journal,
    extra: int = 0,
    extra_a_thread: int = 0,
) -> int:
    """As many of the threads asked for as --memory has room for."""
    n, rank = len(study.sample_ids), study.covariates.shape[1] + 1
    blocks = make_blocks(study.chromosomes)
    longest = max(len(each.rows) for each in blocks)
    reach = min(MAX_ORDER if order == "auto" else order, max(each.longest for each in blocks))
    remembered = History.capacity(reach, longest)
    draws = most_draws(n, remembered) if reach > 3 else 0
    row_bytes = 2 * n if any(each.unit for each in study.stores) else n // 4
    tile = min(tile_size(n), longest)

    shared = _PROGRAM + extra + study.variants.nbytes + _A_VARIANT * study.variants.num_rows
    shared += n * (_A_SAMPLE + 8 * 7 * rank + 2 * 4 * draws)
    shared += 2 * remembered * (ENTRIES // 4 + 8 * rank + 4 * draws) if reach > 3 else 0
    shared += min(KEPT_LINKS, _LINKS_A_VARIANT * study.variants.num_rows) if reach > 3 else 0
    shared += 200 * max((len(c.rows) for c in blocks if not c.in_file_order), default=0)
    a_thread = _A_THREAD + extra_a_thread + 3 * tile * row_bytes + 24 * n + _FRAGILE_ROWS
    a_thread += 3 * tile * 8 * (rank + draws)

    wanted = resources.threads or allotted_cpus()
    room = (resources.memory * MB - shared) // a_thread
    if room < 1:
        raise UsageError(
            f"--memory {resources.memory} is too small: {n:,} samples, {rank - 1} covariates and "
            f"{study.variants.num_rows:,} variants need --memory "
            f"{math.ceil((shared + a_thread) / MB)} on one thread, and "
            f"{math.ceil(a_thread / MB)} more for each further thread."
        )
    if room < wanted:
        journal.warn(
            f"--memory {resources.memory} has room for {room} of {wanted} threads. "
            f"All would need --memory {math.ceil((shared + wanted * a_thread) / MB)}."
        )
    return min(room, wanted)
