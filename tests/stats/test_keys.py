"""Under ``jax_debug_key_reuse`` a function uses its key up, as those of ``jax.random`` do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import Tulap, stats
from jaxcnd.stats import comparators

pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")
NOISE, GROUPS = Tulap(1.0), (10, 30, 19, 40)


def drawn_early(key, theta):
    return theta + NOISE.sample(key)


def drawn_late(key, rate):
    """The count's key is kept for each theta, while the noise is drawn once."""
    count_key, noise_key = jax.random.split(key)
    return jax.random.poisson(count_key, rate) + jax.random.normal(noise_key)


def simulated(function, simulate):
    return lambda key: function(key, 3.3, simulate, (1, 9), replicates=19)[0]


USES = {
    "free_statistic": lambda key: stats.free_statistic(key, 0.3, NOISE),
    "simulation_test": simulated(stats.simulation_test, drawn_early),
    "simulation_interval": simulated(stats.simulation_interval, drawn_late),
    "proportions_test": lambda key: stats.proportions_test(key, [10, 19], 40, NOISE).pvalue,
    "nonprivate_umpu_test": lambda key: comparators.nonprivate_umpu_test(key, *GROUPS).pvalue,
    "semiprivate_test": lambda key: comparators.semiprivate_test(key, *GROUPS, NOISE).pvalue,
    "plugin_test": lambda key: comparators.plugin_test(key, *GROUPS, NOISE).pvalue,
    "bootstrap_test": lambda key: comparators.bootstrap_test(key, *GROUPS, NOISE).pvalue,
}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in USES if name != "free_statistic"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["free_statistic", "simulation_test", "bootstrap_test", "proportions_test"]
)
def test_one_use_keeps_its_draws_and_a_second_is_an_error(name):
    use = USES[name]
    unchecked = use(jax.random.key(1))
    with jax.debug_key_reuse(True):
        key = jax.random.key(1)
        np.testing.assert_array_equal(use(key), unchecked)
        for second in use, jax.random.normal:
            with pytest.raises(jax.errors.KeyReuseError):
                second(key)


@pytest.mark.parametrize("name", ["free_statistic", *SLOW])
def test_a_trace_may_use_a_key_once(name):
    use = USES[name]
    with jax.debug_key_reuse(True):
        jax.jit(use).trace(jax.random.key(1))
        with pytest.raises(jax.errors.KeyReuseError):
            jax.jit(lambda key: use(key) + use(key)).trace(jax.random.key(1))


def test_a_simulator_that_reuses_its_key_is_still_caught():
    def careless(key, theta):
        return jax.random.normal(key) + jnp.float32(jax.random.poisson(key, theta))

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        simulated(stats.simulation_test, careless)(jax.random.key(0))
