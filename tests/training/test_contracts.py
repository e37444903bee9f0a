"""The transformations work wherever one of Optax's own does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

from jaxcnd import GaussianNoise, LaplaceNoise, LinfNoise, Tulap, training
from tests.training.common import KEY, NOISE, SILENT, clipped_sum

pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")
SLOW = pytest.mark.slow
ROWS = np.float32(np.random.default_rng(0).normal(size=(4, 3)))
PARAMS, GRADS = {"w": ROWS[0], "b": ROWS[0, 0]}, {"w": ROWS, "b": ROWS[:, 0]}


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-6), found, expected)


def steps(transform, grads, params, count, wrap=lambda fn: fn):
    update, state, results = wrap(transform.update), wrap(transform.init)(params), []
    for _ in range(count):
        result, state = update(grads, state, params)
        results.append(result)
    return results


def test_arguments_go_by_optaxs_names_and_by_their_own():
    for transform, grads, names in [
        (training.aggregator(KEY, NOISE, 1.0, 4), GRADS, ("grads", "state")),
        (training.privatizer(KEY, NOISE, 1.0), PARAMS, ("sum_of_clipped_grads", "noise_state")),
    ]:
        state = transform.init(PARAMS)
        expected = transform.update(grads, state)
        assert_close(transform.update(updates=grads, state=state, params=PARAMS), expected)
        assert_close(transform.update(**dict(zip(names, (grads, state), strict=True))), expected)


@SLOW
def test_without_jit():
    bad = np.r_[np.float64(ROWS), [[np.nan] * 3]]
    for transform, grads in [
        (training.aggregator(KEY, NOISE, [1.0, 2], 4, accumulate=2), [bad, bad]),
        (training.aggregator(KEY, NOISE, 1, 4), [ROWS[:0], ROWS[:0]]),
        (training.privatizer(KEY, NOISE, 1), [ROWS[0], 2.0]),
    ]:
        expected = steps(transform, grads, [ROWS[0]] * 2, 2)
        with jax.disable_jit():
            assert_close(steps(transform, grads, [ROWS[0]] * 2, 2), expected)


def test_tree_map_params_finds_the_sums():
    optimizer = optax.chain(training.aggregator(KEY, NOISE, 1, 4, accumulate=2), optax.trace(0.9))
    state = optimizer.init(PARAMS)
    ours, _ = optax.tree_map_params(optimizer, lambda x: x + 1, state)
    assert [x.sum() for x in ours.sums] == [1, 3] and ours.step == ours.calls == 0

    specs = {"w": "split", "b": "whole"}
    ours, theirs = optax.tree_map_params(
        optimizer, lambda _, spec: spec, state, specs, transform_non_params=lambda _: "whole"
    )
    assert set(ours) == {"whole"} and theirs.trace == specs


@SLOW
def test_a_stored_state_with_half_a_batch_continues():
    transform = training.aggregator(KEY, SILENT, 100.0, 1, accumulate=2)
    sums = {"0": np.float32(5), "1": np.float32([1, 2, 3])}
    stored = {
        "step": np.int32(7),
        "key_data": np.uint32([1, 2]),
        "calls": np.int32(1),
        "sums": sums,
    }
    state = serialization.from_state_dict(transform.init(PARAMS), stored)
    assert b"jaxcnd.training._accumulating" in pickle.dumps(state)
    total, state = transform.update(GRADS, state)
    assert_close(total, {"b": 5 + ROWS[:, 0].sum(), "w": np.r_[1, 2, 3] + ROWS.sum(axis=0)})
    assert (state.step, state.calls) == (8, 0)


@pytest.mark.parametrize("wrap", [pytest.param(lambda fn: fn, marks=SLOW), jax.jit])
def test_injected_hyperparameters_follow_their_schedule(wrap):
    clip = optax.linear_schedule(1.0, 0.0, 2)
    injected = optax.inject_hyperparams(training.aggregator)(KEY, NOISE, clip, 4)
    draws = steps(training.privatizer(KEY, NOISE, 1.0), 0 * ROWS[0], ROWS[0], 2)
    expected = [(clipped_sum(ROWS, c) + c * x) / 4 for c, x in zip((1, 0.5), draws, strict=True)]
    assert_close(steps(injected, ROWS, ROWS[0], 3, wrap), [*expected, 0])
    assert jax.eval_shape(injected.init, PARAMS).inner_state._fields == ("step", "key_data")


def test_a_scheduled_clip_within_a_batch_warns():
    def first_update(**numbers):
        def build(bound, size):
            return training.aggregator(KEY, NOISE, bound, size, accumulate=2)

        injected = optax.inject_hyperparams(build)(**numbers)
        return jax.eval_shape(injected.update, ROWS, injected.init(ROWS[0]))

    falling = optax.linear_schedule(1.5, 0.5, 3)
    with pytest.warns(UserWarning, match="advances with every call"):
        _, state = first_update(bound=falling, size=4)
    # Checkpoints of such a run hold these fields.
    assert state.inner_state._fields == ("step", "key_data", "calls", "sums")
    first_update(bound=1, size=falling)


@pytest.mark.parametrize(("options", "fields"), [({}, 2), ({"accumulate": 2}, 4)])
def test_an_injected_state_has_the_structure_that_checkpoints_hold(options, fields):
    injected = optax.inject_hyperparams(training.aggregator, "key")(KEY, NOISE, 1.0, 4, **options)
    for state in injected.init(PARAMS), jax.eval_shape(injected.init, PARAMS):
        assert set(state.hyperparams) == {"accumulate", "clip_norm", "expected_batch_size"}
        assert len(state.inner_state) == fields


@pytest.mark.parametrize("bad", [0, np.int64(0), np.float64(-1e-5)])
def test_a_clip_that_no_schedule_made_must_be_positive(bad):
    with pytest.raises(ValueError, match="clip_norm must be positive"):
        training.aggregator(KEY, NOISE, bad, 4)


@SLOW
def test_export_with_a_symbolic_batch():
    transform = training.aggregator(KEY, NOISE, 1.0, 4)
    state = transform.init(ROWS[0])
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {ROWS.shape[1]}"), ROWS.dtype)
    exported = jax.export.export(jax.jit(lambda g: transform.update(g, state)[0]))(rows)
    assert_close(exported.call(ROWS), transform.update(ROWS, state)[0])


@SLOW
def test_every_argument_can_be_injected():
    def schedule(step):
        return GaussianNoise(1.0 + step)

    for factory, grads, args, options in [
        (training.privatizer, PARAMS, (jax.random.PRNGKey(0), schedule, 2), {}),
        (training.aggregator, GRADS, (KEY, NOISE, {"w": 1, "b": 2.0}, 4), {"accumulate": 2}),
    ]:
        injected = optax.inject_hyperparams(factory)(*args, **options)
        expected = steps(factory(*args, **options), grads, PARAMS, 2)
        assert_close(steps(injected, grads, PARAMS, 2, jax.jit), expected)


@SLOW
def test_a_count_of_calls_that_does_not_fit_gives_no_update():
    def update(calls, made_for):
        state = training.aggregator(KEY, NOISE, 1, 4, accumulate=made_for).init(ROWS[0])
        return training.aggregator(KEY, NOISE, 1, 4, accumulate=calls).update(ROWS, state)[0]

    for calls, made_for in (2, 1), (0, 2):
        assert np.isnan(jax.jit(update, static_argnums=1)(calls, made_for)).all()
    with pytest.raises(ValueError, match="made for accumulate=1"):
        update(2, 1)


def test_a_sensitivity_that_is_injected_in_16_bits_draws_a_warning():
    params = jnp.zeros(3, jnp.bfloat16)
    injected = optax.inject_hyperparams(training.privatizer)(KEY, NOISE, 1.003)
    with pytest.warns(UserWarning, match="rounded down"):
        jax.eval_shape(lambda: injected.update(ROWS[0], injected.init(params), params))


def test_complex_gradients_are_refused_with_a_remedy():
    rows = np.complex64(ROWS + 1j * ROWS[::-1])
    aggregator = training.aggregator(KEY, SILENT, 1.0, 1)
    for transform, grads in (aggregator, rows), (training.privatizer(KEY, NOISE, 1.0), rows[0]):
        with pytest.raises(TypeError, match="split_real_and_imaginary"):
            steps(transform, grads, rows[0], 1)
    (found,) = steps(optax.contrib.split_real_and_imaginary(aggregator), rows, rows[0], 1)
    assert_close(found, (rows / np.linalg.norm(rows, axis=1, keepdims=True)).sum(axis=0))


def with_key_checks(build, grads, params):
    expected = steps(build(jax.random.key(1)), grads, params, 2)
    with jax.debug_key_reuse(True):
        for wrap in lambda fn: fn, jax.jit:
            assert_close(steps(build(jax.random.key(1)), grads, params, 2, wrap), expected)


def test_correct_code_reuses_no_key():
    with jax.debug_key_reuse(True):
        transform = training.privatizer(jax.random.key(1), NOISE, 1.0)
        first, second = steps(transform, ROWS[0], ROWS[0], 2)
    assert np.all(first != second)


@SLOW
@pytest.mark.parametrize(
    ("noise", "size"),
    [(LinfNoise(1.0), 3), (LinfNoise(1.0), 30), (Tulap(1.0), 2**16 + 1)],
    ids=["few", "many", "long"],
)
def test_no_noise_reuses_a_key(noise, size):
    zeros = np.zeros(size, np.float32)
    with_key_checks(lambda key: training.privatizer(key, noise, 1.0, "linf"), zeros, zeros)


@SLOW
def test_no_option_reuses_a_key():
    def grouped(key):
        privatizer = training.privatizer(key, LaplaceNoise(1.0), 1.0, "l1")
        return optax.partition({"x": privatizer, "y": privatizer}, {"w": "x", "b": "y"})

    def injected(key):
        return optax.inject_hyperparams(training.aggregator)(key, NOISE, 1.0, 4, accumulate=2)

    with_key_checks(grouped, PARAMS, PARAMS)
    with_key_checks(injected, GRADS, PARAMS)
