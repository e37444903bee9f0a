"""Noise so faint or so strong that its parameters overflow or underflow."""

import dp_accounting as dp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

from jaxcnd import GaussianDP
from jaxcnd.accounting import compose, dp_sgd, from_event
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._curves._base import Step
from jaxcnd.tradeoffs import SteepestLine
from tests.events import unchecked


def mixture(sigma):
    step = unchecked(dp.MixtureOfGaussiansDpEvent, sigma, [0.0, 1.0, 2.0], [0.5, 0.25, 0.25])
    return from_event(dp.SelfComposedDpEvent(step, 2))


def run(**options):
    return lambda sigma: dp_sgd(sigma, 0.5, 2, **options)


def chance_in_a_cut_batch():
    others = np.arange(10)
    return 0.5 * binom.pmf(others, 9, 0.5) @ np.minimum(1, 5 / (others + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "seen"),
    [
        (run(neighbours="replace"), 0.5),
        (run(), 0.5),
        (run(sampling="fixed"), 0.5),
        (run(group=3), 7 / 8),
        (run(max_batch_size=5, dataset_size=10), chance_in_a_cut_batch()),
        (mixture, 0.5),
    ],
)
def test_no_noise_gives_away_every_example_that_is_seen(build, seen, float32):
    for sigma in 1e-155, 1e-320:
        assert build(sigma).epsilon_at(1e-5) == np.inf
        assert build(sigma).delta_at(1) == pytest.approx(1 - (1 - seen) ** 2)
    for sigma in 1e155, 1.7e308:
        assert build(sigma).epsilon_at(1e-5) == 0


def test_a_subnormal_mu():
    assert GaussianDP(6e-309).delta_at(1) == GaussianDP(6e-309).epsilon_at(1e-5) == 0


def test_a_tiny_mu_does_not_square_to_no_loss():
    assert compose(GaussianDP(1e-200), times=2).epsilon_at(0) == np.inf


def test_a_traced_sigma_of_zero_or_infinity_is_bad():
    mus = jax.vmap(lambda sigma: dp_sgd(sigma, 1, 4).mu)(np.array([0.0, np.inf, 2.0]))
    np.testing.assert_array_equal(mus, [np.nan, np.nan, 1])


class Broken(Step):
    def _profile(self, epsilon):
        return (jnp.full_like(epsilon, jnp.nan),) * 2

    def _steepest_line(self):
        return SteepestLine(jnp.array(jnp.nan), jnp.array(0.0))


def test_a_nan_inside_the_accountant_reads_as_no_privacy():
    f = compose(as_guarantee(Broken()), GaussianDP(0.1), times=2)
    assert f.epsilon_at(1e-5) == np.inf and f.delta_at(1) == 1


@pytest.mark.slow
def test_the_best_of_several_runs_at_the_extremes():
    def epsilon(*events):
        best = dp.dp_event.RepeatAndSelectDpEvent(dp.ComposedDpEvent(list(events)), 10, 1)
        return from_event(best).epsilon_at(1e-5)

    plain, never = dp.GaussianDpEvent(1.0), dp.SelfComposedDpEvent(dp.GaussianDpEvent(0.0), 0)
    assert epsilon(dp.PoissonSampledDpEvent(0.1, dp.GaussianDpEvent(1e-155))) == np.inf
    assert epsilon(plain, dp.GaussianDpEvent(1e200)) == epsilon(plain, never) == epsilon(plain)
