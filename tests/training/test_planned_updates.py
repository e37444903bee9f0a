"""A plan's transformations: their noise, their limits, and their state."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from scipy import linalg

import jaxcnd
from jaxcnd import GaussianNoise, training
from tests.training.common import KEY, NOISE, clipped_sum, small_plan

slow = pytest.mark.slow
BANDED = {"sampling": "allocation", "bands": 5}


def strategy(plan):
    column = np.pad(plan.coefficients, (0, plan.steps - plan.bands))
    return linalg.toeplitz(column, np.zeros(plan.steps))


def noises(transform, params, steps):
    def step(state, _):
        return transform.update(params, state)[::-1]

    return jax.lax.scan(step, transform.init(params), length=steps)[1]


def test_the_noise_is_the_inverse_strategy_times_the_usual_draws(float32):
    plan, zeros = small_plan(**BANDED), {"w": jnp.zeros((2, 3)), "b": jnp.zeros(())}
    ours = noises(plan.privatizer(KEY, 0.5), zeros, plan.steps)
    plain = noises(training.privatizer(KEY, GaussianNoise(sigma=plan.sigma), 0.5), zeros, 20)
    for name in zeros:
        truth = np.linalg.solve(strategy(plan), np.reshape(plain[name], (20, -1)))
        np.testing.assert_allclose(ours[name].reshape(20, -1), truth, atol=1e-5)


@slow
@pytest.mark.parametrize("options", [{}, {"bands": 5}, BANDED])
def test_the_measured_covariance_and_the_batches_give_the_guarantee(options, float32):
    plan = small_plan(**options)
    draws = np.asarray(noises(plan.privatizer(KEY, 1.0), jnp.zeros(400_000), plan.steps), float)
    inverse = np.linalg.inv(np.cov(draws)) * plan.sigma**2
    joins = np.zeros((plan.steps, 240))
    for row, (indices, mask) in zip(joins, plan.batches(KEY), strict=True):
        row[indices[mask]] = 1
    # Whitened, an example's steps must be orthogonal shifts, each no longer than 1 / sigma.
    together = (joins @ joins.T > 0) & ~np.eye(plan.steps, dtype=bool)
    assert together.any() and np.abs(inverse[together]).max() < 0.01
    np.testing.assert_allclose(inverse.diagonal()[: -plan.bands], 1, atol=0.01)
    assert inverse.diagonal().max() < 1.01
    rmse = np.sqrt(np.mean(np.cumsum(draws, axis=0) ** 2))
    assert rmse == pytest.approx(plan.rmse, rel=5e-3)


@slow
@pytest.mark.parametrize("options", [{}, BANDED])
def test_the_aggregator_clips_masks_and_divides_in_one_call_or_several(options):
    plan = small_plan(**options)
    grads = np.random.default_rng(0).normal(size=(plan.slots, 3))
    added = noises(plan.privatizer(KEY, 0.5), jnp.zeros(3), 6)
    for calls in 1, 4:
        aggregator = plan.aggregator(KEY, 0.5, accumulate=calls)
        state = aggregator.init(grads[0])
        for noise, (_, mask) in zip(added, plan.batches(KEY), strict=False):
            for rows, flags in zip(np.split(grads, calls), np.split(mask, calls), strict=True):
                mean, state = aggregator.update(rows, state, grads[0], mask=flags)
            truth = (clipped_sum(grads[mask], 0.5) + noise) / plan.batch_size
            np.testing.assert_allclose(mean, truth, rtol=1e-9)
        assert state.step == 6


def test_a_run_cannot_overspend():
    plan = small_plan(**BANDED)
    privatizer, total = plan.privatizer(KEY, 1.0), jnp.ones(3)
    results = noises(privatizer, total, 23)
    assert np.all(results[:20] != 0) and not results[20:].any()
    state = privatizer.init(total)
    for _ in range(22):
        _, state = jax.jit(privatizer.update)(total, state)
    assert state.step == 20
    with pytest.raises(ValueError, match="20 steps are used up"):
        privatizer.update(total, state)


def test_a_batch_that_is_not_the_plans_is_refused():
    plan = small_plan()
    aggregator, grads = plan.aggregator(KEY, 1.0), jnp.ones((plan.slots, 3))
    state = aggregator.init(grads[0])
    with pytest.raises(TypeError, match="needs mask="):
        aggregator.update(grads, state)
    with pytest.raises(ValueError, match=f"have {plan.slots} slots"):
        aggregator.update(grads[:20], state, mask=jnp.ones(20, bool))
    halved = plan.aggregator(KEY, 1.0, accumulate=2)
    with pytest.raises(ValueError, match="in 2 equal parts"):
        halved.update(grads, halved.init(grads[0]), mask=jnp.ones(plan.slots, bool))


def test_another_plans_state_is_refused_even_under_jit():
    plan, total = small_plan(), jnp.ones(3)
    update = jax.jit(plan.privatizer(KEY, 1.0).update)
    others = small_plan(multiple_of=7).privatizer(KEY, 1.0), training.privatizer(KEY, NOISE, 1.0)
    for other in others:
        with pytest.raises(ValueError, match="not from this plan"):
            update(total, other.init(total))
    with pytest.raises(ValueError, match="this transformation's init"):
        others[1].update(total, others[0].init(total))
    stored = jaxcnd.from_json(jaxcnd.to_json(plan)).privatizer(KEY, 1.0)
    assert update(total, stored.init(total))[1].step == 1


@pytest.mark.parametrize("planned", [False, True])
def test_a_privatizer_refuses_per_example_gradients(planned):
    transform = small_plan().privatizer(KEY, 1) if planned else training.privatizer(KEY, NOISE, 1)
    params = {"w": jnp.ones((4, 4)), "b": jnp.ones(4)}
    grads = jax.tree.map(lambda x: jnp.stack([x] * 4), params)
    with pytest.raises(ValueError, match="use aggregator"):
        transform.update(grads, transform.init(params), params)
    assert transform.update(params, transform.init(params), params)[1].step == 1


def test_wrappers_are_judged_as_they_are_without_a_plan():
    plan, params = small_plan(**BANDED), optax.LookaheadParams.init_synced(jnp.ones(3))
    resets = optax.lookahead(plan.privatizer(KEY, 1.0), 2, 0.5, reset_state=True)
    with pytest.raises(ValueError, match="would repeat the noise"):
        resets.update(params.fast, resets.init(params), params)
    chained = optax.chain(plan.privatizer(KEY, 1.0), optax.adam(0.1))
    state = optax.tree_map_params(chained, lambda x: x + 1, chained.init(params.fast))
    assert np.all(state[1][0].mu == 1) and not state[0].past[0].any()


@slow
@pytest.mark.devices(4)
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_on_a_mesh_the_past_is_sharded_as_the_parameters_are(kind, float32):
    plan, mesh = small_plan(**BANDED), jax.make_mesh((2, 2), ("data", "model"), (kind,) * 2)
    aggregator, masks = plan.aggregator(KEY, 1.0), [mask for _, mask in plan.batches(KEY)][:6]
    grads = jax.random.normal(KEY, (plan.slots, 8))

    def run(update, grads, params, place=lambda x: x):
        state = aggregator.init(params)
        sizes = {shard.data.shape for shard in state.past[0].addressable_shards}
        for mask in masks:
            mean, state = update(grads, state, mask=place(mask))
        return mean, sizes | {shard.data.shape for shard in state.past[0].addressable_shards}

    def placed(*spec):
        return lambda x: jax.device_put(x, jax.NamedSharding(mesh, jax.P(*spec)))

    truth, _ = run(aggregator.update, grads, grads[0])
    with jax.set_mesh(mesh):
        split = placed("data", "model")(grads), placed("model")(grads[0]), placed("data")
        mean, sizes = run(jax.jit(aggregator.update), *split)
        np.testing.assert_allclose(mean, truth, atol=1e-6)
        assert sizes == {(4, 4)}

        @jax.jit
        @jax.shard_map(in_specs=(jax.P("data"), jax.P(), jax.P("data")), out_specs=jax.P())
        def by_shard(grads, state, mask):
            return plan.aggregator(KEY, 1.0, axis_name="data").update(grads, state, mask=mask)

        rows = placed("data")(grads), placed()(grads[0]), placed("data")
        mean, _ = run(lambda *args, mask: by_shard(*args, mask), *rows)
        np.testing.assert_allclose(mean, truth, atol=1e-6)


@slow
@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
def test_the_privatizer_serves_clipped_grad(float32, usual_promotion):
    import jax_privacy

    def loss(w, x):
        return jnp.sum((x @ w - 1) ** 2)

    plan, w = small_plan(**BANDED), jnp.ones(3)
    data = jax.random.normal(KEY, (240, 3))
    clipped = jax_privacy.clipped_grad(loss, l2_clip_norm=0.5, microbatch_size=8)
    both = plan.privatizer(KEY, clipped.sensitivity()), plan.aggregator(KEY, 0.5)
    first, second = (transform.init(w) for transform in both)
    for indices, mask in itertools.islice(plan.batches(KEY), 3):
        total, first = both[0].update(clipped(w, data[indices], is_padding_example=~mask), first, w)
        grads = jax.vmap(jax.grad(loss), (None, 0))(w, data[indices])
        mean, second = both[1].update(grads, second, w, mask=mask)
        np.testing.assert_allclose(total / plan.batch_size, mean, atol=1e-6)
