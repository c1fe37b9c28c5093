"""The binary p-value against the exact conditional mid-p, by enumeration."""

import numpy as np

import fwerapprox
from tests.reference import exact_mid_p
from validation.simulation import genotypes, trait_maker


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
