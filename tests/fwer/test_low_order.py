import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri, owens_t

from fwerapprox import Curve, DataError, UsageError, curve_from_band, curve_from_matrix
from tests import reference

LEVELS = [0.5, 0.1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-15, 1e-40, 1e-120, 1e-300]


@pytest.mark.parametrize(
    ("rho", "known"),
    [
        (0.5, (5.299827e-4, 5.314667e-4)),
        (0.9, (8.631881e-4, 9.402736e-4)),
        (0.99, (2.658514e-3, 3.399617e-3)),
    ],
)
def test_the_papers_ar1_example(rho, known):
    found = [curve_from_matrix(reference.ar1(100, rho), order).alpha_loc() for order in (2, 3)]
    assert found == pytest.approx(known, rel=1e-4)


@pytest.mark.parametrize(
    ("m", "bonferroni", "sidak"),
    [
        (672_972, "7.43e-08", "7.62e-08"),
        (123_497, "4.05e-07", "4.15e-07"),
        (9802, "5.10e-06", "5.23e-06"),
        (8970, "5.57e-06", "5.72e-06"),
    ],
)
def test_the_papers_tables_1_and_2(m, bonferroni, sidak):
    curve = Curve.independent(m)
    assert f"{curve.alpha_loc():.2e}" == sidak
    assert curve.fwer_bound(float(bonferroni)) == pytest.approx(0.05, rel=1e-3)
    assert curve.m_eff() == pytest.approx(m, rel=1e-9)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("rho", [0.3, -0.9, 0.999])
@pytest.mark.parametrize("m", [1, 2, 3, 100, 50_000])
def test_adjusted_p_equals_direct_evaluation(m, rho, order):
    curve = curve_from_band(np.tile([rho, rho**2], (m, 1)), order)
    windows, direct = [reference.ar1(size, rho) for size in range(4)], []
    for level in LEVELS:
        # From the third marker on, each adds the same term.
        first = [reference.log_gamma(level, lambda a, b: windows[b - a], k, order) for k in (2, 3)]
        log_gamma = np.log1p(-level) if m == 1 else first[0] + (m - 2) * (first[1] - first[0])
        direct.append(-np.expm1(log_gamma))
    np.testing.assert_allclose(curve.adjust(LEVELS), direct, rtol=1e-3)


@pytest.mark.parametrize("r", [0.0, 0.2, -0.7, 0.95, 0.99999])
def test_a_pair_equals_owens_t(r):
    level, a = 1e-6, np.sqrt((1 - abs(r)) / (1 + abs(r)))
    c = -ndtri(level / 2)
    either = 4 * owens_t(c, a) + 4 * owens_t(c, 1 / a)
    assert curve_from_matrix([[1, r], [r, 1]], 2).adjust(level) == pytest.approx(either, rel=1e-5)


@pytest.mark.parametrize("order", [2, 3])
def test_copies_count_once(order):
    signs = np.array([1, 1, 1, -1, 1, 1])
    curve = curve_from_matrix(np.kron(np.eye(3), np.ones((2, 2))) * np.outer(signs, signs), order)
    assert curve.m_eff() == pytest.approx(3, rel=1e-6)
    np.testing.assert_allclose(curve.adjust(LEVELS), Curve.independent(3).adjust(LEVELS), rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_and_singular_triples(seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((3, 2 + seed % 2)) + seed // 2 * rng.standard_normal(2 + seed % 2)
    if seed % 3 == 0:
        a[seed % 2] = -a[seed % 2 + 1] if seed % 4 else a[2]
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    levels = [0.3, 1e-3, 1e-8, 1e-50]
    direct = [reference.fwer(level, a @ a.T, 3) for level in levels]
    np.testing.assert_allclose(curve_from_matrix(a @ a.T, 3).adjust(levels), direct, rtol=2e-4)


@given(seed=st.integers(0, 10**6), m=st.integers(1, 40), rank=st.integers(1, 6))
def test_what_every_curve_must_obey(seed, m, rank):
    a = np.random.default_rng(seed).standard_normal((m, rank))
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    curve, p = curve_from_matrix(a @ a.T, 3), np.geomspace(1e-300, 1, 3000)
    adjusted, level = curve.adjust(p), curve.alpha_loc(0.05)
    assert np.all(np.diff(adjusted) >= 0) and np.all(adjusted >= p) and adjusted[-1] == 1
    assert curve.adjust(level) <= 0.05 < curve.adjust(np.nextafter(level, 1))
    assert 1 - 1e-6 <= curve.m_eff() <= m * (1 + 1e-6)
    assert curve.gamma(level) == pytest.approx(0.95)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("level", [1e-3, 0.1])
def test_the_bound_is_the_sum_of_first_exceedances(level, order):
    r = reference.ar1(5, 0.8)
    windows = (r[: j + 1, : j + 1][-order:, -order:] for j in range(5))
    total = sum(reference.first_exceedance(-ndtri(level / 2), window) for window in windows)
    assert curve_from_matrix(r, order).fwer_bound(level) == pytest.approx(level * total, rel=1e-5)


def test_curves_of_independent_blocks_add():
    block = reference.ar1(10, 0.9)
    both = curve_from_matrix(block, 3) + curve_from_matrix(block, 3)
    whole = curve_from_matrix(np.kron(np.eye(2), block), 3)
    assert both.alpha_loc() == pytest.approx(whole.alpha_loc(), rel=1e-6)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 3)), "square"),
        ([[1, 0.5], [0.1, 1]], "symmetric"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 2], [2, 1]], "between -1 and 1"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive semidefinite"),
        (np.full((6, 6), -0.4) + 1.4 * np.eye(6), "positive semidefinite"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(matrix, message):
    with pytest.raises(DataError, match=message):
        curve_from_matrix(matrix)


def test_a_band_must_be_wide_enough():
    with pytest.raises(UsageError, match="needs 4 lags"):
        curve_from_band(np.zeros((10, 2)), 5)
