"""A gradient agrees with a difference in every argument, or is refused. It is no false zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import ApproxDP, DiscreteCND, GaussianNoise, Tulap, stats
from jaxcnd.stats import comparators

D, PHI = DiscreteCND(ApproxDP(1.0)), np.linspace(0.1, 1, 9)


def geometric(ratio):
    weights = ratio ** np.arange(9.0)
    return weights / weights.sum()


def whole(epsilon):
    return DiscreteCND(ApproxDP(epsilon))


SMOOTH = {
    "binomial_test": (
        lambda z, p, e, s: stats.binomial_test(z, 200, p, Tulap(e), sensitivity=s).pvalue,
        (118.4, 0.55, 1.0, 1.3),
    ),
    "binomial_interval": (
        lambda z, level, e: stats.binomial_interval(z, 200, Tulap(e), level, "less")[1],
        (118.4, 0.9, 1.0),
    ),
    "binomial_power, whole": (
        lambda p, q, alpha, e: stats.binomial_power(200, p, q, whole(e), alpha, "greater"),
        (0.553, 0.62, 0.05, 1.0),
    ),
    "binomial_umpu": (
        lambda p, alpha, e: stats.binomial_umpu(8, p, Tulap(e), alpha).phi,
        (0.3, 0.05, 1.0),
    ),
    "exchangeable_power": (
        lambda a, b, u, e: stats.exchangeable_power(geometric(a), geometric(b), Tulap(e), u),
        (0.8, 1.3, 0.05, 1.0),
    ),
    "free_pvalue": (
        lambda t, top, a, e: stats.free_pvalue(t, top * PHI, geometric(a), Tulap(e)),
        (0.3, 0.4, 0.8, 1.0),
    ),
    "two_proportion_test": (
        lambda x, y, e, d: stats.two_proportion_test(x, 20, y, 30, Tulap(e), difference=d).pvalue,
        (10.3, 19.6, 1.0, 0.1),
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("name", SMOOTH)
def test_a_gradient_and_a_difference(name):
    fn, point = SMOOTH[name]
    point = np.array(point) * np.random.default_rng(0).uniform(0.999, 1.001, len(point))
    slopes = jax.jit(jax.jacrev(lambda args: fn(*args)))(point)
    steps = 1e-4 * point
    differences = [fn(*point + step) - fn(*point - step) for step in np.diag(steps)]
    np.testing.assert_allclose(slopes, np.transpose(differences) / (2 * steps), 0.02, 1e-8)


@pytest.mark.slow
def test_a_size_for_one_group_has_a_slope():
    def size(mu):
        return stats.binomial_sample_size(0.3, 0.35, GaussianNoise(mu), alternative="greater")

    slope = jax.jit(jax.jacfwd(size))(0.05)
    assert slope == pytest.approx(float(size(0.053) - size(0.047)) / 0.006, rel=0.02)


def shifted(key, theta):
    return theta + jax.random.normal(key)


def interval(observed=3.0, simulate=shifted):
    key = jax.random.key(0)
    return stats.simulation_interval(key, observed, simulate, (0, 9), 0.9, replicates=19)


REFUSED = {
    "a whole count": lambda z: stats.binomial_test(z, 30, 0.5, D).pvalue,
    "its size": lambda n: stats.binomial_power(n, 0.5, 0.6, D),
    "its interval": lambda z: stats.binomial_interval(z, 30, D)[0],
    "an exchangeable one": lambda z: stats.exchangeable_test(z, geometric(0.8), D).pvalue,
}
REFUSED_AFTER_A_TRACE = {
    "a raw count": lambda x: comparators.plugin_test(jax.random.key(0), x, 9, 2, 9, Tulap(1.0))[1],
    "a rank": lambda e: comparators.bootstrap_test(jax.random.key(0), 3, 9, 2, 9, Tulap(e)).pvalue,
    "a release": lambda z: interval(z).low,
    "a simulator": lambda s: interval(simulate=lambda key, theta: s * shifted(key, theta)).low,
}


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize(
    "name", [*REFUSED, *(pytest.param(n, marks=pytest.mark.slow) for n in REFUSED_AFTER_A_TRACE)]
)
def test_a_slope_that_does_not_exist_is_an_error(name):
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad((REFUSED | REFUSED_AFTER_A_TRACE)[name])(jnp.asarray(3.0))


@pytest.mark.slow
def test_a_size_for_two_groups_with_whole_noise_follows_its_trend():
    def size(args):
        return stats.two_proportion_sample_size(
            0.5, 0.55, whole(args[0]), alternative="less", allocation=args[1]
        )

    point, steps = np.array([0.05, 1.5]), np.array([0.002, 0.05])
    differences = np.array([size(point + step) - size(point - step) for step in np.diag(steps)])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(size))(point), differences / (2 * steps), 0.05)
