"""Tested variants as dense float32 blocks, for products with many traits at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.options import Settings
from fwerapprox.scan.coding import Coded, code_variants
from fwerapprox.scan.packed import decode
from fwerapprox.scan.sources import GenotypeSource

BLOCK_CELLS = 1 << 22


def block_size(n_samples: int) -> int:
    return max(16, min(1024, BLOCK_CELLS // n_samples))


@dataclass(frozen=True)
class Block:
    """Valid until this thread reads its next one."""

    coded: Coded
    dense: NDArray  # [variant, padded sample], centred

    @classmethod
    def read(cls, source: GenotypeSource, rows: NDArray, settings: Settings) -> "Block":
        n = len(source.sample_order)
        packed = source.read(rows)
        coded = code_variants(packed, n, settings)
        return cls(coded, decode(packed, np.arange(len(rows)), coded.values, n, "block"))
