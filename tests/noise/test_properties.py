"""Two ways of asking a noise the same question agree. No oracle is needed."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    DiscreteCND,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    LinfNoise,
    LogConcaveCND,
    Tulap,
    audit,
    montecarlo,
    privatize,
    release,
)
from jaxcnd.numpyro import Privatized
from tests import curves
from tests.test_threads import THREADS, at_once

KEY = jax.random.key(0)
slow = pytest.mark.slow

# Each question takes a parameter, a point and a sensitivity, and gives several answers.


def pointwise(build):
    def ask(parameter, x, scale):
        noise = build(parameter)
        return noise.cdf(x), noise.logpdf(x), noise.quantile(1 / (1 + scale))

    return ask


def moments(build):
    return lambda parameter, x, _: (build(parameter).cf(x), build(parameter).variance())


def truncated(epsilon):
    return Tulap(epsilon, 1e-6 * epsilon)


def whole(parameter, _, scale):
    noise = DiscreteCND(GaussianDP(parameter), scale)
    return noise.pmf(2), noise.cdf(-1), noise.sf(3)


def vector(parameter, x, scale):
    return (LinfNoise(parameter).logpdf(jnp.stack([x, scale], axis=-1)),)


def observed(parameter, x, scale):
    distribution = Privatized(x, LaplaceNoise(parameter), scale)
    return distribution.log_prob(1), distribution.cdf(1), distribution.variance


def draws(parameter, x, scale):
    return (
        privatize(KEY, x, truncated(parameter), scale),
        LinfNoise(parameter).sample(KEY, 2)[0],
        Privatized(x, GaussianNoise(parameter), scale).sample(KEY),
    )


SLOW = {
    "Tulap": pointwise(truncated),
    "moments in closed form": moments(truncated),
    "moments by quadrature": moments(lambda mu: CND(GaussianDP(mu))),
    "GaussianNoise": pointwise(GaussianNoise),
    "a shift family": pointwise(lambda epsilon: CND(LaplaceDP(epsilon))),
    "the recursion": pointwise(lambda shift: CND(CustomTradeoff(curves.logistic, shift))),
    "LogConcaveCND": pointwise(lambda shift: LogConcaveCND(curves.logistic_family, shift)),
    "DiscreteCND": whole,
    "LinfNoise": vector,
    "Privatized": observed,
}
QUESTIONS = [
    pytest.param(pointwise(LaplaceNoise), id="LaplaceNoise"),
    *(pytest.param(ask, id=name, marks=slow) for name, ask in SLOW.items()),
]
DRAWS = pytest.param(draws, id="draws", marks=slow)


def points(count):
    """Return rows of a parameter, a point and a sensitivity."""
    return np.random.default_rng(0).uniform([0.3, -4, 0.5], [3, 4, 5], (count, 3))


@pytest.mark.parametrize("ask", [*QUESTIONS, DRAWS])
def test_an_int_means_the_equal_float(ask, float32):
    for row in np.ceil(points(3)):
        expected = ask(*row.tolist())
        for kind in int, np.int64:
            np.testing.assert_array_equal(ask(*map(kind, row)), expected)


@pytest.mark.parametrize("ask", QUESTIONS)
def test_an_element_a_batch_and_jit_agree(ask, float32):
    rows = points(3).astype(np.float32).astype(float)
    singly = np.transpose([ask(*row) for row in rows.tolist()])
    np.testing.assert_allclose(ask(*rows.T), singly, rtol=1e-6, atol=1e-9)
    # Under jit the arithmetic is in float32 too.
    np.testing.assert_allclose(jax.jit(ask)(*rows.T), singly, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("ask", [*QUESTIONS, DRAWS])
def test_a_derivative_is_a_difference_in_every_argument(ask):
    @jax.jit
    def along(row, direction):
        return jax.jvp(lambda row: jnp.stack(ask(*row)), (row,), (direction,))

    for row in points(10):
        for step in 1e-6 * np.eye(3):
            above, below = (np.asarray(along(row + h, step)[0]) for h in (step, -step))
            np.testing.assert_allclose(along(row, step)[1], (above - below) / 2, 1e-4, 1e-12)


def test_a_release_and_an_audit_take_ints_as_floats(monkeypatch):
    def ask(kind):
        monkeypatch.setattr("secrets.randbits", random.Random(0).getrandbits)
        noises = LaplaceNoise(kind(2)), GaussianNoise(kind(2)), ApproxDP(kind(2))
        first = np.arange(200).astype(kind)
        curve = audit.empirical_tradeoff(first, first + 50)
        return [*(release(kind(7), noise, kind(3)) for noise in noises), *curve.upper]

    assert ask(int) == ask(float)


@slow
@pytest.mark.parametrize(
    "ask",
    [
        lambda noise: noise.cdf(-1.3),
        lambda noise: privatize(KEY, 3, noise),
        lambda noise: noise.tabulate().quantile(0.1),
        lambda noise: release(7, noise, 1e-9, whole=True),
        lambda noise: montecarlo.mean(noise.sample, KEY, 100).mean,
    ],
    ids=["cdf", "privatize", "tabulate", "release", "montecarlo"],
)
def test_threads_that_share_a_fresh_noise_get_what_one_does(ask, float32):
    # A new function has nothing compiled or cached for it.
    noise = CND(CustomTradeoff(lambda alpha: curves.logistic(alpha, 0.7)))
    np.testing.assert_array_equal(at_once(lambda: ask(noise)), [ask(noise)] * THREADS)


def test_threads_release_with_noise_of_their_own():
    assert len(set(at_once(lambda: release(0, GaussianNoise(1e-3))))) == THREADS


@slow
def test_the_least_delta_lowers_the_variance_steeply(precision):
    value, slope = jax.value_and_grad(lambda noise: noise.variance())(Tulap(1.0, 0.0))
    exact = 2 * np.e / (np.e - 1) ** 2 + 1 / 12, -2 * np.e * (np.e + 1) / (np.e - 1) ** 3
    np.testing.assert_allclose([value, slope.epsilon], exact, rtol=1e-5)
    assert slope.delta < -1000
