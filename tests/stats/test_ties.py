"""With whole noise, a value as far from the mean on the other side is a tie, however it rounds."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import ApproxDP, DiscreteCND, stats
from tests.stats import whole

D = DiscreteCND(ApproxDP(1.0))
TIED = [(400, "0.95"), (400, "0.05"), (1000, "0.999"), (50, "0.57"), (250, "0.982"), (30, "2/3")]
LARGE = [(200_000, "0.99995"), (10**6, "0.9999"), (10**6, "0.00003"), (100_000, "0.7")]


def around_the_mean(designs):
    """Return columns of counts, sizes and rates, and the p-values."""
    rows = []
    for n, p in designs:
        rate = float(Fraction(p))
        seen = np.round(n * rate + np.array([-2, -1, 1, 2]) * np.sqrt(n * rate * (1 - rate) + 2))
        rows += zip(seen, [n] * 4, [rate] * 4, whole.pvalues(seen, n, p), strict=True)
    return np.array(rows).T


def test_a_rate_near_one_keeps_its_tie(float32):
    for question in (389, 400, 0.95), (11, 400, 0.05), (11, 400, 1 - 0.95):
        assert stats.binomial_test(*question, D).pvalue == pytest.approx(0.061411, abs=1e-6)
    for z, n, p, expected in around_the_mean(TIED).T:
        for rate in p, np.float32(p):
            assert stats.binomial_test(z, n, rate, D).pvalue == pytest.approx(expected, rel=1e-4)
            found = stats.binomial_test(n - z, n, 1 - rate, D).pvalue
            assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_ties_survive_a_trace_and_a_large_size(precision):
    z, n, p, expected = around_the_mean(TIED + LARGE)
    traced = jax.jit(lambda z, n, p: stats.binomial_test(z, n, p, D).pvalue)
    # Rounding a rate near 1 to float32 moves the mean, and the p-value with it.
    np.testing.assert_allclose(traced(z, n, p), expected, rtol=3e-3 if precision == 32 else 1e-8)
    z, n, p, expected = around_the_mean([(10**10, "0.99999997"), (10**9, "0.95")])
    np.testing.assert_allclose(stats.binomial_test(z, n, p, D).pvalue, expected, rtol=1e-6)


@pytest.mark.parametrize("p", ["0.9500001", "0.9499999", "0.0500001", "0.0499999"])
def test_a_near_tie_is_no_tie(p, float32):
    seen = round(400 * float(p)) + np.array([-9, 9])
    found = stats.binomial_test(seen, 400, float(p), D).pvalue
    np.testing.assert_allclose(found, whole.pvalues(seen, 400, p), rtol=1e-6)


@pytest.mark.parametrize("n, p", TIED)
def test_power_keeps_the_tie(n, p, float32):
    rate = float(Fraction(p))
    null, truth = (scipy_stats.binom.pmf(range(n + 1), n, x) for x in (rate, 0.98 * rate))
    for alpha in 0.02, 0.05, 0.11:
        expected = pytest.approx(whole.power(n, p, 0.98 * rate, alpha=alpha), rel=1e-5)
        assert stats.binomial_power(n, rate, 0.98 * rate, D, alpha) == expected
        assert stats.exchangeable_power(null, truth, D, alpha) == expected


@pytest.mark.parametrize("n, p", [(100, "0.5"), (3000, "0.9"), *TIED])
def test_a_pmf_has_the_ties_of_its_exact_mean(n, p, float32):
    seen, _, rates, expected = around_the_mean([(n, p)])
    null = scipy_stats.binom.pmf(range(n + 1), n, rates[0])
    for pmf in null, np.float32(null), null * (1 + 5e-6):
        np.testing.assert_allclose(stats.exchangeable_test(seen, pmf, D).pvalue, expected, 2e-5)


def test_a_traced_pmf_keeps_its_tie(float32):
    null = scipy_stats.binom.pmf(range(101), 100, 0.5)
    for run in lambda fn: fn, jax.jit:
        pvalue = run(lambda null: stats.exchangeable_test(58, null, D).pvalue)(null)
        assert pvalue == pytest.approx(0.1471, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("z, n, tie", [(11, 400, "0.05"), (3, 20, "0.45"), (22, 60, "0.25")])
def test_an_interval_holds_a_rate_that_only_a_tie_saves(z, n, tie, float32):
    confidence = 1 - 0.9999 * whole.pvalues(z, n, tie)
    low, high = stats.binomial_interval([z, n - z], n, D, confidence)
    ends = (high[0], 1 - low[1]) if z < n * float(tie) else (low[0], 1 - high[1])
    np.testing.assert_allclose(ends, float(tie), rtol=0, atol=2e-7)
    assert float(low[0]) <= float(tie) <= float(high[0])
