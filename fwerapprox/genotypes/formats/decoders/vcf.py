"""VCF and BCF from standard input, with cyvcf2."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from cyvcf2 import VCF
from numpy.typing import NDArray

from fwerapprox.errors import DataError
from fwerapprox.genotypes.formats.decoder import Request, Site

_NO_ALLELE = -2  # htslib's filler after a haploid call
_DIPLOID = {f"{prefix}{number}" for prefix in ("", "chr") for number in range(1, 23)}


def sites(request: Request, path: str = "/dev/stdin") -> Iterator[Site]:
    for record in VCF(path, gts012=True, strict_gt=True):
        alts = record.ALT or ["."]
        genotypes = partial(_genotypes, record, len(alts), request)
        yield Site(record.CHROM, record.start + 1, record.ID or ".", record.REF, alts, genotypes)


def _genotypes(record: Any, n_alts: int, request: Request) -> list[NDArray]:
    fields = record.FORMAT
    has_calls, dosages = "GT" in fields, None
    if "DS" in fields and not (has_calls and request.hard_calls):
        dosages = record.format("DS")
    if dosages is not None and dosages.dtype.kind == "i":
        dosages = np.where(dosages < -9, np.nan, dosages).astype(np.float32)
    problem = None
    if dosages is not None and dosages.dtype.kind != "f":
        problem = "its header does not declare DS as a number. Add a ##FORMAT line for it"
    elif dosages is not None and dosages.shape[1] != n_alts:
        dosages, problem = None, None if has_calls else "DS has no value for each ALT allele"
    elif dosages is None and not has_calls:
        problem = f"it has neither GT nor DS, only {', '.join(fields) or 'no genotypes'}"
    ploidy = record.ploidy if has_calls else 2
    if ploidy > 2:
        problem = f"it has polyploid calls (ploidy {ploidy}), which are not supported"
    if problem:
        raise DataError(f"Cannot use {request.path} at {record.CHROM}:{record.POS}: {problem}.")
    if dosages is None:
        return _calls(record, n_alts)[0]
    columns = list(dosages.T)
    if has_calls and (ploidy < 2 or record.CHROM not in _DIPLOID or np.isnan(dosages.sum())):
        calls, haploid = _calls(record, n_alts)
        for column, called in zip(columns, calls, strict=True):
            # Some programs give a haploid dosage from 0 to 1, and others from 0 to 2.
            if haploid.any() and not np.any(column[haploid] > 1.001):
                column[haploid] *= 2
            # plink2 leaves out a dosage that equals the call.
            np.copyto(column, called, where=np.isnan(column) & (called >= 0))
    return columns


def _calls(record: Any, n_alts: int) -> tuple[list[NDArray], NDArray]:
    """Each ALT allele's counts, and who is haploid. Half a call is missing."""
    alleles = record.genotype.array()
    first = alleles[:, 0]
    second = alleles[:, 1] if alleles.shape[1] > 2 else np.full_like(first, _NO_ALLELE)
    haploid = (second == _NO_ALLELE) & (first >= 0)
    second = np.where(haploid, first, second)
    if max(first.max(), second.max()) > n_alts:
        raise ValueError(f"a call at {record.CHROM}:{record.POS} names an allele that it lacks")
    missing = -((first | second) < 0).view(np.int8)
    counts = (
        (first == k).view(np.int8) + (second == k).view(np.int8) for k in range(1, n_alts + 1)
    )
    return [each | missing for each in counts], haploid
