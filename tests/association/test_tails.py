import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, log_ndtr

from fwerapprox import score_test
from fwerapprox.association.design import design_basis
from fwerapprox.association.families import BY_NAME
from fwerapprox.association.glm_tail import GlmModels
from fwerapprox.association.null_model import fit_null_model
from fwerapprox.association.plain_tails import t_log_p
from fwerapprox.compiled.arrays import padded, round_up
from fwerapprox.journal import Journal
from tests import reference
from tests.toy import Toy

NORMAL = stats.norm.ppf((np.arange(120) + 0.5) / 120)


def refitted_r_star(g, y, x, family):
    """Barndorff-Nielsen's two-sided p, from GLM fits with and without the variant."""
    x = np.column_stack([np.ones(len(y)), x])
    full, (mean, weights) = np.column_stack([x, g]), reference.fit_mean(y, x, family)
    link, cumulant = BY_NAME[family].link, BY_NAME[family].cumulant
    p = 0.0
    for response in (y, 2 * mean - y):  # The second has the opposite score.
        fitted, new_weights = reference.fit_mean(response, full, family)
        gain = response @ (link(fitted) - link(mean))
        w = np.sqrt(2 * (gain - np.sum(cumulant(link(fitted)) - cumulant(link(mean)))))
        ratio = np.linalg.det(full.T * new_weights @ full) / np.linalg.det(x.T * weights @ x)
        u = abs(np.linalg.lstsq(full, link(fitted))[0][-1]) * np.sqrt(ratio)
        p += stats.norm.sf(w + np.log(u / w) / w)
    return p


def planted(n, family, seed):
    rng = np.random.default_rng(seed)
    x, g = rng.standard_normal((n, 2)), rng.binomial(2, 0.25, (n, 8)).astype(float)
    eta = x @ [0.6, -0.3] + (g - 0.5).sum(axis=1) * 17 / np.sqrt(n) / (1 + (family == "poisson"))
    y = rng.random(n) < expit(eta - 2) if family == "binomial" else rng.poisson(np.exp(eta / 2))
    return g, y.astype(float), x


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("n", "tolerance"), [(600, 0.0), (600, None), (20_000, None)])
def test_the_saddlepoint_and_its_quartic_equal_a_refitted_glm(family, n, tolerance):
    g, y, x = planted(n, family, 1)
    z, _ = reference.scores(g, y, x, family)
    model = fit_null_model(y, design_basis(x, ["a", "b"], Journal()), BY_NAME[family])
    far = np.flatnonzero(np.abs(z) > 2.5)
    options = {} if tolerance is None else {"tolerance": tolerance}
    dense = padded(g.T, round_up(n), np.float32)
    log_p, failures = GlmModels.of([model]).log_p(z[far], dense, far, 0 * far, **options)
    expected = [refitted_r_star(g[:, j], y, x, family) for j in far]
    assert len(far) >= 3 and failures == 0
    np.testing.assert_allclose(np.exp(log_p), expected, rtol=1e-3 if tolerance == 0 else 1e-2)


@pytest.mark.parametrize("cases", [25, 50, 250])
def test_a_binary_p_is_near_the_exact_mid_p(cases):
    rng = np.random.default_rng(cases)
    g = rng.binomial(2, rng.uniform(0.01, 0.5, 12_000), (500, 12_000)).astype(float)
    y = (np.arange(500) < cases).astype(float)
    scores = score_test(g, y, family="binomial")
    far = np.flatnonzero(np.abs(scores.z) > 3)
    factors = np.exp(np.abs([np.log(scores.p[j] / reference.exact_mid_p(g[:, j], y)) for j in far]))
    assert len(far) > 15 and np.median(factors) < 1.15 and factors.max() < 2


@pytest.mark.parametrize("carriers", [1, 2, 5, 20])
def test_the_edge_of_the_support_gets_half_its_mass(carriers):
    y, g = (np.arange(500) < 25).astype(float), (np.arange(500) < carriers).astype(float)
    half = stats.hypergeom.pmf(carriers, 500, 25, carriers) / 2
    assert score_test(g[:, None], y, family="binomial").p[0] == pytest.approx(half, rel=0.25)


def test_the_permutation_tail_is_near_the_enumerated_one():
    y = np.random.default_rng(3).lognormal(size=120)
    sums = np.array([sum(three) for three in itertools.combinations(y - y.mean(), 3)])
    order, ratios = np.argsort(-y), []
    for ranks in [(0, 5, 60), (1, 2, 30), (1, 2, 3), (0, 2, 8), (0, 1, 20)]:
        g = np.isin(np.arange(120), order[list(ranks)]).astype(float)
        scores = score_test(g[:, None], y)
        ratios.append(scores.p[0] / np.mean(np.abs(sums) >= g @ (y - y.mean()) - 1e-9))
    assert scores.tail == "permutation_saddlepoint"
    # One outlier makes the exact tail a staircase, which the saddlepoint smooths.
    assert 0.9 < np.median(ratios) < 1.1 and min(ratios) > 0.4 and max(ratios) < 2.5


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_p_falls_smoothly_through_the_start_of_the_tail(family):
    rng = np.random.default_rng(0)
    n = 3000
    y = rng.exponential(size=n) if family == "gaussian" else 1.0 * (rng.random(n) < 0.1)
    base = rng.permutation(np.arange(n) % 20 == 0)
    g = np.column_stack([rng.permutation(base) for _ in range(6000)]).astype(float)
    scores = score_test(g, y, rng.standard_normal(n), family=family)
    order = np.argsort(scores.z)[scores.z[np.argsort(scores.z)] > 1.5]
    steps, rises = np.diff(scores.z[order]), np.diff(scores.neg_log10_p[order])
    assert scores.z.max() > 3 and np.all(np.abs(rises) < 2.5 * steps + 0.01)


