import io

import equinox as eqx
import jax
import jax.numpy as jnp
import jax_privacy
import numpy as np
import optax
import pytest
from scipy import optimize, stats

from jaxcnd import CND, GaussianDP, GaussianNoise, LaplaceNoise, Tulap, training
from tests.training.common import KEY, SILENT, one_update

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(("norm", "order"), [("l2", 2), ("l1", 1), ("linf", np.inf)])
def test_clipping_against_numpy(norm, order):
    rows = np.random.default_rng(0).normal(size=(7, 9)) * np.logspace(-2, 1, 7)[:, None]
    mask = np.array([1, 1, 0, 1, 1, 1, 1], bool)
    clipped = rows * np.minimum(1, 0.8 / np.linalg.norm(rows, order, axis=1))[:, None]
    rows[3, 0], rows[4, 8] = np.nan, np.inf
    grads = {
        "a": rows[:, :8].reshape(7, 2, 4),
        "b": rows[:, 8],
        "none": None,
        "empty": np.zeros((7, 0)),
    }
    mean = one_update(training.aggregator(KEY, SILENT, 0.8, 5.0, norm), grads, mask=mask)
    np.testing.assert_allclose(
        np.r_[mean["a"].ravel(), mean["b"]], clipped[[0, 1, 5, 6]].sum(axis=0) / 5, atol=1e-7
    )
    assert mean["none"] is None and mean["empty"].shape == (0,)


@pytest.mark.parametrize(
    ("noise", "norm", "peer"),
    [
        (GaussianNoise(0.5), "l2", stats.norm(0, 1.5)),
        (LaplaceNoise(0.5), "l1", stats.laplace(0, 1.5)),
    ],
)
def test_an_empty_batch_still_gets_noise(noise, norm, peer):
    mean = one_update(training.aggregator(KEY, noise, 3.0, 4.0, norm), jnp.zeros((0, 20_000)))
    assert stats.kstest(mean, peer.cdf).pvalue > 1e-3


def test_bfloat16_is_clipped_and_summed_in_float32():
    mean = one_update(
        training.aggregator(KEY, SILENT, 1.0, 1.0), jnp.ones((1024, 4096), jnp.bfloat16)
    )
    assert mean.dtype == jnp.bfloat16 and np.all(mean == 16)


def test_noise_is_fresh_and_survives_a_checkpoint():
    zeros = {"a": jnp.zeros(50), "b": jnp.zeros(50)}

    def run(transform, state, steps):
        return jax.lax.scan(
            lambda state, _: transform.update(zeros, state)[::-1], state, length=steps
        )

    transform = training.privatizer(KEY, GaussianNoise(1.0), 1.0)
    whole = run(transform, transform.init(zeros), 6)[1]
    assert np.unique(jax.tree.leaves(whole)).size == 600

    state, saved = run(transform, transform.init(zeros), 3)[0], io.BytesIO()
    np.savez(saved, *jax.tree.leaves(state))
    saved.seek(0)
    restored = jax.tree.unflatten(jax.tree.structure(state), np.load(saved).values())
    rebuilt = training.privatizer(jax.random.key(99), GaussianNoise(1.0), 1.0)
    np.testing.assert_array_equal(run(rebuilt, restored, 3)[1]["b"], whole["b"][3:])


@pytest.mark.usefixtures("usual_promotion")
def test_a_schedule_does_not_recompile():
    transform, traces = (
        training.privatizer(KEY, lambda step: GaussianNoise(1 / (1.0 + step)), 1.0),
        [],
    )
    update = jax.jit(lambda state: traces.append(1) or transform.update(jnp.zeros(20_000), state))
    state = transform.init(jnp.zeros(20_000))
    for sigma in 1, 2, 3:
        noisy, state = update(state)
        assert noisy.std() == pytest.approx(sigma, rel=0.02)
    assert len(traces) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")  # Raised inside the peers.
