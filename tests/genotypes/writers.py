"""A toy study in each format, written with plain text or the format's own library."""

import gzip
from pathlib import Path

import numpy as np
import pgenlib
from bgen import BgenWriter

from fwerapprox.genotypes.formats.vcf import _BGZF_END, _bgzip
from tests.toy import write_rows

VCF_HEAD = """##fileformat=VCFv4.2
##FORMAT=<ID=GT,Number=1,Type=String,Description="call">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="dosage">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"""


def is_whole(toy):
    return bool(np.all(np.nan_to_num(toy.g) % 1 == 0))


def vcf_text(ids, sites):
    """Each site is (chrom, pos, id, ref, alt, format, cells)."""
    lines = ("\t".join(map(str, [*s[:5], ".", ".", ".", s[5], *s[6]])) + "\n" for s in sites)
    return VCF_HEAD + "\t".join(ids) + "\n" + "".join(lines)


def vcf(toy, prefix, pack=lambda text: _bgzip(text) + _BGZF_END):
    calls = {"0": "0/0", "1": "1|0", "2": "1/1", "nan": "./."}
    field, spelt = ("GT", calls) if is_whole(toy) else ("DS", {"nan": "."})
    sites = (
        (v[0], v[3], v[1], v[5], v[4], field, [spelt.get(f"{x:g}", f"{x:g}") for x in g])
        for v, g in zip(toy.bim, toy.g.T, strict=True)
    )
    Path(f"{prefix}.vcf").write_bytes(pack(vcf_text(toy.ids, sites).encode()))
    return {"vcf": f"{prefix}.vcf"}


def pgen(toy, prefix):
    n, m = toy.g.shape
    g = np.ascontiguousarray(np.nan_to_num(toy.g.T, nan=-9))
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), n, m, dosage_present=not is_whole(toy)) as w:
        w.append_biallelic_batch(g.astype("i1")) if is_whole(toy) else w.append_dosages_batch(g)
    sites = ([v[0], v[3], v[1], v[5], v[4]] for v in toy.bim)
    write_rows(f"{prefix}.pvar", [["##x"], ["#CHROM", "POS", "ID", "REF", "ALT"], *sites])
    write_rows(f"{prefix}.psam", [["#IID", "SEX"], *([name, "NA"] for name in toy.ids)])
    return {"pfile": prefix}


def bgen(toy, prefix, **options):
    with BgenWriter(f"{prefix}.bgen", len(toy.ids), samples=toy.ids, **options) as writer:
        for v, g in zip(toy.bim, toy.g.T, strict=True):
            chances = np.maximum(1 - np.abs(g[:, None] - [2, 1, 0]), 0)
            writer.add_variant(v[1], v[1], str(v[0]), v[3], v[4:], chances, bit_depth=16)
    Path(f"{prefix}.bgen.bgi").unlink(missing_ok=True)
    return {"bgen": f"{prefix}.bgen"}


def bgen_with_sample(toy, prefix):
    rows = [["ID_1", "ID_2", "missing"], [0, 0, 0], *([name, name, 0] for name in toy.ids)]
    sample = write_rows(f"{prefix}.sample", rows, " ")
    return bgen(toy, prefix, compression="zlib", layout=1) | {"sample": sample}


def hapmap(toy, prefix, spelt=("GG", "AG", "AA", "NN")):
    head = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
    rows = (
        [v[1], "G/A", v[0], v[3], "+", *["NA"] * 6, *np.take(spelt, g.astype(int))]
        for v, g in zip(toy.bim, np.nan_to_num(toy.g.T, nan=3), strict=True)
    )
    return {"hapmap": write_rows(f"{prefix}.hmp.txt", [head.split() + toy.ids, *rows])}


WITH_DOSAGES = {
    "pgen": pgen,
    "bgen": bgen,
    "bgen 1.1": bgen_with_sample,
    "vcf": lambda toy, prefix: vcf(toy, prefix, bytes),
    "bgzipped vcf": vcf,
}
WRITERS = WITH_DOSAGES | {
    "gzipped vcf": lambda toy, prefix: vcf(toy, prefix, gzip.compress),
    "hapmap": hapmap,
    "iupac hapmap": lambda toy, prefix: hapmap(toy, prefix, ["G", "R", "A", "N"]),
}


def blurred(toy, seed=0):
    """The toy with dosages of three decimals, some variants left whole and some poorly imputed."""
    rng, toy = np.random.default_rng(seed), toy.subset()
    shrink = rng.choice([0, 0.1, 0.9], len(toy.bim))
    toy.g += shrink * (rng.uniform(0, 0.6, toy.g.shape) - toy.g)
    toy.g = toy.g.round(3)
    return toy