@pytest.mark.parametrize("kind", ["normal", "skewed", "binomial", "poisson"])
def test_z_in_the_hundreds_has_a_finite_logarithm(kind):
    rng = np.random.default_rng(1)
    g = rng.binomial(2, 0.3, 60_000).astype(float)
    y = {
        "normal": g + rng.standard_normal(len(g)),
        "skewed": g + rng.exponential(size=len(g)),
        "binomial": rng.random(len(g)) < expit(3 * g - 3),
        "poisson": rng.poisson(np.exp(g)),
    }[kind]
    family, tail = kind if kind in BY_NAME else "gaussian", "t" if kind == "normal" else "auto"
    scores = score_test(g[:, None], y, family=family, gaussian_tail=tail)
    normal = -log_ndtr(-scores.z[0]) / np.log(10)
    assert scores.z[0] > 100 and scores.p[0] > 0
    assert 0.5 * normal < scores.neg_log10_p[0] < 2 * normal


def test_the_t_tail_goes_on_smoothly_below_the_smallest_float():
    z = np.linspace(30, 45, 400)
    log_p, df = t_log_p(z, 10_000), 9999
    exact = np.log(2) + stats.t.logsf(z * np.sqrt(df / (10_000 - z**2)), df)
    known = exact > -700
    assert known.any() and not known.all()
    np.testing.assert_allclose(log_p[known], exact[known], rtol=1e-9)
    assert np.abs(np.diff(log_p, 3)).max() < 1e-4


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(12, 150),
    family=st.sampled_from(["gaussian", "binomial", "poisson"]),
    strength=st.sampled_from([0, 1, 3]),
)
def test_awkward_variants_never_get_0_or_nan(seed, n, family, strength):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    y = {
        "gaussian": np.exp(2 * rng.standard_normal(n)) + strength * x,
        "binomial": 1.0 * (rng.random(n) < expit(strength * x - 2)),
        "poisson": 1.0 * rng.poisson(np.exp(strength * x / 3 - 1)),
    }[family]
    y[np.argsort(x)[[1, -2]]], y[np.argsort(x)[[0, -1]]] = 1, 0
    top = np.argsort(np.argsort(-y, kind="stable"))[:, None] < [1, 2, 3, n // 3]
    g = np.hstack([top, 2 * top, np.eye(n)]).astype(float)
    g[rng.random(g.shape) < 0.03] = np.nan
    scores = score_test(g, y, x if strength else None, family=family, gaussian_tail="permutation")
    p = scores.p[scores.tested]
    assert np.all((p > 1e-100) & (p <= 1))


def test_the_tail_follows_the_residuals_unless_it_is_forced(toy):
    normal, skewed = NORMAL, np.exp(NORMAL)
    assert score_test(toy.g, normal).tail == "t"
    assert score_test(toy.g, skewed).tail == "permutation_saddlepoint"
    assert score_test(toy.g, normal, gaussian_tail="permutation").tail == "permutation_saddlepoint"
    forced = score_test(toy.g, skewed, gaussian_tail="t")
    assert forced.tail == "t" and "may not hold" in forced.warnings[0]


def test_the_normal_tail_warns_where_it_is_unsafe(toy):
    def warnings(y, family):
        return " ".join(score_test(toy.g, y, family=family, pvalue="normal").warnings)

    assert "10.0% cases" in warnings(np.arange(120) < 12, "binomial")
    assert "do not look normal" in warnings(np.exp(NORMAL), "gaussian")
    assert warnings(np.arange(120) < 60, "binomial") == ""
    assert warnings(NORMAL, "gaussian") == ""


def test_overdispersed_counts_are_corrected(tmp_path, analyse):
    toy = Toy.make(n=400, m=3000, rho=0)
    toy.columns["count"] = np.random.default_rng(1).negative_binomial(2, 0.25, 400)
    result, table = analyse(toy.write(tmp_path / "t", "poisson"), order=1)
    assert result.dispersion == pytest.approx(4, rel=0.25) and "overdisp" in result.warnings[0]
    assert table["z"].std() == pytest.approx(1, abs=0.05)


def test_structure_shows_in_the_inflation_factor(tmp_path, analyse):
    toy, rng = Toy.make(n=200, m=3000), np.random.default_rng(2)
    group = np.arange(200) % 2
    toy.g = rng.binomial(2, 0.5 + np.outer(group, rng.normal(0, 0.1, 3000))).astype(float)
    toy.columns |= {"quant": toy.columns["quant"] + 2 * group, "group": group}
    naive, table = analyse(toy.write(tmp_path / "t"), order=1)
    assert naive.lambda_gc == pytest.approx(np.median(stats.chi2.isf(table["p"], 1)) / 0.454936)
    assert "inflation factor" in naive.warnings[0]
    adjusted, _ = analyse(toy.write(tmp_path / "t", covar_name="age,group"), order=1)
    assert adjusted.lambda_gc == pytest.approx(1, abs=0.15) and not adjusted.warnings
