"""Whole noise is right or refused, however wide it is."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxcnd import CND, ApproxDP, CustomTradeoff, DiscreteCND, GaussianDP, privatize
from tests import curves, oracles

KEY = jax.random.key(0)


def whole(epsilon, sensitivity):
    return DiscreteCND(ApproxDP(epsilon), sensitivity)


def test_draws_that_would_skip_whole_numbers_are_refused(precision):
    wide = 1e6 if precision == 32 else 1e15
    for epsilon, sensitivity in (1.0, wide), (1.0, 100 * wide), (1 / wide, 1.0):
        with pytest.raises(ValueError, match=f"too wide for float{precision}.*release"):
            whole(epsilon, sensitivity).sample(KEY, 20_000)
    for epsilon, sensitivity in (1.0, wide / 20), (100 / wide, 1.0):
        draws = np.asarray(whole(epsilon, sensitivity).sample(KEY, 20_000))
        assert np.mean(draws % 2) == pytest.approx(0.5, abs=0.015)


@pytest.mark.slow
def test_under_a_trace_only_the_wide_members_are_nan(float32):
    draws = jax.jit(lambda s: whole(1.0, s).sample(KEY))(jnp.array([1, 120_000, 122_000, 1e8, -1]))
    assert np.isnan(draws).tolist() == [False, False, True, True, True]


@pytest.mark.slow
def test_the_limit_follows_the_type_that_is_asked_for():
    recursive = DiscreteCND(CustomTradeoff(curves.logistic, 1.0), 1e8)
    for noise, dtype in (whole(1.0, 1e8), "float32"), (whole(1.0, 300), "bfloat16"):
        with pytest.raises(ValueError, match=f"too wide for {dtype}"):
            noise.sample(KEY, 3, dtype)
    with pytest.raises(ValueError, match="too wide for float32"):
        recursive.sample(KEY, 3, "float32")
    assert np.any(np.asarray(recursive.sample(KEY, 20)) % 2)


@pytest.mark.slow
def test_a_key_gives_the_rounded_draws_of_the_canonical_noise(precision):
    expected = np.round(1e4 * np.asarray(CND(GaussianDP(1.0)).sample(KEY, 50_000)))
    np.testing.assert_array_equal(DiscreteCND(GaussianDP(1.0), 1e4).sample(KEY, 50_000), expected)


def test_no_draw_is_shared_between_sensitivities():
    with pytest.raises(ValueError, match=r"shape \(2,\) broadcasts to"):
        whole(1.0, [1, 2]).sample(KEY, (0, 1))


def test_privatize_does_not_take_whole_noise():
    with pytest.raises(TypeError, match="got DiscreteCND"):
        privatize(KEY, 3, whole(1.0, 1))


@pytest.mark.parametrize("wrt", [0, 1])
def test_draws_refuse_a_derivative(wrt, float32):
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(lambda *args: whole(*args).sample(KEY), wrt), 1.0, 2.0)


def test_draws_may_be_part_of_what_is_differentiated_in_something_else(float32):
    def loss(x):
        return x * whole(jax.lax.stop_gradient(x), 1e3).sample(KEY)

    assert jax.jit(jax.grad(loss))(1.0) == jax.jit(loss)(1.0) != 0


def test_the_pmf_of_nan_is_nan(precision):
    np.testing.assert_array_equal(whole(1.0, 1).pmf([np.nan, 0.5, np.inf]), [np.nan, 0, 0])


@pytest.mark.slow
def test_at_its_kink_the_slope_of_the_pmf_lies_between_those_of_the_two_sides():
    def pmf(sensitivity):
        return whole(1.0, sensitivity).pmf(2)

    below, above = np.diff(pmf(1 + np.array([-1e-7, 0, 1e-7]))) / 1e-7
    assert 0 < below - 1e-6 < jax.jit(jax.grad(pmf))(1.0) < above + 1e-6


def test_the_pmf_of_wide_noise_does_not_cancel(float32):
    sensitivity = np.array([[1], [2], [1e3], [1e5], [1e8]], np.float32)
    k = np.round(sensitivity * np.array([0, 0.5, 1.2, -7.1], np.float32))
    k[-1, 1] = 1  # Float32 cannot tell where in its cell a jump falls there.

    def exact(k, s):
        ends = [oracles.cdf(oracles.approx_dp(1.0), (mp.mpf(k) + h) / s) for h in (-0.5, 0.5)]
        return float(ends[1] - ends[0])

    expected = np.vectorize(exact)(k.astype(float), sensitivity.astype(float))
    # At a jump the difference of the cdf still serves, which is good to 1% at 1e5.
    tolerance = np.where(k == sensitivity / 2, 1e-2, 1e-5)
    assert np.all(abs(np.asarray(whole(1.0, sensitivity).pmf(k)) / expected - 1) < tolerance)
