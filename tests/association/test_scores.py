import numpy as np
import pytest
import statsmodels.api as sm

from fwerapprox import DataError, score_test
from tests import reference
from tests.toy import TRAITS, Toy

FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


@pytest.mark.parametrize("family", TRAITS)
def test_z_is_the_glm_score_test(family, toy, tmp_path, analyse):
    y, x = toy.columns[TRAITS[family]], sm.add_constant(toy.covariates)
    null = sm.GLM(y, x, FAMILIES[family]()).fit(tol=1e-12)
    squares = [null.score_test(exog_extra=g[:, None])[0].item() for g in toy.g.T]
    _, table = analyse(toy.write(tmp_path / "t", family), order=1, pvalue="normal")
    np.testing.assert_allclose(np.abs(table["z"]), np.sqrt(squares), atol=1e-5)


@pytest.mark.parametrize("family", TRAITS)
def test_a_matrix_gives_the_references_scores_and_correlations(family):
    toy = Toy.make(missing=0.05)
    y = toy.columns[TRAITS[family]]
    z, a = reference.scores(toy.g, y, toy.covariates, family)
    scores = score_test(toy.g, y, toy.covariates, family=family)
    np.testing.assert_allclose(scores.z, z, atol=1e-6)
    np.testing.assert_allclose(scores.correlations(), a @ a.T, atol=1e-6)
    np.testing.assert_allclose(scores.band(3)[2:, 1], np.diag(a @ a.T, 2), atol=1e-6)


def test_a_gaussian_trait_gets_least_squares(toy, tmp_path, analyse):
    result, table = analyse(toy.write(tmp_path / "t"), order=1)
    designs = (sm.add_constant(np.column_stack([toy.covariates, g])) for g in toy.g.T)
    fits = [sm.OLS(toy.columns["quant"], design).fit() for design in designs]
    assert result.tail == "t"
    for ours, theirs in (("beta", "params"), ("se", "bse"), ("p", "pvalues")):
        np.testing.assert_allclose(table[ours], [getattr(f, theirs)[-1] for f in fits], rtol=2e-6)


def test_variants_without_variance_are_not_tested(toy):
    toy.g[:, 0], toy.g[:, 1], toy.g[:, 2] = 0, 1, np.nan
    scores = score_test(toy.g, toy.columns["quant"], toy.g[:, 3])
    assert np.flatnonzero(~scores.tested).tolist() == [0, 1, 2, 3]
    assert np.isnan(scores.p[:4]).all() and scores.correlations().shape == (56, 56)


@pytest.mark.parametrize(
    ("g", "y", "family", "message"),
    [
        (np.eye(5), np.ones(4), "gaussian", "trait for each row"),
        (np.eye(5), [1, 2, 3, 4, np.nan], "gaussian", "Only genotypes may be missing"),
        (-127 * np.eye(5), np.arange(5), "gaussian", "NaN"),
        (np.eye(5), [1, 2, 1, 2, 1], "binomial", "0 and 1"),
        (np.eye(5), [1, 2, 1, 2, 0.5], "poisson", "whole numbers"),
    ],
)
def test_bad_arrays_are_refused(g, y, family, message):
    with pytest.raises(DataError, match=message):
        score_test(g, y, family=family)
