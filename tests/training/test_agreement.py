"""Two ways of asking for one step agree, on seeded batches of many scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import GaussianDP, GaussianNoise, LaplaceNoise, LinfNoise, training
from tests.training.common import KEY, NOISE, ORDERS, SILENT, clipped_sum, one_update

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.slow]
NOISES = {"l2": NOISE, "l1": LaplaceNoise(1.0), "linf": LinfNoise(1.0)}
EXAMPLES, WIDTH = 6, 5


def batches(count=40):
    """Yield rows around a limit of any size, their mask, and the limit. Some rows are bad."""
    for rng in map(np.random.default_rng, range(count)):
        limit = 10 ** rng.uniform(-30, 30) if rng.random() < 0.5 else rng.uniform(0.1, 10)
        sizes = limit * 10 ** rng.uniform(-3, 3, (EXAMPLES, 1))
        rows = np.float32(sizes * rng.normal(size=(EXAMPLES, WIDTH)))
        rows[rng.integers(EXAMPLES), rng.integers(WIDTH)] *= rng.choice([1, 1, np.nan, np.inf])
        yield rows, rng.random(EXAMPLES) < 0.8, np.float32(limit)


def assert_same(found, expected, limit):
    assert np.isfinite(found).all()
    np.testing.assert_allclose(np.float64(found) / limit, np.float64(expected) / limit, atol=2e-5)


@pytest.mark.parametrize("norm", ORDERS)
def test_a_step_is_numpys_clipped_sum_with_privatizers_noise(norm):
    def step(rows, mask, limit):
        return one_update(training.aggregator(KEY, NOISES[norm], limit, 1, norm), rows, mask=mask)

    mapped = jax.jit(jax.vmap(step))(*map(np.stack, zip(*batches(), strict=True)))
    for (rows, mask, limit), in_vmap in zip(batches(), mapped, strict=True):
        total = clipped_sum(rows[mask & np.isfinite(rows).all(axis=1)], limit, norm)
        expected = one_update(training.privatizer(KEY, NOISES[norm], limit, norm), total)
        reversed_order = step(rows[::-1], mask[::-1], limit)
        for found in step(rows, mask, limit), reversed_order, in_vmap:
            assert_same(found, expected, limit)


def test_microbatches_leaves_and_precision_change_nothing():
    for rows, mask, limit in batches():
        expected = one_update(training.aggregator(KEY, NOISE, limit, 1), rows, mask=mask)
        parts = training.aggregator(KEY, NOISE, limit, 1, accumulate=3)
        state = parts.init(rows[0])
        for some in np.split(np.arange(EXAMPLES), 3):
            found, state = parts.update(rows[some], state, mask=mask[some])
        assert_same(found, expected, limit)

        silent = training.aggregator(KEY, SILENT, limit, 1)
        expected = one_update(silent, rows)
        assert_same(np.hstack(one_update(silent, [rows[:, :4], rows[:, 4]])), expected, limit)
        with jax.enable_x64(True):
            mixed = one_update(silent, [np.float64(rows[:, :4]), rows[:, 4]])
        assert_same(np.hstack(mixed), expected, limit)


def test_one_example_moves_the_sum_by_the_sensitivity_at_most():
    for rows, mask, limit in batches():
        layers = training.aggregator(KEY, SILENT, [0.6 * limit, 0.8 * limit], 1)
        grads, first = [rows[:, :2], rows[:, 2:]], np.arange(EXAMPLES) == 0
        with_it, without = (
            one_update(layers, grads, mask=m) for m in (mask | first, mask & ~first)
        )
        moved = np.float64(np.hstack(with_it)) - np.hstack(without)
        assert np.linalg.norm(moved / limit) <= 1 + 1e-5


@pytest.mark.parametrize("number", [int, np.int64, np.float32, jnp.int32])
def test_an_int_means_what_the_equal_float_does(number):
    rows, mask, _ = next(batches())

    def results(number):
        noise = GaussianNoise(number(2))
        aggregator = training.aggregator(KEY, noise, number(3), number(4), accumulate=number(1))
        return [
            one_update(aggregator, rows, mask=[number(flag) for flag in mask]),
            one_update(training.privatizer(KEY, noise, number(3)), jnp.ones(WIDTH)),
            training.guarantee(noise, number(1), number(4), size=number(9)).mu,
        ]

    for found, expected in zip(results(number), results(float), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_least_noise_takes_ints_as_floats():
    whole, real = (training.least_noise(GaussianDP(n(2)), n(1), n(4)) for n in (int, float))
    assert whole.mu == real.mu == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-20], ids=["usual", "tiny"])
def test_a_gradient_is_a_difference_in_every_argument(scale):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(EXAMPLES, WIDTH)), rng.normal(size=WIDTH)

    def total(x):
        mu, first, second, size, stretch = x
        limits, grads = [scale * first, scale * second], scale * stretch * rows
        aggregator = training.aggregator(KEY, GaussianNoise(mu), limits, size)
        return jnp.hstack(one_update(aggregator, [grads[:, :2], grads[:, 2:]])) @ weights / scale

    with jax.enable_x64(True):
        at, nudges = np.array([0.7, 1.1, 1.6, 5.0, 0.9]), 1e-6 * np.eye(5)
        differences = [(total(at + h) - total(at - h)) / 2e-6 for h in nudges]
        np.testing.assert_allclose(jax.jit(jax.grad(total))(at), differences, rtol=1e-6)
