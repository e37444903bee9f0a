import itertools

import jax
import numpy as np
import pandas
import pytest
from scipy import stats as scipy_stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    DiscreteCND,
    DiscreteGaussian,
    LaplaceNoise,
    LinfNoise,
    Tulap,
    secure_key,
    stats,
    sum_of,
)
from jaxcnd._jax import backend
from jaxcnd._math import pmf
from tests import curves

slow = pytest.mark.slow
KEY, NONE, LAPLACE = jax.random.key(0), DiscreteCND(ApproxDP(np.inf)), LaplaceNoise(scale=2)
VOTES = np.array([[10, 38, 153, 106, 53, 119, 72], [3, 14, 95, 81, 37, 108, 55]])
"""Education by vote in the 1996 American National Election Study."""


@pytest.mark.parametrize("n, p", [(20, 0.3), (100, 0.5), (2600, 0.01), (300, 0.9), (1e7, 0.2)])
def test_simulated_counts_have_the_binomial_cdf(n, p):
    law = scipy_stats.binom(n, p)
    k = np.unique(law.ppf(np.linspace(1e-4, 1 - 1e-4, 3000)))
    k = k[np.minimum(law.pmf(k), law.pmf(k + 1)) > 2e-5]
    with backend.in_numpy():
        for offset, more in (-7e-6, 0), (7e-6, 1):
            found = pmf.quick_binomial_quantile(law.cdf(k) + offset, np.float64(n), np.float64(p))
            assert np.all(found == k + more)


@pytest.mark.parametrize("noise", [NONE, LaplaceNoise(scale=1e-4)], ids=["none", "little"])
@pytest.mark.parametrize("n", [None, 944])
def test_with_little_noise_they_are_scipys_tests(noise, n):
    counts, p = VOTES.sum(axis=0), np.array([1, 5, 25, 22, 10, 22, 15]) / 100
    pairs = [
        (stats.independence_test(KEY, VOTES, noise, n=n, replicates=9999), VOTES),
        (stats.proportions_test(KEY, VOTES[0], counts, noise, replicates=9999), VOTES),
        (stats.goodness_of_fit_test(KEY, counts, p, noise, n=n, replicates=9999), None),
    ]
    for found, table in pairs:
        exact = scipy_stats.chisquare(counts, 944 * p)
        exact = exact if table is None else scipy_stats.chi2_contingency(table)
        assert found.statistic == pytest.approx(exact.statistic, rel=1e-6)
        assert abs(found.pvalue - exact.pvalue) < 4 * found.error < 0.02


def test_goodness_of_fit_against_every_small_table():
    """Ties count, and the statistic is Kifer and Rogers', written with its matrices."""
    n, p, k = 6, np.array([0.5, 0.25, 0.25]), np.arange(-4, 5)
    weights = np.exp(-(k**2) / 0.98) / np.exp(-(k**2) / 0.98).sum()
    covariance = n * (np.diag(p) - np.outer(p, p)) + weights @ k**2 * np.eye(3)
    centring = np.eye(3) - 1 / 3

    def statistic(x):
        residuals = (x - n * p) @ centring
        return np.sum(residuals @ np.linalg.inv(covariance) * residuals, axis=-1)

    tables = np.array([x for x in itertools.product(range(n + 1), repeat=3) if sum(x) == n])
    noises = np.array([*itertools.product(k, repeat=3)])
    chances = np.outer(scipy_stats.multinomial(n, p).pmf(tables), weights[noises + 4].prod(1))
    exact = chances[statistic(tables[:, None] + noises) >= statistic([1, 4, 2]) - 1e-9].sum()
    noise = DiscreteGaussian(0.7)
    found = stats.goodness_of_fit_test(KEY, [1, 4, 2], p, noise, n=n, replicates=200_000)
    assert found.statistic == pytest.approx(statistic([1, 4, 2]), rel=0.1)
    assert abs(found.pvalue - exact) < 4 * found.error


def draw_linf(rng, shape):
    return rng.gamma(shape[1] + 1, 1.0, (shape[0], 1)) * rng.uniform(-1, 1, shape)


@slow
@pytest.mark.parametrize(
    "noise, draw",
    [
        (LaplaceNoise(scale=[1, 1, 30]), lambda rng, shape: rng.laplace(0, [1, 1, 30], shape)),
        (LinfNoise(1.0), draw_linf),
        (sum_of(LAPLACE, times=2), lambda rng, shape: rng.laplace(0, 2, (2, *shape)).sum(0)),
    ],
    ids=["each its own", "linf", "sum"],
)
def test_with_a_public_total_every_pvalue_is_as_likely_as_any_other(noise, draw, float32):
    rng, p = np.random.default_rng(0), [0.02, 0.28, 0.7]
    noisy = (rng.multinomial(200, p, 20_000) + draw(rng, (20_000, 3))).astype(np.float32)
    found = stats.goodness_of_fit_test(KEY, noisy, p, noise, n=200, replicates=19).pvalue
    ranks = np.round(20 * np.asarray(found)).astype(int)
    assert scipy_stats.chisquare(np.bincount(ranks)[1:]).pvalue > 1e-3


@slow
def test_size_and_power_on_the_election_study(float32):
    rng, null = np.random.default_rng(0), scipy_stats.contingency.expected_freq(VOTES)
    tables = [rng.multinomial(944, x.ravel() / 944, 4000).reshape(-1, 2, 7) for x in (null, VOTES)]
    noisy = (tables + rng.laplace(0, 2, (2, 4000, 2, 7))).astype(np.float32)
    found = stats.independence_test(KEY, noisy, LAPLACE, replicates=199).pvalue
    size, power = np.mean(np.asarray(found) <= 0.0501, axis=1)
    assert 0.04 < size < 0.06 and power > 0.53


