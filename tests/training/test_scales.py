"""Gradients, limits and sums near the ends of their floating-point types."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import training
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
