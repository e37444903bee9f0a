"""Counts that somebody else published, for many areas at once."""

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import (
    DiscreteGaussian,
    DiscreteLaplace,
    GaussianNoise,
    LaplaceNoise,
    Tulap,
    stats,
    sum_of,
)
from tests.noise.test_whole import NOISES, K, pmf_of

slow = pytest.mark.slow


def noisy_pmf(n, p, pmf):
    """Over the values ``K``."""
    return np.convolve(scipy_stats.binom.pmf(K, n, p), pmf, mode="same")


def test_a_count_with_census_noise(precision):
    noises = DiscreteGaussian(2), sum_of(DiscreteGaussian(2), times=4)
    found = [stats.binomial_test(40, 500, 0.05, noise, "greater").pvalue for noise in noises]
    np.testing.assert_allclose(found, [0.0044287, 0.0123869], atol=6e-8)


def test_a_sensitivity_multiplies_the_parameter():
    found = stats.binomial_test(40, 500, 0.05, DiscreteGaussian(1), "greater", sensitivity=2)
    assert found.pvalue == pytest.approx(noisy_pmf(500, 0.05, pmf_of(2, 2))[K >= 40].sum())


@pytest.mark.parametrize("name", ["gaussian", "laplace", "sum"])
def test_intervals_powers_and_two_groups_against_direct_sums(name):
    noise, pmf = NOISES[name]
    low, _ = stats.binomial_interval(40, 100, noise, alternative="greater")
    assert noisy_pmf(100, float(low), pmf)[K >= 40].sum() == pytest.approx(0.05, rel=1e-7)
    rejects = np.cumsum(noisy_pmf(100, 0.5, pmf)) <= 0.05
    power = stats.binomial_power(100, 0.5, 0.35, noise, alternative="less")
    assert power == pytest.approx(noisy_pmf(100, 0.35, pmf) @ rejects, rel=1e-7)
    each = noisy_pmf(100, 0.4, pmf)
    exact = np.convolve(each, each[::-1], mode="same")[K >= 20].sum()
    found = stats.two_proportion_test(50, 100, 30, 100, noise, "greater").pvalue
    assert found == pytest.approx(exact, abs=4e-6)


@pytest.mark.parametrize("name", ["gaussian", "narrow gaussian", "laplace"])
def test_two_sided_intervals_hold_just_the_rates_that_a_direct_sum_accepts(name):
    (noise, pmf), n, rates = NOISES[name], 40, np.linspace(0, 1, 801)
    chances = np.array([noisy_pmf(n, p, pmf) for p in rates])
    distances, counts = abs(K - n * rates[:, None]), np.arange(n + 1)
    for z, *ends in zip(counts, *np.array(stats.binomial_interval(counts, n, noise)), strict=True):
        is_extreme = distances >= abs(z - n * rates[:, None]) - 1e-9
        inside = rates[np.sum(chances, axis=1, where=is_extreme) > 0.05][[0, -1]]
        assert -1e-9 <= inside[0] - ends[0] < 1 / 799 and -1e-9 <= ends[1] - inside[1] < 1 / 799


@slow
def test_the_comparators_that_read_noisy_counts_take_whole_noise():
    noise, key = DiscreteGaussian(2), jax.random.key(0)
    found = stats.comparators.normal_test(50, 100, 30, 100, noise, "greater").pvalue
    assert found == pytest.approx(scipy_stats.norm.sf(20 / np.sqrt(48 + 8)))
    # With counts of zero and no noise, every replicate ties with the data.
    tied = stats.comparators.bootstrap_test(key, 0, 9, 0, 9, DiscreteGaussian(0.1), "less")
    assert tied.pvalue == 1


@pytest.mark.parametrize("wrap", [lambda fn: fn, pytest.param(jax.jit, marks=slow)])
def test_an_area_with_no_records_says_nothing_and_leaves_the_rest(wrap):
    def everything(z, n):
        noise = Tulap(1.0)
        return [
            stats.binomial_test(z, n, 0.5, noise).pvalue,
            *stats.binomial_interval(z, n, noise),
            stats.two_proportion_test(z, n, 9.5, 20, noise).pvalue,
            *stats.two_proportion_interval(9.5, 20, z, n, noise),
        ]

    found = np.array(wrap(everything)(np.array([-2.5, 18.4]), np.array([0, 30])))
    assert found[:, 0].tolist() == [1, 0, 1, 1, -1, 1]
    np.testing.assert_allclose(found[:, 1], everything(18.4, 30), rtol=1e-5)


def test_empty_intervals_are_counted_in_a_warning(precision):
    with pytest.warns(UserWarning, match="2 of 3 intervals are empty"):
        low, high = stats.binomial_interval([-7, 3, 37], 30, DiscreteGaussian(2))
    assert (low == high).tolist() == [True, False, True]


@slow
@pytest.mark.parametrize(
    "name, kind, noise",
    [
        ("laplace", int, DiscreteLaplace(2.5)),
        ("gaussian", int, DiscreteGaussian(2.5)),
        ("laplace", float, LaplaceNoise(scale=2.5)),
        ("gaussian", float, GaussianNoise(sigma=2.5)),
    ],
)
def test_opendps_scale_is_our_parameter(name, kind, noise):
    """OpenDP takes no seed, so this fails once in 1e9 runs. A scale 6% off fails nearly always."""
    dp = pytest.importorskip("opendp.prelude")
    dp.enable_features("contrib")
    domain = dp.vector_domain(dp.atom_domain(T=kind, **({"nan": False} if kind is float else {})))
    metric = (dp.l1_distance if name == "laplace" else dp.l2_distance)(T=kind)
    draws = np.array(getattr(dp.m, f"make_{name}")(domain, metric, 2.5)([kind(0)] * 100_000))
    points = np.arange(-5.0, 5)
    found = np.bincount(np.searchsorted(points, draws))
    wanted = draws.size * np.diff(np.r_[0, noise.cdf(points), 1])
    assert scipy_stats.chisquare(found, wanted).pvalue > 1e-9