@slow
@pytest.mark.parametrize("noise", [Tulap(np.ones(7)), DiscreteGaussian(2.0), LinfNoise(5.0)])
def test_compiled_and_in_float32_it_simulates_the_same_tables(noise, float32):
    tables, n = np.stack([VOTES, VOTES[::-1] - 9]), np.array([944, 818])
    plain = stats.independence_test(KEY, tables, noise, n=n)
    compiled = jax.jit(stats.independence_test)(KEY, tables, noise, n=n)
    np.testing.assert_allclose(compiled.statistic, plain.statistic, rtol=1e-4)
    np.testing.assert_allclose(compiled.pvalue, plain.pvalue, atol=0.0021)


@slow
def test_noise_by_recursion_is_simulated_like_its_closed_form():
    noises = CND(CustomTradeoff(lambda a: ApproxDP(0.5)(a))), Tulap(0.5)
    first, second = (stats.independence_test(KEY, VOTES, noise).pvalue for noise in noises)
    assert first == pytest.approx(float(second), abs=0.005)
    assert (
        0.05
        < stats.independence_test(
            secure_key(bytes(32)), VOTES, CND(CustomTradeoff(curves.logistic, 1.0))
        ).pvalue
        < 0.25
    )


def test_negative_margins_empty_tables_and_nan_are_ordinary():
    tables = [
        [[-3.0, -1], [-2, 0.5]],
        [[0, 0], [0, 0]],
        [[50, -4], [-3, 40]],
        [[1, np.nan], [2, 3]],
    ]
    found = stats.independence_test(KEY, tables, LAPLACE)
    assert np.all(found.pvalue[:2] > 0.2) and found.pvalue[2] == 0.001
    assert found.converged.tolist() == [True, True, True, False]
    assert stats.independence_test(KEY, [[9, -4], [-3, 8]], LAPLACE, n=0).pvalue == 1
    assert stats.proportions_test(KEY, [9.0, -3.0], [0, 5], LAPLACE).pvalue == 1
    with_empty = stats.proportions_test(KEY, [12, 30, -5], [50, 60, 0], LAPLACE).statistic
    assert with_empty == stats.proportions_test(KEY, [12, 30], [50, 60], LAPLACE).statistic
    assert stats.goodness_of_fit_test(KEY, [4, 1], [1, 0], NONE, n=5).pvalue == 0.001


@pytest.mark.parametrize(
    "test, args, options, message",
    [
        (stats.goodness_of_fit_test, ([1, 2], [0.5, 0.6], LAPLACE), {}, "must sum to 1"),
        (stats.goodness_of_fit_test, ([1, 2], [1.0], LAPLACE), {}, "each of the 2 cells"),
        (stats.goodness_of_fit_test, ([1, 2], [0.5, 0.5], LAPLACE), {"n": -1}, "n must be"),
        (stats.independence_test, ([[1, 2]], LAPLACE), {}, "two rows and two columns"),
        (stats.independence_test, ([1, 2], LAPLACE), {}, "two rows and two columns"),
        (stats.independence_test, (VOTES, Tulap([1, 2, 3])), {}, "must broadcast"),
        (stats.independence_test, (VOTES + 0.5, DiscreteGaussian(2)), {}, "whole number"),
        (stats.independence_test, (VOTES, LAPLACE), {"replicates": 18}, "at least 19"),
        (stats.independence_test, (VOTES, LinfNoise([1, 2])), {}, "one number"),
        (stats.independence_test, (VOTES, ApproxDP(1.0)), {}, "must be a Noise"),
        (stats.proportions_test, ([1, 2], [5, 5, 5], LAPLACE), {}, "must broadcast"),
        (stats.proportions_test, (1, 5, LAPLACE), {}, "two cells"),
    ],
)
def test_bad_input(test, args, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        test(KEY, *args, **options)


@slow
def test_float32_keeps_the_small_cells_beside_a_huge_one(float32):
    test = jax.jit(lambda x: stats.goodness_of_fit_test(KEY, x, [1 - 4e-8, 2e-8, 2e-8], LAPLACE))
    found = test(np.array([[1e9, 60, 20], [1e9, 26, 15]], np.float32)).pvalue
    np.testing.assert_allclose(found, [0.001, scipy_stats.chi2(2).sf(61 / 28)], rtol=0.2)


def test_slips_draw_a_warning_or_an_error():
    with pytest.warns(UserWarning, match="further from n"):
        stats.independence_test(KEY, VOTES, LAPLACE, n=44)
    with pytest.warns(UserWarning, match="count comes before the size"):
        stats.proportions_test(KEY, [900, 1000], [12, 19], LAPLACE)
    counts = pandas.Series([70, 30], ["b", "a"])
    with pytest.raises(ValueError, match="same labels"):
        stats.goodness_of_fit_test(KEY, counts, counts.sort_index() / 100, LAPLACE)
    nullable = pandas.DataFrame(VOTES).convert_dtypes()
    assert stats.independence_test(KEY, nullable, NONE) == stats.independence_test(KEY, VOTES, NONE)


def test_there_is_no_derivative():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: stats.independence_test(KEY, x, LAPLACE).pvalue)(1.0 * VOTES)
