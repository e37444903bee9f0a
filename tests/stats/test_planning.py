"""Power and sample size for two groups, and the test of tests."""

import jax
import numpy as np
import pytest
from jax.scipy import special
from scipy import optimize
from scipy import stats as scipy_stats
from scipy.special import ndtr
from statsmodels.stats.proportion import power_proportions_2indep

from jaxcnd import ApproxDP, CustomTradeoff, DiscreteCND, GaussianNoise, LogConcaveCND, Tulap, stats
from tests.stats import direct


def test_power_is_the_million_replicate_figure(float32):
    found = stats.two_proportion_power(400, 0.5, 400, 0.6, Tulap(0.1), 0.05, "less")
    assert found == pytest.approx(0.503, abs=1.5e-3)


def simulated_power(n, rate_x, m, rate_y, noises, alternative, difference):
    """Simulate in NumPy, with the critical values from direct sums."""
    rng, draws = np.random.default_rng(0), 10**6
    x, y = (
        rng.binomial(size, rate, draws) + rng.normal(0, sd, draws)
        for size, rate, sd in zip((n, m), (rate_x, rate_y), noises, strict=True)
    )
    second = np.clip(
        (x + y - n * difference) / (n + m), max(-difference, 0), min(1 - difference, 1)
    )
    rates, t = np.linspace(second.min(), second.max(), 40), x / n - y / m
    a, b = np.arange(n + 1), np.arange(m + 1)

    def quantile(rate, u):
        chances = np.outer(
            scipy_stats.binom.pmf(a, n, np.clip(rate + difference, 0, 1)),
            scipy_stats.binom.pmf(b, m, rate),
        )
        atoms, sd = np.subtract.outer(a / n, b / m), np.hypot(noises[0] / n, noises[1] / m)
        return optimize.brentq(
            lambda c: np.sum(chances * ndtr((c - atoms) / sd)) - u, -9, 9, xtol=1e-6
        )

    def cut(u):
        return np.interp(second, rates, [quantile(rate, u) for rate in rates])

    if alternative == "two-sided":
        return np.mean((t < cut(0.025)) | (t > cut(0.975)))
    return np.mean(t < cut(0.05) if alternative == "less" else t > cut(0.95))


@pytest.mark.parametrize(
    "design",
    [
        (3, 0.1, 3, 0.9, (0.4, 0.4), "two-sided", 0.0),
        (5, 0.6, 120, 0.1, (0.5, 3.0), "greater", 0.0),
        (60, 0.005, 40, 0.12, (0.3, 0.3), "two-sided", 0.0),
        (40, 0.98, 50, 0.97, (1.0, 0.5), "greater", -0.1),
    ],
    ids=["tiny", "lopsided", "rare", "a margin"],
)
def test_power_against_a_simulation(design):
    *groups, sds, alternative, difference = design
    noises = [GaussianNoise(1 / sd) for sd in sds]
    found = stats.two_proportion_power(*groups, noises, 0.05, alternative, difference=difference)
    assert found == pytest.approx(simulated_power(*design), abs=0.003)


@pytest.mark.slow
def test_power_with_a_callables_noise_against_a_simulation():
    def normal(t):
        return CustomTradeoff(lambda alpha, mu: special.ndtr(-special.ndtri(alpha) - mu), t)

    found = stats.two_proportion_power(20, 0.3, 25, 0.7, LogConcaveCND(normal))
    expected = simulated_power(20, 0.3, 25, 0.7, (1.0, 1.0), "two-sided", 0.0)
    assert found == pytest.approx(expected, abs=0.003)


def test_power_with_whole_noise_by_enumeration():
    pmf = np.diff(direct.tulap_cdf(np.arange(-15.5, 16), 1.5))

    def law(rate):
        return np.convolve(scipy_stats.binom.pmf(range(21), 20, rate), pmf)

    x, y = np.indices((51, 51)) - 15
    tails = [np.cumsum(np.convolve(law(r), law(r)[::-1])) for r in np.arange(41) / 40]
    rejects = np.array(tails)[np.clip(x + y, 0, 40), x - y + 50] <= 0.05
    found = stats.two_proportion_power(20, 0.3, 20, 0.7, DiscreteCND(ApproxDP(1.5)), 0.05, "less")
    assert found == pytest.approx(law(0.3) @ rejects @ law(0.7), abs=0.003)
    assert stats.two_proportion_power(10, 0, 10, 0, DiscreteCND(ApproxDP(np.inf))) < 1e-4


