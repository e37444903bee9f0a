"""A program without ``jax_enable_x64`` gets right answers for its Python and NumPy numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy import stats as scipy_stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    DiscreteCND,
    GaussianDP,
    PiecewiseLinear,
    Tradeoff,
    Tulap,
    stats,
)
from jaxcnd.stats import comparators
from tests.stats import direct

pytestmark = pytest.mark.usefixtures("float32")
N, CDF = Tulap(1.0), functools.partial(direct.tulap_cdf, epsilon=1.0)


def assert_within_error(result, exact):
    assert result.pvalue.dtype == np.float32 and np.all(result.converged)
    assert np.all(np.abs(np.float64(result.pvalue) - exact) <= np.float64(result.error) + 1e-9)
    assert np.all(result.error < 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [5e6, 3e8])
def test_two_counts_near_their_large_size(n):
    exact = 2 * direct.less_pvalue(15.7, n, 29.3, n, direct.tulap_bins(1.0))
    assert exact == pytest.approx(0.051886, abs=1e-6)
    assert_within_error(stats.two_proportion_test(n - 29.3, n, n - 15.7, n, N), exact)
    low, high = stats.two_proportion_interval(n - 29.3, n, n - 15.7, n, N, 1 - exact)
    assert low * n < -25 and abs(high * n) < 1e-3


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_a_rate_near_one_traced_or_not(alternative):
    def pvalue(z):
        return stats.binomial_test(z, 5e6, 0.999999, N, alternative).pvalue

    exact = [
        direct.binomial_pvalue(z, 5e6, 0.999999, CDF, alternative) for z in (4999990.3, 4999990.5)
    ]
    assert alternative != "two-sided" or exact[0] == pytest.approx(0.071392, abs=1e-6)
    assert pvalue(4999990.3) == pytest.approx(exact[0], abs=1e-7)
    assert jax.jit(pvalue)(4999990.5) == pytest.approx(exact[1], abs=1e-5)


def test_power_near_one_under_a_trace():
    def size(z, p):
        return direct.binomial_pvalue(z, 5e6, p, CDF, "less")

    cut = optimize.brentq(lambda z: size(z, 0.999999) - 0.05, 5e6 - 50, 5e6)
    power = jax.jit(lambda e: stats.binomial_power(5e6, 0.999999, 0.999998, Tulap(e), 0.05, "less"))
    assert power(1.0) == pytest.approx(size(cut, 0.999998), abs=1e-4)


@pytest.mark.slow
def test_counts_beyond_float32():
    z, n = 150_017_001, 300_000_000
    exact = direct.binomial_pvalue(z, n, 0.5, CDF, "two-sided")
    for count in z, jnp.int32(z):
        assert_within_error(stats.binomial_test(count, n, 0.5, N), exact)
    low, high = (float(end) for end in stats.binomial_interval(z, n, N))
    for end, inward in (low, 6e-8), (high, -6e-8):
        outer, inner = (
            direct.binomial_pvalue(z, n, end + d, CDF, "two-sided") for d in (0, inward)
        )
        assert outer <= 0.05 <= inner
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(lambda z: stats.binomial_test(z, n, 0.5, N))(1.0)


@pytest.mark.slow
def test_a_sample_size_is_not_rounded():
    n = stats.binomial_sample_size(0.001, 0.00101, N)
    assert n == 78_656_593 and n.dtype == np.float64

    def power(n):
        def chance(z, p, side):
            return direct.binomial_pvalue(z, n, p, CDF, side)

        cut = optimize.brentq(lambda z: chance(z, 0.001, "two-sided") - 0.05, n / 1000, n / 900)
        return chance(cut, 0.00101, "greater") + chance(n / 500 - cut, 0.00101, "less")

    assert power(n - 1) < 0.8 <= power(n)


@pytest.mark.slow
def test_comparators_take_large_counts():
    n, key = 3e8, jax.random.key(0)
    z = 13 / np.sqrt(45 * (1 - 22.5 / n))
    pvalue = comparators.z_test(n - 29, n, n - 16, n).pvalue
    assert pvalue == pytest.approx(2 * scipy_stats.norm.sf(z), rel=1e-6)
    fisher = scipy_stats.hypergeom(2 * n, 45, n).cdf([15, 16])
    pvalue = comparators.nonprivate_umpu_test(key, n - 29, n, n - 16, n, "less").pvalue
    assert fisher[0] < pvalue < fisher[1]
    eager, traced = (
        run(comparators.plugin_test)(key, 9, 30, 16, 30, N).pvalue for run in (lambda f: f, jax.jit)
    )
    assert eager == pytest.approx(float(traced), rel=1e-4)


def test_curves_and_noise_take_numbers_that_float32_lacks():
    normal = scipy_stats.norm
    assert GaussianDP(1.0)(1 - 2.0**-30) == pytest.approx(normal.cdf(normal.ppf(2.0**-30) - 1))
    for u in 1e-50, 1 - 2.0**-30:
        assert CDF(-abs(float(N.quantile(u)))) == pytest.approx(min(u, 1 - u), rel=1e-5, abs=0)
    wide = DiscreteCND(ApproxDP(1.0), 1e6)
    assert wide.pmf(3) == pytest.approx(np.tanh(0.5) / 1e6, rel=1e-6, abs=0)
    tails = DiscreteCND(ApproxDP(1.0)).sf([-1.0, 2.5, 60.0])
    np.testing.assert_allclose(tails, scipy_stats.dlaplace(1.0).sf([-1, 2, 60]), 1e-6, 1e-26)
    assert tails[2] == pytest.approx(np.exp(-60) / (1 + np.e), rel=1e-6, abs=0)


def test_a_curve_that_is_symmetric_in_float32_only_still_serves():
    c = 0.99 / (1 + np.e)
    noise = CND(PiecewiseLinear([0, c, 0.99, 1], [0.99, c + 1e-7, 0, 0]))
    assert noise.cdf(-1.3) == pytest.approx(float(Tulap(1.0, 0.01).cdf(-1.3)), abs=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: stats.binomial_test(11037, 104, 0.01, N),
        lambda: stats.binomial_interval([3.0, -28.0], 104, N),
        lambda: stats.two_proportion_test(10.3, 30, 11034, 189, N),
        lambda: stats.two_proportion_interval(11037, 104, 10.3, 30, N),
        lambda: stats.exchangeable_test(30.0, [0.5, 0.5], N),
        lambda: comparators.normal_test(11037, 104, 10.3, 30, N),
    ],
)
@pytest.mark.filterwarnings("ignore:.*intervals are empty")
def test_a_count_that_the_noise_cannot_explain_draws_a_warning(call):
    with pytest.warns(UserWarning, match="count comes before the size") as caught:
        call()
    assert caught[0].filename == __file__ and "1103" not in str(caught[0].message)


def test_a_count_just_within_reach_draws_none():
    assert CDF(-28.0) < 1e-12 < CDF(-26.0)
    assert stats.binomial_test(130, 104, 0.01, N).pvalue < 1e-30


@pytest.mark.slow
@settings(max_examples=40)
@given(
    n=st.floats(0, 9).map(lambda e: round(10**e)),
    p=st.sampled_from([0.0, 1.0]) | st.floats(-9, -0.3).map(lambda e: 10**e),
    near_one=st.booleans(),
    score=st.floats(-4, 4),
    epsilon=st.floats(-2, 1.5).map(lambda e: 10**e),
)
def test_host_numbers_get_the_directly_summed_answer(n, p, near_one, score, epsilon):
    p = 1 - p if near_one else p
    z = float(np.clip(n * p + score * (np.sqrt(n * p * (1 - p)) + 1 / epsilon), 0, n))
    cdf = functools.partial(direct.tulap_cdf, epsilon=epsilon)
    exact = direct.binomial_pvalue(z, n, p, cdf, "less")
    assert stats.binomial_test(z, n, p, Tulap(epsilon), "less").pvalue == pytest.approx(exact, 1e-6)


def test_a_curve_that_runs_in_float32_only_still_serves():
    zero = jnp.zeros(())
    f = CustomTradeoff(lambda a: jax.lax.max(zero, jax.lax.max(1 - 3 * a, (1 - a) / 3)))
    assert f(0.1) == pytest.approx(0.7) and CND(f).cdf(0.1) == pytest.approx(0.55)


def test_a_subclass_that_closes_over_a_traced_value_still_serves():
    def beta(slope):
        class Line(Tradeoff):
            def __call__(self, alpha):
                return 1 - slope * alpha

        return Line().power(0.125)

    assert jax.jit(beta)(2.0) == 0.25 and jax.grad(beta)(2.0) == 0.125
