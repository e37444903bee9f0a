"""Test functions: exchangeable data, free p-values and the convex program."""

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

import jaxcnd
from jaxcnd import CND, ApproxDP, GaussianDP, Tulap, stats

NULL = scipy_stats.hypergeom.pmf(range(9), 20, 9, 8)
TRUTH = scipy_stats.nchypergeom_fisher.pmf(range(9), 20, 9, 8, 4.0)


@pytest.mark.parametrize("f", [ApproxDP(0.8, 0.02), GaussianDP(0.7)], ids=repr)
def test_the_three_forms_agree_and_solve_the_program(f):
    noise = CND(f)
    phi = np.asarray(stats.exchangeable_rule(NULL, noise, 0.05, "greater"))
    assert NULL @ phi == pytest.approx(0.05, rel=1e-12)

    first = np.argmax(phi > 0)
    np.testing.assert_allclose(phi[first + 1 :], f.power(phi[first:-1]), rtol=1e-10)
    threshold = 6 - float(noise.quantile(phi[6]))
    np.testing.assert_allclose(noise.cdf(np.arange(9) - threshold), phi, atol=1e-12)
    assert stats.exchangeable_test(threshold, NULL, noise, "greater").pvalue == pytest.approx(0.05)

    best = stats.most_powerful_rule(NULL, TRUTH, f)
    assert stats.is_private(best, f)
    assert stats.exchangeable_power(NULL, TRUTH, noise, 0.05, "greater") == pytest.approx(
        TRUTH @ best, rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.usefixtures("usual_promotion")
def test_rejection_rates_by_simulation(alternative):
    noise, counts = Tulap(1.0), np.arange(9)
    noisy = counts + noise.sample(jax.random.key(0), (20_000, 9))
    rejected = stats.exchangeable_test(noisy, NULL, noise, alternative).pvalue <= 0.1
    np.testing.assert_allclose(
        rejected.mean(axis=0), stats.exchangeable_rule(NULL, noise, 0.1, alternative), atol=0.012
    )


def test_privacy_is_a_unit_bound_on_the_quantiles():
    rng, noise = np.random.default_rng(0), CND(GaussianDP(0.7))
    verdicts = set()
    for _ in range(30):
        scores = rng.uniform(-0.7, 0.7, (2, 3))
        expected = max(np.abs(np.diff(scores, axis=axis)).max() for axis in (0, 1)) <= 1
        assert stats.is_private(noise.cdf(scores), noise.tradeoff) == expected
        verdicts.add(expected)
    assert verdicts == {True, False}
    assert not stats.is_private([0.1, 0.2, 0.4], ApproxDP(0.7), neighbours=[(0, 2)])


@pytest.mark.slow
def test_the_free_pvalue_is_uniform_and_keeps_the_power():
    noise, rng = Tulap(1.0), np.random.default_rng(0)
    phi, null = (
        np.asarray(stats.binomial_umpu(8, 0.3, noise).phi),
        scipy_stats.binom.pmf(range(9), 8, 0.3),
    )
    statistic = stats.free_statistic(jax.random.key(0), phi[rng.binomial(8, 0.3, 20_000)], noise)
    pvalue = np.asarray(stats.free_pvalue(statistic, phi, null, noise))
    assert scipy_stats.kstest(pvalue, "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(pvalue <= 0.05, statistic >= 0)


def test_the_free_pvalue_of_a_composite_null_is_its_worst_member():
    noise, nulls = Tulap(1.0), scipy_stats.binom.pmf(range(9), 8, [[0.1], [0.3], [0.2]])
    phi = noise.cdf(np.arange(9) - 5.0)
    expected = stats.binomial_test(5.4, 8, 0.3, noise, "greater").pvalue
    assert stats.free_pvalue(0.4, phi, nulls, noise) == pytest.approx(float(expected))


def test_the_two_tables_that_rule_out_a_ump_unbiased_test():
    totals = np.add.outer(range(2), range(3))
    ways = np.array([[1, 2, 1], [1, 2, 1]])
    given_total = np.stack([ways * (totals == z) / np.sum(ways * (totals == z)) for z in range(4)])
    b = np.exp(-1)
    tables = {
        0.0: [[0.05, 0.05 * b, 0.05], [0.15 - 0.1 * b, 0.05, 0.05]],
        0.5: [
            [0.05, 0.075 * b - 0.025 * b**2, 0.05 * b],
            [0.15 * (1 - b) + 0.05 * b**2, 0.075 - 0.025 * b, 0.05],
        ],
    }
    for rate, table in tables.items():
        truth = np.outer([0, 1], scipy_stats.binom.pmf(range(3), 2, rate))
        phi = stats.most_powerful_rule(given_total, truth, ApproxDP(1.0), exact_size=True)
        np.testing.assert_allclose(phi, table, atol=1e-9)


ASYMMETRIC = jaxcnd.PiecewiseLinear([0, 0.4, 1], [1, 0.2, 0])


def test_a_rule_and_its_complement_are_private_together():
    for phi, expected in ([0.4, 0.79], False), ([0.4, 0.69], True):
        # Rejecting the other way round releases the same bit.
        for rule in np.array(phi), 1 - np.array(phi):
            assert stats.is_private(rule, ASYMMETRIC) == expected


@pytest.mark.slow
def test_the_best_rule_for_an_asymmetric_curve_resists_both_attacks():
    phi = np.asarray(stats.most_powerful_rule([1, 0], [0, 1], ASYMMETRIC, alpha=0.4))
    # Not rejecting has a false-positive rate of 1 - phi[1], and so at most twice that power.
    np.testing.assert_allclose(phi, [0.4, 0.7], atol=1e-7)
