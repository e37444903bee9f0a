import functools

import jax
import numpy as np
import pytest
from scipy import stats as scipy_stats

from jaxcnd import CND, CustomTradeoff, GaussianDP, GaussianNoise, LaplaceNoise, Tulap, stats
from tests import curves
from tests.stats import direct

PUBLISHED = [
    (10.3, 30, 19.7, 30, 0.1, 0.29361904822),
    (0.2, 10, -0.3, 200, 3, 0.69460687430),
    (5.2, 50, 44.6, 50, 2, 5.00012006e-16),
    (104.3, 11_037, 188.6, 11_034, 1, 4.46852941e-07),
    (57.4, 200_745, 141.7, 201_229, 1, 2.28560758e-09),
]


def sweep(size, seed=0):
    """Designs from 1 to 1e6, with clamped estimates and far tails."""
    rng = np.random.default_rng(seed)
    n = np.round(10 ** (6 * rng.uniform(size=size) ** 2))
    m = np.where(
        rng.uniform(size=size) < 0.4,
        n,
        np.clip(np.round(n * 10 ** rng.uniform(-2, 2, size)), 1, 1e6),
    )
    epsilon, rate = 10 ** rng.uniform(-2, 1, size), np.clip(rng.uniform(-0.3, 1.3, size), 0, 1)
    depth = rng.choice([1, 1, 3, 8], size)
    x, y = (
        k * rate
        + depth * rng.normal(size=size) * (np.sqrt(k * rate * (1 - rate)) + 0.3 + 1 / epsilon)
        for k in (n, m)
    )
    return x, n, y, m, epsilon


def assert_accurate(result, exact, precision=64):
    error = np.abs(result.pvalue - exact)
    assert np.all(result.converged) and np.all((result.pvalue >= 0) & (result.pvalue <= 1))
    assert error.max() <= (1e-6 if precision == 64 else 1e-4)
    if precision == 64:
        assert np.all(error <= np.maximum(1e-3 * exact, 1e-33))


@pytest.mark.slow
@direct.far_counts
def test_published_values_and_a_sweep_against_direct_summation(precision, batch_route):
    *table, published = np.transpose(PUBLISHED)
    x, n, y, m, epsilon = np.hstack([table, sweep(80)]).astype(f"float{precision}").astype(float)
    exact = np.array(
        [
            direct.less_pvalue(*case[:4], direct.tulap_bins(case[4]))
            for case in zip(x, n, y, m, epsilon, strict=True)
        ]
    )
    x, y = x.astype(f"float{precision}"), y.astype(f"float{precision}")
    result = stats.two_proportion_test(x, n, y, m, Tulap(epsilon), "less")
    assert_accurate(result, exact, precision)
    if precision == 64:
        np.testing.assert_allclose(exact[:5], published, rtol=1e-8)
        assert np.all(np.abs(result.pvalue - exact) <= result.error + 1e-9 * exact + 1e-36)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "reach", "m"),
    [
        (lambda: CND(GaussianDP(1.5)).tabulate(), 9, 31),
        (lambda: Tulap(0.7, 0.01), 8, 12),
        (lambda: GaussianNoise(2.0), 7, 12),
        (lambda: LaplaceNoise(3.0), 28, 31),
        (lambda: CND(curves.random_polygon(1)), 70, 12),
        (lambda: CND(CustomTradeoff(curves.approx, 1.0, 0.01)), 6, 31),
    ],
)
@direct.far_counts
def test_every_kind_of_noise(build, reach, m):
    noise = build()
    bins = direct.noise_bins(lambda x: np.asarray(noise.cdf(x)), reach, 1024)
    x, y = (
        np.array([3.3, 7.1, -0.2, -2.5, 0.4, -3.0, 12.3]),
        m * np.array([0.5, 0.4, 0.01, 0.05, 0.99, 1.2, 1.0]),
    )
    exact = np.array([direct.less_pvalue(a, 12, b, m, bins) for a, b in zip(x, y, strict=True)])
    test = functools.partial(stats.two_proportion_test, n=12, m=m, noise=noise, alternative="less")
    assert_accurate(test(x, noisy_y=y), exact)
    if noise._runs_in_numpy:
        assert_accurate(jax.jit(test)(x, noisy_y=y), exact)


