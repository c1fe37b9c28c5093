"""From a variant's genotype counts to its frequency, its fate and its coded values."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.options import Settings
from fwerapprox.scan.packed import MISSING, count_codes, gather_samples, packed_rows, sample_runs

STATUSES = (
    "ok",
    "monomorphic",
    "all_missing",
    "no_variance",
    "collinear",
    "failed_geno",
    "failed_maf",
    "failed_mac",
    "negative_position",
    "no_p_value",
)
STATUS = {name: code for code, name in enumerate(STATUSES)}
OK = STATUS["ok"]

_CODINGS = {"additive": (2, 0, 1, 0), "dominant": (1, 0, 1, 0), "recessive": (1, 0, 0, 0)}
_MEAN_STEPS = 2.0**22  # With the mean on this grid, centred genotypes are exact in float32.
_ROUNDING = 1e-12  # so that a frequency of exactly --maf passes


@dataclass(frozen=True)
class Coded:
    counts: NDArray  # [variant, code]
    values: NDArray  # [variant, code], centred; missing is the mean, 0
    frequency: NDArray
    n_called: NDArray
    status: NDArray


def code_variants(
    packed: NDArray,
    n_samples: int,
    settings: Settings,
    ploidy: tuple[NDArray, NDArray] | None = None,
) -> Coded:
    counts = np.empty((len(packed), 4), np.int64)
    count_codes(packed, n_samples, counts)
    n_called = n_samples - counts[:, MISSING]
    divisor = np.maximum(n_called, 1)
    copies = 2 * counts[:, 0] + counts[:, 2]
    minor = np.minimum(copies, 2 * n_called - copies)

    coding = np.array(_CODINGS[settings.model])
    sums = counts @ coding
    mean = np.rint(sums / divisor * _MEAN_STEPS) / _MEAN_STEPS
    values = (coding - mean[:, None]).astype(np.float32)
    values[:, MISSING] = 0

    by_sex, alleles = counts[:, None], np.full((1, 1), 2)
    if ploidy is not None:
        males, alleles = ploidy
        own, of_males = (
            packed_rows("males", len(packed), int(males.sum()) + 4),
            np.zeros_like(counts),
        )
        if males.any():
            gather_samples(packed, sample_runs(np.flatnonzero(males)), own)
            count_codes(own, int(males.sum()), of_males)
        by_sex = np.stack([of_males, counts - of_males], axis=1)
    expected, absent = (
        ((alleles > 0) * each).sum(1) for each in (by_sex.sum(2), by_sex[..., MISSING])
    )
    seen = (alleles * (by_sex.sum(2) - by_sex[..., MISSING])).sum(1)
    counted = (alleles * (by_sex[..., 0] + by_sex[..., 2] / 2)).sum(1)
    rarer = np.minimum(counted, seen - counted)
    faults = {
        "failed_geno": absent > (settings.geno + _ROUNDING) * expected,
        "all_missing": n_called == 0,
        "failed_maf": (rarer < (settings.maf - _ROUNDING) * seen)
        | (rarer > (settings.max_maf + _ROUNDING) * seen),
        "failed_mac": rarer < settings.mac,
        "monomorphic": minor == 0,
        "no_variance": (counts @ coding**2) * n_called == sums**2,
    }
    status = np.zeros(len(packed), np.int8)
    for name, found in reversed(faults.items()):
        status[found] = STATUS[name]
    frequency = np.where(n_called > 0, copies / (2 * divisor), np.nan)
    return Coded(counts, values, frequency, n_called, status)
