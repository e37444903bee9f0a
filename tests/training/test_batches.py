"""Batches that come in several calls, and gradients that are clipped layer by layer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcnd import GaussianNoise, LaplaceNoise, training

KEY, NOISE = jax.random.key(0), GaussianNoise(1.0)
PARAMS = {"w": jnp.zeros((2, 3), np.float32), "b": jnp.zeros(3, np.float32)}
pytestmark = pytest.mark.usefixtures("float32")


def gradients(*batch):
    rng = np.random.default_rng(0)
    return {name: np.float32(rng.normal(size=batch + x.shape)) for name, x in PARAMS.items()}


def trained(optimizer, batches):
    def step(carry, grads):
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), updates["b"]

    return jax.lax.scan(step, (PARAMS, optimizer.init(PARAMS)), batches)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_microbatches_train_as_whole_batches_do():
    def schedule(step):
        return GaussianNoise(1.0 + step)

    whole = optax.chain(training.aggregator(KEY, schedule, 1.0, 12), optax.adam(0.1))
    parts = optax.chain(
        training.aggregator(KEY, schedule, 1.0, 12, accumulate=3),
        optax.conditionally_mask(optax.adam(0.1), lambda call: call % 3 == 2),
    )
    _, expected = trained(whole, gradients(2, 12))
    (_, state), updates = trained(parts, gradients(6, 4))
    np.testing.assert_allclose(updates[2::3], expected, atol=1e-6)
    assert not np.any(updates[np.arange(6) % 3 < 2]) and state[0].step == 2


@pytest.mark.slow
def test_nothing_leaves_before_the_noise_is_added():
    (_, state), updates = trained(
        training.aggregator(KEY, NOISE, 1, 8, accumulate=3), gradients(2, 4)
    )
    assert not np.any(updates) and (state.step, state.calls) == (0, 2)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_multi_steps_serves_a_privatizer_if_it_sums():
    privatizer, sums = training.privatizer(KEY, NOISE, 1.0), gradients(4)
    _, updates = trained(optax.MultiSteps(privatizer, 2, use_grad_mean=False), sums)
    _, expected = trained(privatizer, jax.tree.map(lambda x: x[::2] + x[1::2], sums))
    np.testing.assert_allclose(updates[1::2], expected, atol=1e-6)


@pytest.mark.parametrize("params", [PARAMS, None])
@pytest.mark.usefixtures("usual_promotion")
def test_multi_steps_around_an_aggregator_is_refused(params):
    optimizer = optax.MultiSteps(training.aggregator(KEY, NOISE, 1.0, 8), 2)
    with pytest.raises(ValueError, match="accumulate="):
        optimizer.update(gradients(4), optimizer.init(PARAMS), params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "norm, order, noise", [("l2", 2, NOISE), ("l1", 1, LaplaceNoise(1.0)), ("linf", np.inf, NOISE)]
)
def test_each_layer_has_its_limit_and_the_noise_covers_them_all(norm, order, noise):
    limits, grads, expected = {"w": 1.2, "b": 0.5}, gradients(9), {}
    for name, x in grads.items():
        sizes = np.linalg.norm(x.reshape(9, -1), order, axis=1)
        expected[name] = np.tensordot(np.minimum(1, limits[name] / sizes), x, 1)
    total = training.privatizer(KEY, noise, np.linalg.norm([1.2, 0.5], order), norm)
    expected = total.update(expected, total.init(PARAMS))[0]
    ours = training.aggregator(KEY, noise, limits, 1, norm)
    for name, x in ours.update(grads, ours.init(PARAMS))[0].items():
        np.testing.assert_allclose(x, expected[name], atol=1e-5)


def test_a_bad_traced_limit_gives_nan_in_every_layer():
    @jax.jit
    def update(limit):
        transform = training.aggregator(KEY, NOISE, {"w": limit, "b": 1.0}, 1)
        return transform.update(gradients(2), transform.init(PARAMS))[0]

    assert np.isnan(update(-1.0)["b"]).all()


@pytest.mark.parametrize(
    "limits, calls, params, message",
    [
        ({"w": 1.0}, 1, PARAMS, "one for each part"),
        ({"w": 1.0, "b": None}, 1, PARAMS, "one for each part"),
        ({"w": 1.0, "b": 0.0}, 1, PARAMS, "clip_norm must be"),
        (1.0, 0, PARAMS, "accumulate must"),
        (1.0, 2, None, "init must get the parameters"),
    ],
)
def test_bad_options(limits, calls, params, message):
    with pytest.raises(ValueError, match=message):
        transform = training.aggregator(KEY, NOISE, limits, 1, accumulate=calls)
        transform.update(gradients(2), transform.init(params))