@pytest.mark.slow
def test_vmap_a_large_batch_and_the_two_sided_pvalue():
    rng = np.random.default_rng(2)
    x, y = rng.normal(12, 12, (2, 3000))
    x[:3] = np.inf, -np.inf, np.nan
    result = jax.vmap(lambda a, b: stats.two_proportion_test(a, 30, b, 40, Tulap(0.3)))(x, y)
    less = np.array(
        [
            direct.less_pvalue(a, 30, b, 40, direct.tulap_bins(0.3))
            for a, b in zip(x[3::40], y[3::40], strict=True)
        ]
    )
    np.testing.assert_allclose(result.pvalue[3::40], 2 * np.minimum(less, 1 - less), atol=1e-6)
    np.testing.assert_array_equal(result.pvalue[:3], [0, 0, np.nan])
    assert result.converged[3:].all() and not result.converged[2]


@pytest.mark.slow
def test_an_unreachable_tolerance_is_reported():
    assert not stats.two_proportion_test(3.0, 10, 5.0, 10, GaussianNoise(1e7)).converged


@pytest.mark.slow
def test_gradient_in_epsilon():
    slope = jax.jit(
        jax.grad(
            lambda e: stats.two_proportion_test(10.3, 30, 19.7, 40, LaplaceNoise(e), "less").pvalue
        )
    )(0.5)
    ends = [
        direct.less_pvalue(
            10.3, 30, 19.7, 40, direct.noise_bins(scipy_stats.laplace(0, 1 / e).cdf, 60, 64)
        )
        for e in (0.4999, 0.5001)
    ]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_berger_boos_maximises_over_the_rate_and_is_valid():
    noise, rng, bins = Tulap(3.0), np.random.default_rng(0), direct.tulap_bins(3.0)
    x, y = rng.binomial(5, 0.15, (2, 1000)) + np.array(noise.sample(jax.random.key(0), (2, 1000)))
    pvalue = stats.two_proportion_test(x, 5, y, 5, noise, "less", method="berger-boos").pvalue
    # These totals leave a rate of 1/2 plausible, where a small p-value is at its largest.
    seen = np.flatnonzero((x < y) & (x + y > 1))[:8]
    worst = [
        max(direct.difference_cdf((a - b) / 5, 5, 5, (r, r), bins) for r in np.linspace(0, 0.5, 26))
        for a, b in zip(x[seen], y[seen], strict=True)
    ]
    np.testing.assert_allclose(pvalue[seen], np.add(worst, 1e-4), atol=2e-5)
    assert np.mean(pvalue <= 0.05) <= 0.05


@pytest.mark.slow
def test_the_interval_inverts_the_test_and_covers(batch_route):
    noise, rng = Tulap(1.0), np.random.default_rng(0)
    x, y = rng.binomial([[40], [50]], [[0.3], [0.5]], (2, 1500)) + np.array(
        noise.sample(jax.random.key(0), (2, 1500))
    )
    low, high = stats.two_proportion_interval(x, 40, y, 50, noise)
    assert np.mean((low <= -0.2) & (high >= -0.2)) == pytest.approx(0.95, abs=0.017)
    for end, chance in (float(low[0]), 0.975), (float(high[0]), 0.025):
        second = (x[0] + y[0] - 40 * end) / 90
        t = x[0] / 40 - y[0] / 50
        assert direct.difference_cdf(
            t, 40, 50, (second + end, second), direct.tulap_bins(1.0)
        ) == pytest.approx(chance, abs=2e-6)