def test_an_equinox_model_with_jax_privacy_and_optax():
    params, static = eqx.partition(eqx.nn.MLP(3, "scalar", 8, 1, key=KEY), eqx.is_array)
    batch = jax.random.normal(KEY, (16, 3))

    def loss(params, x):
        return (eqx.combine(params, static)(x) - x.sum()) ** 2

    clipped = jax_privacy.clipped_grad(loss, l2_clip_norm=0.5, keep_batch_dim=False)
    per_example = jax.vmap(jax.grad(loss), (None, 0))(params, batch)
    noise = GaussianNoise(0.9)
    via_sum = one_update(
        training.privatizer(KEY, noise, clipped.sensitivity()), clipped(params, batch), params
    )
    via_examples = one_update(training.aggregator(KEY, noise, 0.5, 1.0), per_example, params)
    ours = one_update(training.aggregator(KEY, SILENT, 0.5, 16), per_example, params)
    theirs = one_update(
        optax.contrib.differentially_private_aggregate(0.5, 0.0, KEY), per_example, params
    )
    for a, b in zip(
        jax.tree.leaves((via_sum, ours)), jax.tree.leaves((via_examples, theirs)), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=1e-5)


@pytest.mark.parametrize(
    ("noise", "norm"),
    [
        (Tulap(1.0), "l2"),
        (Tulap(1.0), "l1"),
        (LaplaceNoise(1.0), "l2"),
        (CND(GaussianDP(1.0)), "l2"),
    ],
)
def test_unsound_pairings_are_refused_except_on_a_scalar(noise, norm):
    transform = training.privatizer(KEY, noise, 1.0, norm)
    state = transform.init(jnp.zeros(1))
    assert transform.update(jnp.zeros(1), state)[0] != 0
    for call in (
        lambda: transform.init(jnp.zeros(2)),
        lambda: transform.update([0.0, 0.0], state),
        lambda: training.guarantee(noise, norm=norm),
    ):
        with pytest.raises(ValueError, match='or norm="linf"'):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: training.aggregator(KEY, SILENT, 0.0, 8), "clip_norm must be positive"),
        (lambda: training.aggregator(KEY, SILENT, 1.0, 8, "l3"), "norm must be one of"),
        (lambda: training.privatizer(None, SILENT, 1.0), "key must be a JAX key"),
        (
            lambda: one_update(
                training.aggregator(KEY, SILENT, 1, 8), jnp.ones((4, 2)), mask=jnp.ones(3)
            ),
            "first axis",
        ),
        (lambda: training.guarantee(Tulap(1.0), norm="linf"), "size"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_traced_bad_clip_norm_gives_nan():
    update = jax.jit(
        lambda clip: one_update(
            training.aggregator(KEY, GaussianNoise(1.0), clip, 8), jnp.ones((4, 2))
        )
    )
    assert all(np.isnan(update(clip)).all() for clip in (-1.0, np.inf, np.nan))


def grouped(transform, labels):
    return optax.partition(dict.fromkeys(jax.tree.leaves(labels), transform), labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels", [{"a": "x", "b": "y", "c": "z"}, {"a": {"u": "x", "v": "y"}, "b": "x", "c": "y"}]
)
def test_the_groups_of_a_partition_get_independent_noise(labels):
    zeros = {"a": dict.fromkeys("uv", jnp.zeros(2000)), "b": jnp.zeros(2000), "c": jnp.zeros(2000)}
    transform = grouped(training.privatizer(KEY, GaussianNoise(1.0), 1.0), labels)
    first, state = transform.update(zeros, transform.init(zeros))
    draws = np.stack(jax.tree.leaves((first, transform.update(zeros, state)[0])))
    np.testing.assert_allclose(np.cov(draws), np.eye(8), atol=0.1)


def test_a_group_is_not_a_whole_vector():
    scalars, labels = {"a": jnp.zeros(()), "b": jnp.zeros(())}, {"a": "x", "b": "y"}
    with pytest.raises(ValueError, match="scalar guarantee"):
        grouped(training.privatizer(KEY, Tulap(1.0), 1.0), labels).init(scalars)
    with pytest.raises(ValueError, match="whole gradient"):
        grouped(training.aggregator(KEY, SILENT, 1.0, 1.0), labels).init(scalars)


PARAMS = {"w": jnp.ones((4, 4)), "b": jnp.ones(4)}
GRADS, FLAGS = {"w": jnp.ones((4, 4, 4)), "b": jnp.ones((4, 4))}, jnp.arange(4) < 3


@pytest.mark.parametrize(
    ("grads", "params", "extra", "message"),
    [
        (PARAMS, PARAMS, {}, "per-example gradients"),
        (GRADS, FLAGS, {}, "pass a mask by name"),
        (GRADS["b"], FLAGS, {}, "pass a mask by name"),
        (GRADS, PARAMS, {"mask": jnp.array([0, 2, 3, 0])}, "not indices"),
        (GRADS, PARAMS, {"mask": [0.5, 1, 1, 1]}, "or weights"),
        (GRADS, PARAMS, {"masks": [1, 1, 1, 0]}, "would ignore masks="),
        (GRADS, PARAMS, {"maks": FLAGS.astype(float)}, "would ignore maks="),
        (GRADS, PARAMS, {"valid": [True, False, False, False]}, "would ignore valid="),
        (GRADS, PARAMS, {"valid": FLAGS.astype(int)}, "would ignore valid="),
        (GRADS, PARAMS, {"in_batch": FLAGS}, "would ignore in_batch="),
    ],
)
def test_what_is_not_examples_and_their_mask_is_refused(grads, params, extra, message):
    transform = optax.chain(training.aggregator(KEY, SILENT, 1.0, 1.0), optax.sgd(1.0))
    with pytest.raises((ValueError, TypeError), match=message):
        transform.update(grads, transform.init(PARAMS), params, **extra)


def test_masks_of_ones_and_other_transformations_keywords_pass():
    transform = training.aggregator(KEY, SILENT, 100.0, 1.0)

    @jax.jit
    def total(mask):
        model = PARAMS | {"activation": jnp.tanh}
        return transform.update(GRADS, transform.init(PARAMS), model, mask=mask, value=1.0)[0]["b"]

    assert total(FLAGS)[0] == total(FLAGS.astype(int))[0] == total(FLAGS.astype(float))[0] == 3
    assert np.isnan(total(jnp.arange(4))).all()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_16_bit_sum_draws_a_warning(dtype):
    with pytest.warns(UserWarning, match="sum in float32"):
        one_update(training.privatizer(KEY, SILENT, 1.0), [jnp.ones(2), jnp.ones(2, dtype)])


@pytest.mark.slow
@pytest.mark.parametrize(("norm", "order"), [("l2", 2), ("l1", 1), ("linf", np.inf)])
def test_derivatives_pass_an_example_that_is_zero(norm, order):
    rows = np.array([[0.0, 0.0], [3.0, 4.0], [0.1, 0.2]])

    def total(rows, clip):
        return one_update(training.aggregator(KEY, SILENT, clip, 1.0, norm), rows).sum()

    def direct(flat):
        rows, clip = flat[:6].reshape(3, 2), flat[6]
        return rows.sum(axis=1) @ (clip / np.maximum(np.linalg.norm(rows, order, axis=1), clip))

    by_rows, by_clip = jax.grad(total, (0, 1))(rows, 1.0)
    expected = optimize.approx_fprime(np.r_[rows.ravel(), 1.0], direct)
    np.testing.assert_allclose(np.r_[by_rows.ravel(), by_clip], expected, atol=1e-5)
    with_nan = np.r_[rows, [[np.nan, 1.0]]]
    assert jax.grad(total, 1)(with_nan, 1.0) == pytest.approx(expected[6], rel=1e-5)
