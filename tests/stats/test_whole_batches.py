"""A batch that NumPy takes whole is right in every element, and compiles nothing."""

import functools

import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import CND, ApproxDP, DiscreteCND, GaussianDP, LaplaceNoise, Tulap, stats
from jaxcnd._jax import entry
from tests.stats import direct

X, Y = np.random.default_rng(0).uniform(-1, 21, (2, 9))
SIZES, EPSILONS = np.arange(20, 47, 3), np.geomspace(0.3, 4, 9)


@pytest.fixture(autouse=True)
def nothing_is_compiled(monkeypatch):
    monkeypatch.delattr(entry, "_compiled")


def gaussian_cnd_cdf(x):
    normal, cell = scipy_stats.norm, np.round(x)
    return normal.cdf(normal.ppf(0.5 + (x - cell) * (1 - 2 * normal.cdf(-0.5))) + cell)


@np.vectorize
def less_pvalue(x, n, y, m, epsilon):
    return direct.less_pvalue(x, n, y, m, direct.tulap_bins(epsilon))


@np.vectorize
def binomial_pvalue(z, n, p, epsilon):
    cdf = functools.partial(direct.tulap_cdf, epsilon=epsilon)
    return direct.binomial_pvalue(z, n, p, cdf, "two-sided")


@pytest.mark.parametrize(
    ("n", "m", "epsilon"),
    [(20, 20, 2.0), (60, 21, 2.0), (SIZES, 26, 2.0), (30, 21, EPSILONS), ([[60], [21]], 21, 2.0)],
    ids=["equal", "unequal", "sizes", "noises", "a grid"],
)
def test_two_proportions(n, m, epsilon):
    result = stats.two_proportion_test(X, n, Y, m, Tulap(epsilon), "less")
    exact = less_pvalue(X, n, Y, m, epsilon)
    assert exact.min() < 1e-4 and np.all(result.converged)
    assert np.all(np.abs(result.pvalue - exact) <= result.error + 1e-9 * exact)


def test_float32_counts_are_widened_and_one_nan_spoils_no_other(float32):
    x = np.float32([np.nan, *X[1:]])
    result = stats.two_proportion_test(x, 20, np.float32(Y), 25, Tulap(1.0), "less")
    exact = less_pvalue(X[1:], 20, Y[1:], 25, 1.0)
    np.testing.assert_allclose(result.pvalue, [np.nan, *exact], atol=1e-6)
    assert result.pvalue.dtype == np.float32


@direct.far_counts
def test_binomial_pvalues_at_the_edges():
    n, p = [1, 1, 9, 9, 40, 40, 10**4, 10**7, 3], [0, 1, 1e-300, 0.5, 0.999, 0.3, 1e-3, 1e-6, 0.4]
    found = stats.binomial_test(X, n, p, Tulap(EPSILONS)).pvalue
    np.testing.assert_allclose(found, binomial_pvalue(X, n, p, EPSILONS), rtol=1e-9)


def test_a_thousand_binomial_intervals():
    z = np.linspace(100, 900, 1000)
    ends = np.array(stats.binomial_interval(z, 1000, Tulap(1.0)))
    np.testing.assert_allclose(binomial_pvalue(z[::37], 1000, ends[:, ::37], 1.0), 0.05, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "cdf", "reach"),
    [
        (LaplaceNoise(3.0), scipy_stats.laplace(0, 1 / 3).cdf, 28),
        (CND(GaussianDP(1.0)), gaussian_cnd_cdf, 12),
    ],
    ids=["Laplace", "by histogram"],
)
def test_other_noises(noise, cdf, reach):
    bins = direct.noise_bins(cdf, reach, 1024)
    exact = [direct.less_pvalue(x, n, 12.3, 25, bins) for x, n in zip(X[:4], SIZES, strict=False)]
    found = stats.two_proportion_test(X[:4], SIZES[:4], 12.3, 25, noise, "less").pvalue
    np.testing.assert_allclose(found, exact, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [Tulap(1.0, 1e-3), DiscreteCND(ApproxDP(1.0))], ids=repr)
@pytest.mark.parametrize(
    "search",
    [
        lambda x, n, noise: stats.binomial_interval(x, n, noise),
        lambda x, n, noise: stats.two_proportion_interval(x, n, 15, 30, noise),
        lambda x, n, noise: stats.two_proportion_interval(x, 40, 15, 30, noise, measure="ratio"),
        lambda x, n, noise: stats.two_proportion_test(x, 40, 15, 30, noise, method="berger-boos"),
    ],
    ids=["one group", "difference", "ratio", "berger-boos"],
)
def test_a_search_finds_what_it_does_alone(search, noise):
    x, n = np.array([3, 20, 9, 14]), SIZES[-4:]
    together = np.array(search(x, n, noise))
    for i in 0, 3:
        np.testing.assert_allclose(together[:2, i], search(x[i], n[i], noise)[:2], atol=2e-6)