@pytest.mark.parametrize("rates, allocation", [((0.5, 0.6), 1.0), ((0.2, 0.2001), 2.5)])
def test_a_size_has_the_power_and_with_little_noise_is_statsmodels(rates, allocation, float32):
    n = int(stats.two_proportion_sample_size(*rates, Tulap(20.0), allocation=allocation))
    sizes = np.array([n - 1, n])
    with jax.enable_x64(True):
        second = np.ceil(allocation * sizes)
        short, enough = stats.two_proportion_power(sizes, rates[0], second, rates[1], Tulap(20.0))
        assert short < 0.8 <= enough
    peer = power_proportions_2indep(rates[0] - rates[1], rates[1], n, allocation).power
    assert peer == pytest.approx(0.8, abs=0.003)


@pytest.mark.slow
def test_a_gradient_outside_jit_is_the_slope_in_every_argument():
    def power(n, rate, epsilon, delta, alpha, difference):
        noise = Tulap(epsilon, delta)
        return stats.two_proportion_power(n, rate, 300, 0.6, noise, alpha, difference=difference)

    point, steps = (400.0, 0.5, 0.3, 1e-3, 0.05, 0.01), np.array([1, *[1e-4] * 5])
    slopes = jax.grad(power, range(6))(*point)
    rises = power(*(point + np.diag(steps)).T) - power(*(point - np.diag(steps)).T)
    np.testing.assert_allclose(slopes, rises / (2 * steps), rtol=0.01)


@pytest.mark.slow
def test_power_is_traced_batched_and_differentiated_in_float32(float32):
    def power(epsilon, alpha=0.05):
        return stats.two_proportion_power(400, 0.5, 300, 0.6, Tulap(epsilon), alpha)

    cases = np.float32([[0.1, 0.3, -1, 0.1], [0.05, 0.05, 0.05, 5e-8]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power)))(*cases)
    np.testing.assert_allclose(values[:2], power([0.1, 0.3]), atol=1e-4)
    differences = (power([0.101, 0.301]) - power([0.099, 0.299])) / 0.002
    np.testing.assert_allclose(slopes[:2], differences, rtol=0.01)
    assert np.isnan(values[2:]).all()
    value, slope = jax.value_and_grad(power)(0.1)
    assert value.dtype == slope.dtype == np.float32
    np.testing.assert_allclose([value, slope], [values[0], slopes[0]], rtol=1e-3)
    assert np.isnan(jax.value_and_grad(power)(-1.0)).all()


@pytest.mark.slow
def test_a_size_has_a_slope_in_epsilon():
    def size(epsilon):
        return stats.two_proportion_sample_size(0.5, 0.55, Tulap(epsilon))

    n, slope = jax.jit(jax.value_and_grad(size))(0.05)
    assert n == size(0.05)
    assert slope == pytest.approx(float(size(0.052) - size(0.048)) / 0.004, rel=0.02)


@pytest.mark.parametrize(
    "args, options, message",
    [
        ((0.5, 0.5), {}, "must differ from the null"),
        ((0.5, 0.6), {"alternative": "greater"}, "must be above the null"),
        ((0.5, 0.6), {"power": 0.04}, "power must be above alpha"),
        ((0.5, 0.6), {"alpha": 1e-14}, r"alpha must lie in \[1e-10"),
        ((0.5, 0.6), {"difference": 1.5}, "between -1 and 1"),
        ((0.5, 0.6), {"allocation": 0}, "allocation must be positive"),
        ((0.5, 0.5 + 1e-9), {}, "No groups of up to"),
    ],
)
def test_a_size_that_cannot_be(args, options, message):
    with pytest.raises(ValueError, match=message):
        stats.two_proportion_sample_size(*args, Tulap(1.0), **options)


def t_test_power(size, level):
    cut = scipy_stats.t.isf(level / 2, size - 1)
    return sum(scipy_stats.nct.sf(cut, size - 1, side * size**0.5) for side in (1, -1))


def test_the_test_of_tests_has_its_authors_figures(float32):
    found = stats.binomial_test(3.716806, 3, 0.2, Tulap(1.0), "greater").pvalue
    assert found == pytest.approx(0.02803017, abs=1e-8)
    plan = stats.plan_test_of_tests(t_test_power, 30, Tulap([1.0, 0.3]))
    assert plan.parts[0] == 5 and plan.power[0] == pytest.approx(0.661, abs=1e-3)
    assert plan.parts[1] > 5 and plan.power[1] < 0.5
    with pytest.raises(ValueError, match="a number for each level"):
        stats.plan_test_of_tests(lambda size, levels: 0.5, 30, Tulap(1.0))
    with pytest.raises(ValueError, match="NaN for every"):
        stats.plan_test_of_tests(lambda size, levels: levels * np.nan, 30, Tulap(1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda rate: stats.two_proportion_power(400, rate, 300, 0.6, Tulap(1.0)),
        lambda rate: stats.binomial_sample_size(rate, 0.6, Tulap(1.0)),
    ],
    ids=["power", "size"],
)
def test_a_second_derivative_that_would_miss_the_curvature_is_refused(fn):
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(fn)), 0.5)
