"""Gradients, limits and sums near the ends of their floating-point types."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcnd import GaussianNoise, LaplaceNoise, LinfNoise, Tulap, privatize, training
from tests.training.common import KEY, NOISE, ORDERS, SILENT, clipped_sum, one_update

pytestmark = pytest.mark.usefixtures("float32")
ROWS = np.random.default_rng(0).uniform(0.1, 1, (3, 40)) * np.resize([1, -1], 40)
SCALES = [1e-35, 1e-25, 1e-19, 1e-9, 1.0, 1e10, 1e19, 1e30, 1e38]
SLOW = pytest.mark.slow


def summed(rows, limit, norm="l2", **extra):
    return one_update(training.aggregator(KEY, SILENT, limit, 1, norm), rows, **extra)


def test_a_million_coordinates_whose_squares_underflow():
    total = summed(np.full((1, 10**6), 1e-19, np.float32), 1e-18)
    np.testing.assert_allclose(total, 1e-21, rtol=1e-5)


@pytest.mark.parametrize("norm", ["l2", *(pytest.param(n, marks=SLOW) for n in ("l1", "linf"))])
def test_every_size_is_clipped_to_every_limit(norm):
    for size in [*SCALES, 3.4e38]:
        for limit in SCALES:
            rows = np.float32(size * ROWS)
            expected = clipped_sum(rows, limit, norm)
            np.testing.assert_allclose(summed(rows, limit, norm), expected, rtol=1e-5)


@SLOW
@pytest.mark.parametrize(("size", "limit"), [(1e-25, 1e-30), (3e38, 1e-30), (3e38, 1e38)])
def test_constants_that_xla_may_rearrange_are_clipped_too(size, limit):
    rows = np.float32(size * ROWS)
    np.testing.assert_allclose(
        jax.jit(lambda x: summed(x, limit))(rows), clipped_sum(rows, limit), rtol=1e-5
    )
    # XLA unrolls a loop over one example.
    for fixed in rows, rows[:1]:
        found = jax.jit(lambda fixed=fixed: summed(fixed, limit))()
        np.testing.assert_allclose(found, clipped_sum(fixed, limit), rtol=1e-5)


@SLOW
def test_float64_is_clipped_at_any_scale():
    with jax.enable_x64(True):
        for size, limit in (1e-170, 1e-200), (1e308, 1e-290), (1e200, 1e180):
            expected = limit * clipped_sum(ROWS, 1e-3) / 1e-3
            np.testing.assert_allclose(summed(size * ROWS, limit), expected, rtol=1e-12)


@SLOW
@pytest.mark.parametrize(
    ("dtype", "size", "limit"),
    [(jnp.bfloat16, 1e-25, 1e-30), (jnp.bfloat16, 1e38, 1.0), (jnp.float16, 6e4, 0.01)],
)
def test_16_bit_gradients_are_clipped_at_any_scale(dtype, size, limit):
    rows = jnp.asarray(size * ROWS, dtype)
    expected = clipped_sum(np.float64(rows), limit)
    np.testing.assert_allclose(np.float64(summed(rows, limit)), expected, rtol=2**-8)


def test_examples_of_very_different_sizes_share_a_batch():
    rows = np.float32(ROWS * [[1e-42], [0.01], [1e38]])
    np.testing.assert_allclose(summed(rows, 1.0), clipped_sum(rows, 1.0), rtol=1e-5)


@SLOW
@pytest.mark.parametrize("limit", [1e-25, 1e25])
def test_the_noise_covers_layers_with_extreme_limits(limit):
    zeros, limits = [np.zeros((1, 9), np.float32)] * 2, [3 * limit, 4 * limit]
    step = functools.partial(one_update, training.aggregator(KEY, NOISE, limits, 1))
    draws = one_update(training.privatizer(KEY, NOISE, 1.0), [x[0] for x in zeros])
    for found in step(zeros), jax.jit(step)(zeros):
        np.testing.assert_allclose(found, 5 * limit * np.float64(draws), rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_example_that_is_bad_in_one_layer_counts_in_none(bad):
    first, second = np.float32([ROWS, ROWS])
    first[1, 7] = bad
    found = summed([first, second], [0.5, 2.0])
    expected = [clipped_sum(ROWS[[0, 2]], limit) for limit in (0.5, 2.0)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@SLOW
@pytest.mark.parametrize("norm", ORDERS)
def test_one_nan_among_a_million_coordinates_is_found(norm):
    rows = np.full((2, 10**6), 1e-7, np.float32)
    rows[0, 500_000] = np.nan
    np.testing.assert_array_equal(summed(rows, 1.0, norm), rows[1])


def is_refused(call, *args):
    try:
        call(*args)
    except ValueError as error:
        assert "swallow the noise" in str(error)
        return True
    return False


def test_a_sum_that_would_swallow_its_noise_is_refused():
    step = functools.partial(one_update, training.privatizer(KEY, NOISE, 1.0))
    sums = jnp.array([1e8, 1e5, -1e8, np.inf])
    assert is_refused(step, sums)
    np.testing.assert_array_equal(np.isnan(jax.jit(step)(sums)), [True, False, True, False])


@SLOW
@pytest.mark.parametrize("noise", [GaussianNoise(100.0), LaplaceNoise(0.01), Tulap(1.0), SILENT])
def test_privatizer_refuses_what_privatize_refuses(noise, precision):
    for sensitivity in 1e-3, 50.0:
        step = functools.partial(one_update, training.privatizer(KEY, noise, sensitivity, "linf"))
        for size in np.logspace(0, 18, 37):
            value = jnp.asarray([size])
            assert is_refused(step, value) == is_refused(privatize, KEY, value, noise, sensitivity)


@SLOW
def test_every_way_to_lose_the_noise_is_refused():
    ones = np.ones((8, 3), np.float32)
    cases = [
        (training.privatizer(KEY, LinfNoise(1.0), 1.0, "linf"), 1e8 * ones),
        (training.privatizer(KEY, GaussianNoise(100.0), 1e-37), 1e-37 * ones),
        (training.privatizer(KEY, NOISE, jnp.zeros(())), ones),
        (training.privatizer(KEY, NOISE, 1e-50), ones),
        (training.aggregator(KEY, GaussianNoise(1e7), 1.0, 8), ones),
        (training.aggregator(KEY, NOISE, [3e38, 3e38], 8), [ones, ones]),
        (training.aggregator(KEY, GaussianNoise(1e4), 1e-35, 8), ones),
        (training.aggregator(KEY, NOISE, 1.0, 8), np.ones((10**6, 1), np.float32)),
    ]
    for transform, grads in cases:
        step = functools.partial(one_update, transform)
        assert is_refused(step, grads) and np.isnan(jax.jit(step)(grads)).all()


@SLOW
def test_accumulated_sums_are_refused_only_when_they_are_released():
    transform = training.aggregator(KEY, GaussianNoise(1e7), 1.0, 8, accumulate=2)
    zeros, state = transform.update(jnp.ones((8, 3)), transform.init(jnp.ones(3)))
    assert not zeros.any() and is_refused(transform.update, jnp.ones((8, 3)), state)


@pytest.mark.parametrize("norm", ["l2", *(pytest.param(n, marks=SLOW) for n in ("l1", "linf"))])
def test_a_clip_of_zero_gives_zeros(norm):
    rows = np.float32(ROWS * [[0], [1], [1e30]])
    # Compiled, this schedule ends a little below zero.
    for zero in jnp.float32(0), jax.jit(optax.linear_schedule(1.5, 0.0, 3))(3):
        assert not one_update(training.aggregator(KEY, NOISE, zero, 1, norm), rows).any()


@SLOW
def test_a_traced_clip_of_zero_gives_zeros_in_its_own_layer():
    @jax.jit
    def step(limits):
        return one_update(training.aggregator(KEY, SILENT, limits, 1), [ROWS, ROWS])

    np.testing.assert_array_equal(step([0.0, 0.0]), 0)
    np.testing.assert_allclose(step([0.0, 1.0]), [0 * ROWS[0], clipped_sum(ROWS, 1.0)], rtol=1e-5)
    assert np.isnan(step([-1.0, 1.0])).all()
    assert not one_update(training.privatizer(KEY, NOISE, jnp.zeros(())), jnp.zeros(3)).any()
