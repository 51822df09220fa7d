"""The conventions that every distribution follows, and the inputs at the edges."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests

from dpptest import DPP, InvalidKernelError, LinearStatistic
from tests.truth import nonsymmetric_factors


def _dpp(n=300, d=30):
    return DPP.from_likelihood_factors(*nonsymmetric_factors(np.random.default_rng(0), n, d, 0.03))


def _values(route):
    rng = np.random.default_rng(1)
    return {
        "series": rng.standard_normal(300),
        "lattice": rng.integers(-3, 30, 300) / 10,
        "counts": rng.choice([np.pi, -np.e], 300),
        "listing": np.append(rng.standard_normal(9), np.zeros(291)),
    }[route]


@pytest.fixture(scope="module", params=["series", "lattice", "counts", "listing"])
def y(request):
    statistic = LinearStatistic(_dpp(), _values(request.param))
    assert statistic.method == request.param
    return statistic


def test_shapes_and_special_points(y):
    for method in (y.cdf, y.sf, y.logcdf, y.logsf, y.pmf, y.ppf, y.isf):
        assert isinstance(method(0.5), float)
        assert method(np.full((2, 0, 3), 0.5)).shape == (2, 0, 3)
        assert_array_equal(method([[0.5, np.nan]]), [[method(0.5), np.nan]])
    ends = [-np.inf, np.inf]
    assert_array_equal([y.cdf(ends), y.sf(ends), y.pmf(ends)], [[0, 1], [1, 0], [0, 0]])
    assert_array_equal(y.logcdf(ends), [-np.inf, 0])
    assert_allclose(y.cdf_bounds([*ends, np.nan]), [[0, 1, np.nan]] * 2, atol=1e-12)
    assert np.isnan([y.ppf([-0.1, 1.1]), y.isf([-0.1, np.inf])]).all()
    assert tuple(y.ppf([0, 1])) == tuple(y.isf([1, 0])) == y.support() == y.interval(1)
    assert y.median() == y.ppf(0.5)


def test_it_is_a_distribution(y):
    t = y.mean() + y.std() * np.linspace(-9, 9, 5001)
    cdf, sf = y.cdf(t), y.sf(t)
    assert (np.diff(cdf) >= 0).all() and (np.diff(sf) <= 0).all()
    assert cdf.min() >= 0 and cdf.max() <= 1
    assert_allclose(cdf + sf, 1, atol=y.error_estimate, rtol=0)


def test_quantiles_are_the_least_points_that_reach(y):
    q = np.concatenate([[1e-12, 1e-7], np.random.default_rng(0).random(200), [1 - 1e-7]])
    step = 1e-7 * y.std()
    assert (y.cdf(y.ppf(q)) >= q).all() and (y.cdf(y.ppf(q) - 100 * step) < q).all()
    assert (y.sf(y.isf(q)) <= q).all() and (y.sf(y.isf(q) - 100 * step) > q).all()


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("alpha", [0.999, 0.05, 1e-9])
def test_rejection_agrees_with_the_thresholds_to_the_last_bit(y, alternative, alpha):
    ends = np.array([x for x in y.test(0, alternative, alpha).threshold if np.isfinite(x)])
    near = np.concatenate([ends + k * np.spacing(ends) for k in (-999, -2, -1, 0, 1, 2, 999)])
    result = y.test(near, alternative, alpha)
    lower, upper = result.threshold
    assert_array_equal(result.reject, result.pvalue <= alpha)
    assert_array_equal(result.reject, (result.statistic < lower) | (result.statistic > upper))
    assert np.isinf(lower) == (alternative == "greater") and np.isinf(upper) == (
        alternative == "less"
    )


def test_draws(y):
    draws = y.rvs(20_000, random_state=0)
    t = np.quantile(draws, np.linspace(0.02, 0.98, 25), method="lower")
    assert_allclose((draws[:, None] <= t).mean(axis=0), y.cdf(t), atol=0.015)
    assert y.method == "series" or (y.pmf(draws) > 0).all()
    assert isinstance(y.rvs(), float) and y.rvs((2, 3), np.random.RandomState(0)).shape == (2, 3)


def test_pickle(y):
    t = y.mean() + y.std() * np.array([0, 3, 12])
    expected = y.sf(t)
    assert_array_equal(pickle.loads(pickle.dumps(y)).sf(t), expected)


@pytest.mark.parametrize("scale", [1e-12, 1e12, -1e-150, 1e160])
@pytest.mark.parametrize("route", ["series", "lattice", "counts", "listing"])
def test_scaled_values(route, scale):
    plain, scaled = (LinearStatistic(_dpp(), c * _values(route)) for c in (1, scale))
    t = plain.ppf([1e-9, 0.01, 0.5, 0.99])
    tails = scaled.test(scale * t, "less" if scale > 0 else "greater").pvalue
    assert scaled.method == route
    assert_allclose(tails, plain.cdf(t), rtol=0.02 if route == "series" else 1e-7)
    assert_allclose(tails[1:], plain.cdf(t[1:]), atol=2 * plain.error_estimate + 1e-12, rtol=0)
    assert scaled.std() == pytest.approx(abs(scale) * plain.std())


@pytest.mark.parametrize(
    ("K", "values", "point"),
    [
        (np.zeros((50, 50)), np.arange(50), 0),
        (np.eye(50), np.arange(50), 1225),
        (np.eye(50) / 2, np.zeros(50), 0),
        (np.full((50, 50), 1 / 50), np.full(50, np.pi), np.pi),
        ([[1]], [-2.5], -2.5),
    ],
)
def test_constant_statistics(K, values, point):
    y = LinearStatistic(DPP.from_marginal(K), values)
    assert_allclose([*y.support(), y.mean(), y.ppf(0.3), y.rvs()], point)
    assert y.std() == pytest.approx(0, abs=1e-7)
    assert (y.cdf(point - 1e-9), y.cdf(point), y.pmf(point)) == (0, 1, 1)
    assert_array_equal(y.test([point, point + 1]).pvalue, [1, 0])


def test_a_constant_that_only_the_transform_reveals():
    """Three items come from each of seven groups, and values are equal within a group."""
    rng = np.random.default_rng(0)
    U = scipy.linalg.block_diag(*np.linalg.qr(rng.standard_normal((7, 40, 3)))[0])
    U = U @ np.linalg.qr(rng.standard_normal((21, 21)))[0] + 1e-14 * rng.standard_normal(U.shape)
    values = np.repeat(rng.random(7), 40) * (1 + 1e-14 * rng.standard_normal(280))
    y, point = LinearStatistic(DPP.from_marginal_factors(U), values), values.sum() * 3 / 40
    assert y.error_estimate < 1e-8
    assert_allclose([y.cdf(point - 1e-9), y.pmf(point)], [0, 1], atol=y.error_estimate, rtol=0)


def test_ties_up_to_rounding_and_no_further():
    y = LinearStatistic(DPP.from_marginal(np.eye(3) / 2), [0.1, 0.2, 0.3])
    assert y.pmf(0.3) == y.pmf(0.1 + 0.2) == pytest.approx(0.25)
    assert y.cdf(0.3 - 1e-12) == 0.375
    assert y.ppf(0.375) == 0.2


def test_single_precision_prices_keep_their_lattice():
    prices = np.random.default_rng(0).integers(1, 300, 300) / 100
    double, single = (LinearStatistic(_dpp(), prices.astype(t)) for t in (float, np.float32))
    totals = prices.astype(np.float32)[:40].reshape(5, 8).sum(axis=1)
    assert_allclose(single.pmf(totals), double.pmf(np.round(totals.astype(float), 2)), rtol=1e-8)
    assert single.pmf(totals).all()


def test_large_single_precision_prices_stay_a_penny_apart():
    prices = (4000 + np.arange(14) / 100).astype(np.float32)
    y = LinearStatistic(DPP.from_marginal(np.eye(14) / 2), prices)
    assert y.cdf(28000.21) == pytest.approx(scipy.stats.binom(14, 0.5).cdf(6) + 2.0**-14)


@pytest.mark.parametrize("offset", [1e5, 1e9])
def test_an_offset_lattice_under_a_fixed_size(offset):
    rng = np.random.default_rng(0)
    dpp = DPP.from_marginal(np.diag(rng.uniform(0.1, 0.9, 60))).condition(size=20)
    pence, t = rng.integers(0, 50, 60), np.arange(100, 900)
    y, truth = LinearStatistic(dpp, offset + pence / 100), LinearStatistic(dpp, pence).cdf(t)
    assert np.abs(y.cdf(20 * offset + t / 100) - truth).max() <= y.error_estimate < 1e-11


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("likelihood", [False, True])
def test_singular_blocks_at_their_largest_size(likelihood, seed):
    """Each block of rank one then gives exactly one item, in proportion to its diagonal."""
    rng = np.random.default_rng(seed)
    rows, values = rng.standard_normal((20, 3)) ** 3, rng.integers(0, 9, (20, 3))
    chances = rows**2 / (rows**2).sum(axis=1, keepdims=True)
    rows = 100 * rows if likelihood else np.sqrt(chances)
    matrix = scipy.linalg.block_diag(*(np.outer(row, row) for row in rows))
    dpp = (DPP.from_likelihood if likelihood else DPP.from_marginal)(matrix)
    with pytest.raises(ValueError, match="probability 0"):
        dpp.condition(size=21)
    y, masses = LinearStatistic(dpp.condition(size=20), values.ravel()), np.ones(1)
    for own, weights in zip(values, chances, strict=True):
        masses = np.convolve(masses, np.bincount(own, weights, 9))
    assert_allclose(y.cdf(np.arange(161)), np.cumsum(masses), atol=1e-9, rtol=0)
    assert y.support()[0] <= values.min(axis=1).sum()
    assert y.support()[1] == values.max(axis=1).sum()


def test_a_series_aligns_on_the_labels_and_is_left_alone():
    dpp = DPP.from_marginal(np.diag([0.1, 0.9]), items=["a", "b"])
    values = pd.Series({"b": 1.0, "c": 7.0, "a": 100.0})
    y = LinearStatistic(dpp, values)
    values[:] = 0
    assert y.mean() == pytest.approx(10.9)


def test_adjusted_skips_nan():
    y = LinearStatistic(DPP.from_marginal(np.eye(30) / 2), np.ones(30))
    result = y.test([[3, np.nan], [20, 15]], "less")
    tested = scipy.stats.binom(30, 0.5).cdf([3, 20, 15])
    assert_array_equal(result.reject, [[True, False], [False, False]])
    assert_allclose(np.delete(result.adjusted("holm"), 1), multipletests(tested, method="holm")[1])
    assert "1 of 4 rejected, 1 untestable" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda dpp: LinearStatistic(dpp, [1]), "one entry per item"),
        (lambda dpp: LinearStatistic(dpp, [1, np.nan]), "NaN"),
        (lambda dpp: LinearStatistic(dpp, [1, 1j]), "real"),
        (lambda dpp: LinearStatistic(dpp, pd.Series([1, 2, 3], name="Price")), "numbered rows"),
        (lambda dpp: LinearStatistic(dpp, [1e308, 1e308]), "overflow"),
        (lambda dpp: LinearStatistic(dpp, [1, 2], tol=0), "tol"),
        (lambda dpp: LinearStatistic(dpp, [1, 2]).cdf("a"), "numbers"),
        (lambda dpp: LinearStatistic(dpp, [1, 2]).test(1, "both"), "two-sided"),
        (lambda dpp: LinearStatistic(dpp, [1, 2]).test(1, alpha=5), "alpha"),
        (lambda dpp: LinearStatistic(dpp, [1, 2]).interval(95), "confidence"),
        (lambda dpp: LinearStatistic(dpp, [1, 2]).cdf_bounds(1, width=-1), "width"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(DPP.from_marginal(np.eye(2) / 2))


@pytest.mark.parametrize("copies", [4, 40])
@pytest.mark.parametrize("values", [[1, 2, 4], [1, np.sqrt(5), np.sqrt(17)]])
def test_the_transform_exposes_what_cheap_checks_miss(copies, values):
    """A cycle of three has sound pairs, and gives "the first two only" a negative probability."""
    cycle = np.diag([0.1, 0.1, 0.9]) + 0.3 * np.roll(np.eye(3), 1, axis=1)
    assert np.linalg.det(np.where([[1], [1], [0]], cycle, np.eye(3) - cycle)) < -0.02
    K = scipy.linalg.block_diag(cycle, np.eye(3 * copies) / 1000)
    with pytest.raises(InvalidKernelError, match="probabilit"):
        LinearStatistic(DPP.from_marginal(K), np.tile(values, copies + 1))


def test_the_core_loads_no_heavy_library():
    program = (
        "import sys; from dpptest import DPP, LinearStatistic;"
        "LinearStatistic(DPP.from_marginal([[0.5]]), [1]).test(1);"
        "heavy = {'sklearn', 'statsmodels', 'pandas', 'matplotlib', 'dask', 'scipy.stats'};"
        "sys.exit(', '.join(heavy & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
