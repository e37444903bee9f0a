"""Ground on which a search is easily lost, against the p-values of parameters near the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import stats
from tests.stats import dense

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32", "usual_promotion")]


def temperatures(key, theta):
    data_key, noise_key = jax.random.split(key)
    x = jnp.clip(theta[0] + theta[1] * jax.random.normal(data_key, (100,)), 36, 39) - 36
    noise = jnp.array([0.03, 0.09]) * jax.random.normal(noise_key, (2,))
    return jnp.stack([x.mean(), x.var(ddof=1)]) + noise


def counts(key, rates):
    z, means = jax.random.normal(key, (2, 2)), jnp.array([1e7, 100]) * rates
    return means + jnp.sqrt(means * (1 - rates)) * z[0] + z[1]


def product(key, theta):
    return theta[0] * theta[1] + 0.05 * jax.random.normal(key)


def trend(key, theta):
    data_key, noise_key = jax.random.split(key)
    year, z = jnp.linspace(2000, 2020, 60), jax.random.normal(data_key, (60,))
    y = jnp.clip((theta[0] + theta[1] * year + theta[2] * z - 50) / 20, -1, 1)
    sums = jnp.stack([y.sum(), (y * (year - 2010) / 10).sum(), (y * y).sum()])
    return sums + 0.5 * jax.random.normal(noise_key, (3,))


def three_means(key, theta):
    data_key, noise_key = jax.random.split(key)
    x = jnp.clip(theta[:3, None] + theta[3] * jax.random.normal(data_key, (3, 40)) - 37, -2, 2)
    noise = 0.03 * jax.random.normal(noise_key, (4,))
    return jnp.append(x.mean(axis=1), x.var(axis=1).mean()) + noise


def releases(simulate, truth, count=4):
    for key in jax.random.split(jax.random.key(0), count):
        yield key, simulate(jax.random.fold_in(key, 1000), np.array(truth)), simulate


@pytest.mark.parametrize(
    "simulate, truth, spread, bounds",
    [
        (temperatures, [37, 0.5], [0.3, 0.4], ([30, 0.01], [40, 1e5])),
        (temperatures, [37, 0.5], [0.3, 0.4], ([-1e4, 0.01], [1e4, 10])),
        (temperatures, [37, 0.5], [0.3, 0.4], ([-1e3, 0.01], [1e3, 1e3])),
        (counts, [1e-5, 0.5], [5e-6, 0.25], ([0, 0], [1, 1])),
    ],
    ids=["a wide sd", "a wide mean", "a narrowing valley", "a rare rate beside a common one"],
)
def test_axes_of_unlike_scales(simulate, truth, spread, bounds):
    thetas = dense.grid(np.subtract(truth, spread), np.add(truth, spread), 25)
    for args in releases(simulate, truth):
        pvalues = dense.pvalues(*args, thetas)
        interval = stats.simulation_interval(*args, bounds)
        assert dense.shortfalls(interval, thetas[pvalues > 0.05]).max() <= 0
        assert not interval.at_edge[0]
        if simulate is counts:
            assert stats.simulation_test(*args, bounds).pvalue >= pvalues.max()


@pytest.mark.parametrize("low, high", [(0, 100), (-10, 10)])
def test_parameters_that_are_known_only_by_their_product_reach_the_box(low, high):
    thetas = dense.grid([high, 0], [high, 2 / high], 201)[::201]
    for args in releases(product, [1.0, 1.0]):
        least = thetas[dense.pvalues(*args, thetas) > 0.05, 1].min()
        interval = stats.simulation_interval(*args, ([low] * 2, [high] * 2))
        assert interval.at_edge.all() and np.all(interval.high == high)
        assert np.all(interval.low <= (low or least))


def test_the_thin_ridge_of_a_trend_on_the_calendar_year():
    middle, slope, sd = dense.grid([46, 0.4, 0.1], [54, 1.6, 10], 13).T
    thetas = np.stack([middle - 2010 * slope, slope, sd], axis=1)
    for args in releases(trend, [-1960, 1.0, 5], 8):
        interval = stats.simulation_interval(*args, ([-1e4, -10, 0.1], [1e4, 10, 20]))
        assert dense.shortfalls(interval, thetas[dense.pvalues(*args, thetas) > 0.05]).max() <= 0


def test_a_box_in_which_clamping_leaves_every_axis_mostly_flat():
    truth = np.array([36.8, 37, 37.5, 0.5])
    for args in releases(three_means, truth):
        found = stats.simulation_test(*args, ([0, 0, 0, 0.01], [1000, 1000, 1000, 10]))
        assert found.pvalue >= dense.pvalues(*args, truth[None])[0]
