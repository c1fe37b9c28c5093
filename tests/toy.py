"""Small studies on disk, written with bed-reader and plain text."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from bed_reader import to_bed
from scipy.special import expit
from scipy.stats import binom

import fwerapprox

KG20 = Path(__file__).parent.parent / "testdata" / "kg20"
KG20_TABLE = KG20.with_suffix(".pheno.tsv")
TRAITS = {"gaussian": "quant", "binomial": "case", "poisson": "count"}


def kg20_inputs(family="gaussian"):
    return fwerapprox.Inputs(
        bfile=KG20,
        pheno=KG20_TABLE,
        pheno_name=TRAITS[family],
        family=family,
        covar=KG20_TABLE,
        covar_name="age,sex,site",
    )


def within_binomial_bounds(count, trials, rate):
    """True for all but one in a thousand honest counts."""
    return binom.ppf(0.0005, trials, rate) <= count <= binom.ppf(0.9995, trials, rate)


def linked_genotypes(rng, n, m, rho=0.9, missing=0.0):
    """[sample, variant] counts from two haplotypes that each follow an AR(1) chain."""
    latent = rng.standard_normal((m, 2, n))
    for j in range(1, m):
        latent[j] = rho * latent[j - 1] + np.sqrt(1 - rho**2) * latent[j]
    g = (latent > rng.uniform(-0.8, 0.8, (m, 1, 1))).sum(axis=1).T.astype(float)
    return np.where(rng.random(g.shape) < missing, np.nan, g)


def write_rows(path, rows, separator="\t"):
    Path(path).write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return Path(path)


@dataclass
class Toy:
    """Change any field, then `write` it."""

    g: np.ndarray
    ids: list
    columns: dict
    bim: list

    @classmethod
    def make(cls, n=120, m=60, seed=0, chromosomes=1, **options):
        rng = np.random.default_rng(seed)
        g, age = linked_genotypes(rng, n, m, **options), rng.normal(50, 8, n).round(2)
        effect = (age - 50) / 20
        columns = {
            "quant": (effect + rng.standard_normal(n)).round(5),
            "case": (rng.random(n) < expit(effect - 0.7)).astype(int),
            "count": rng.poisson(np.exp(effect / 2 + 0.5)),
            "age": age,
            "pc": rng.standard_normal(n).round(5),
        }
        bim = [[1 + j * chromosomes // m, f"v{j}", 0, 1000 + 10 * j, "A", "G"] for j in range(m)]
        return cls(g, [f"s{i:06d}" for i in range(n)], columns, bim)

    @property
    def covariates(self):
        return np.column_stack([self.columns["age"], self.columns["pc"]])

    def subset(self, samples=None, variants=None):
        samples = np.arange(len(self.ids))[slice(None) if samples is None else samples]
        variants = np.arange(len(self.bim))[slice(None) if variants is None else variants]
        return Toy(
            self.g[np.ix_(samples, variants)],
            [self.ids[i] for i in samples],
            {name: np.asarray(values)[samples] for name, values in self.columns.items()},
            [list(self.bim[j]) for j in variants],
        )

    def rows(self, *names):
        names = names or list(self.columns)
        cells = zip(self.ids, self.ids, *(self.columns[name] for name in names), strict=True)
        return [["FID", "IID", *names], *([str(cell) for cell in row] for row in cells)]

    def write(self, prefix, family="gaussian", major="SNP", **changes):
        """Write the fileset and PREFIX.tsv. Returns the Inputs of a trait on age and pc."""
        to_bed(f"{prefix}.bed", np.asfortranarray(self.g), major=major)
        write_rows(f"{prefix}.bim", self.bim)
        fam = [[name, name, 0, 0, 1 + i % 2, -9] for i, name in enumerate(self.ids)]
        write_rows(f"{prefix}.fam", fam, " ")
        table = write_rows(f"{prefix}.tsv", self.rows())
        inputs = fwerapprox.Inputs(
            bfile=prefix,
            pheno=table,
            pheno_name=TRAITS[family],
            family="poisson" if family == "poisson" else "auto",
            covar=table,
            covar_name="age,pc",
        )
        return replace(inputs, **changes)


def columns_of(out):
    table = fwerapprox.read_table(out)
    return {name: table[name].to_numpy() for name in table.column_names}


def as_flags(inputs):
    """The command-line flags that say what `inputs` says."""
    flags = []
    for name, value in vars(inputs).items():
        if value != getattr(fwerapprox.Inputs, name):
            for each in value if isinstance(value, list) else [value]:
                flags += [f"--{name.replace('_', '-')}", *([] if each is True else [str(each)])]
    return flags


def families(rng, n_families, m, children=4, rho=0.9):
    """Siblings' genotypes, with a crossover every 100 variants or so, and their relationships."""
    latent = rng.standard_normal((m, n_families, 4))
    for j in range(1, m):
        latent[j] = rho * latent[j - 1] + np.sqrt(1 - rho**2) * latent[j]
    parents = (latent > rng.uniform(0, 2, (m, 1, 1))).astype(np.int8)
    crossings = rng.random((m, n_families, children, 2)) < 0.01
    chosen = (np.cumsum(crossings, axis=0) + rng.integers(2, size=crossings.shape[1:])) % 2 + [0, 2]
    g = np.take_along_axis(parents[:, :, None], chosen, axis=3).sum(axis=3).reshape(m, -1)
    siblings = np.kron(np.eye(n_families), np.ones((children, children)))
    return g.T.astype(float), (siblings + np.eye(len(siblings))) / 2


def write_sparse(prefix, matrix, ids):
    write_rows(f"{prefix}.grm.id", [[each, each] for each in ids])
    entries = zip(*np.nonzero(np.tril(matrix)), strict=True)
    return write_rows(f"{prefix}.grm.sp", [[i, j, matrix[i, j]] for i, j in entries])
