"""The binary p-value against the exact conditional mid-p, by enumeration."""

import numpy as np
from scipy.special import gammaln

import fwerapprox
from validation.simulation import genotypes, trait_maker


def log_choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def exact_mid_p(g, y):
    """Given the number of cases, their genotype counts are multivariate hypergeometric."""
    (n0, n1, n2), cases = np.bincount(g.astype(int), minlength=3), int(y.sum())
    ones, twos = np.meshgrid(np.arange(n1 + 1), np.arange(n2 + 1))
    possible = (ones + twos <= cases) & (cases - ones - twos <= n0)
    ones, twos = ones[possible], twos[possible]
    log_mass = log_choose(n0, cases - ones - twos) + log_choose(n1, ones) + log_choose(n2, twos)
    mass, centre = np.exp(log_mass - log_choose(len(g), cases)), cases * g.mean()
    excess = np.abs(ones + 2 * twos - centre) - abs(g @ y - centre)
    return mass[excess > 1e-9].sum() + mass[np.abs(excess) <= 1e-9].sum() / 2


def test_the_binary_p_value_is_near_the_exact_mid_p(studies, publish):
    rows, summaries = [], []
    for name, trait in (("kg20", "case"), ("eur", "PHENO")):
        g = genotypes(studies(name, trait).bfile)
        g = g[:, np.all(g == np.rint(g), axis=0)][:, :10_000]
        for kind in ("50% cases", "20% cases", "10% cases", "5% cases"):
            _, draw = trait_maker(kind, np.empty((len(g), 0)))
            rng, ratios = np.random.default_rng(3), []
            for _ in range(10):
                y = draw(rng)
                scores = fwerapprox.score_test(g, y, family="binomial")
                far = np.flatnonzero(np.abs(scores.z) > 3)
                ratios += [scores.p[j] / exact_mid_p(g[:, j], y) for j in far]
            factors = np.exp(np.abs(np.log(ratios)))
            summaries.append((np.median(factors), factors.max()))
            figures = (np.median(ratios), *summaries[-1])
            rows.append([name, kind, len(ratios), *(f"{each:.2f}" for each in figures)])
    head = ["data", "trait", "tests", "median p / mid-p", "median factor", "worst factor"]
    publish("mid-p", head, rows)
    assert np.all(np.max(summaries, axis=0) <= (1.15, 2))
