"""The table of Optax wrappers in docs/transformations.md, row by row."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from optax import contrib

from jaxcnd import training
from tests.training.common import KEY, NOISE, SILENT, one_update

pytestmark = pytest.mark.usefixtures("float32", "usual_promotion")
PAGE = (Path(__file__).parents[2] / "docs" / "transformations.md").read_text()
SECTION = PAGE.partition("## Optax wrappers")[2].partition("\n## ")[0]
VERDICT = "(sound|warns|refused)"
TABLE = {
    use: {"privatizer": first, "aggregator": second}
    for use, first, second in re.findall(rf"^\| (.+?) \| {VERDICT} \| {VERDICT} \|", SECTION, re.M)
}
PARAMS = {"w": np.ones((3, 2), np.float32), "b": np.ones(2, np.float32)}
SGD, GROUPS, FIRST = optax.sgd(0.1), {"w": "x", "b": "y"}, {"w": True, "b": False}
STEPS = 6


class Use(NamedTuple):
    wrap: Callable
    params: object = PARAMS
    keywords: tuple = ()


def lookahead(**options):
    wrap = functools.partial(optax.lookahead, sync_period=2, slow_step_size=0.5, **options)
    return Use(wrap, optax.LookaheadParams.init_synced(PARAMS))


def multi_steps(**options):
    return Use(lambda t: optax.MultiSteps(t, 2, **options).gradient_transformation())


def is_even(step, **_):
    return step % 2 == 0


USES = {
    "`chain`, `named_chain`, `with_extra_args_support`": [
        Use(lambda t: optax.chain(t, optax.adam(0.1))),
        Use(lambda t: optax.named_chain(("scale", optax.scale(1.0)), ("noise", t))),
        Use(optax.with_extra_args_support),
    ],
    "a chain with momentum, Adam or the like before the noise": [
        Use(lambda t: optax.chain(optax.trace(0.9), t)),
        Use(lambda t: optax.named_chain(("adam", optax.scale_by_adam()), ("noise", t))),
    ],
    "a chain with a line search, `lbfgs`, `sophia` or `sam(opaque_mode=True)`": [
        Use(lambda t: optax.chain(t, SGD), keywords=((name, abs),))
        for name in ("value_fn", "obj_fn", "grad_fn")
    ],
    "`inject_hyperparams`, `inject_stateful_hyperparams`": [
        Use(lambda t: optax.inject_hyperparams(lambda r: optax.chain(t, optax.sgd(r)))(0.1))
    ],
    "`schedule_free`": [Use(lambda t: contrib.schedule_free(t, 0.1))],
    "`split_real_and_imaginary`": [Use(contrib.split_real_and_imaginary)],
    "`lookahead`": [lookahead()],
    "`lookahead(reset_state=True)`": [lookahead(reset_state=True)],
    "`sam`": [
        Use(lambda t: contrib.sam(t, SGD)),
        Use(lambda t: contrib.sam(SGD, t, reset_state=False)),
        Use(lambda t: contrib.sam(t, t)),
        Use(
            lambda t: contrib.sam(t, SGD, sync_period=1, opaque_mode=True),
            keywords=(("grad_fn", abs),),
        ),
    ],
    "`sam(reset_state=False)` with noise in both optimizers": [
        Use(lambda t: contrib.sam(t, t, reset_state=False))
    ],
    "`mechanize`": [Use(contrib.mechanize)],
    "`galore`, `scale_by_galore`": [
        Use(
            lambda t: contrib.galore(
                0.1, base_optimizer=t, weight_dimension_numbers=dict.fromkeys(PARAMS)
            )
        )
    ],
    "`masked`": [
        Use(lambda t: optax.masked(t, FIRST)),
        Use(lambda t: optax.partition({"x": optax.masked(t, FIRST)}, dict.fromkeys(PARAMS, "x"))),
    ],
    "`partition`, `multi_transform`, `selective_transform`, with each group noised or frozen": [
        Use(lambda t: optax.partition({"x": t, "y": t, "unused": SGD}, GROUPS)),
        Use(lambda t: optax.multi_transform({"x": t, "y": optax.set_to_zero()}, GROUPS)),
        Use(lambda t: optax.selective_transform(t, freeze_mask=FIRST)),
    ],
    "`partition` with any other group": [
        Use(lambda t: optax.partition({"x": t, "y": SGD}, GROUPS)),
        Use(lambda t: optax.partition({"x": optax.identity(), "y": t}, lambda _: GROUPS)),
    ],
    "`freeze`, before or after the noise": [
        Use(lambda t: optax.chain(t, optax.freeze(FIRST))),
        Use(lambda t: optax.chain(optax.freeze({"w": False, "b": False}), t)),
    ],
    "`flatten`": [Use(optax.flatten)],
    "`flatten` in one group": [
        Use(lambda t: optax.partition(dict.fromkeys("xy", optax.flatten(t)), GROUPS))
    ],
    "`MultiSteps`": [multi_steps(), multi_steps(use_grad_mean=False)],
    "`MultiSteps` with `should_skip_update_fn` or a 16-bit accumulator": [
        multi_steps(should_skip_update_fn=optax.skip_not_finite),
        multi_steps(
            should_skip_update_fn=functools.partial(optax.skip_large_updates, max_squared_norm=1)
        ),
    ],
    "`apply_if_finite`": [Use(lambda t: optax.apply_if_finite(t, 3))],
    "`conditionally_transform`": [Use(lambda t: optax.conditionally_transform(t, is_even))],
    "`conditionally_mask`": [Use(lambda t: optax.conditionally_mask(t, is_even))],
    "`conditionally_mask(forward_extra_args=True)`": [
        Use(lambda t: optax.conditionally_mask(t, is_even, forward_extra_args=True))
    ],
    "`monitor`": [Use(lambda t: optax.monitor({"noisy": t}))],
}
if "accumulator_dtype" in inspect.signature(optax.MultiSteps).parameters:
    USES["`MultiSteps` with `should_skip_update_fn` or a 16-bit accumulator"].append(
        multi_steps(accumulator_dtype=jnp.bfloat16)
    )
OURS = {
    "privatizer": (training.privatizer(KEY, NOISE, 1.0), ()),
    "aggregator": (training.aggregator(KEY, NOISE, 1.0, 1), (1,)),
}


def gradients(*batch):
    """Return gradients that are too short to be clipped."""
    rng = np.random.default_rng(0)
    return {k: np.float32(rng.uniform(-0.1, 0.1, batch + x.shape)) for k, x in PARAMS.items()}


def verdict(use, name):
    ours, batch = OURS[name]
    optimizer = use.wrap(ours)

    def step(grads, params):
        return optimizer.update(grads, optimizer.init(params), params, **dict(use.keywords))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            jax.eval_shape(step, gradients(*batch), use.params)
        except ValueError as error:
            assert "optax.chain(" in str(error)
            return "refused"
    return "warns" if any("guarantee may not hold" in str(w.message) for w in caught) else "sound"


def test_the_table_has_the_rows_that_are_tested():
    assert list(TABLE) == list(USES)


@pytest.mark.parametrize("name", ["privatizer", pytest.param("aggregator", marks=pytest.mark.slow)])
def test_each_use_is_met_as_the_table_says(name):
    found = {row: {verdict(use, name) for use in uses} for row, uses in USES.items()}
    assert found == {row: {verdicts[name]} for row, verdicts in TABLE.items()}


def test_the_table_names_every_wrapper():
    for module in optax, contrib:
        for name, member in inspect.getmembers(module, inspect.isroutine):
            types = (str(p.annotation) for p in inspect.signature(member).parameters.values())
            if any("GradientTransformation" in hint for hint in types):
                assert re.search(rf"`{name}[`(]", SECTION), name


def run(optimizer, params, batches):
    def step(state, grads):
        updates, state = optimizer.update(grads, state, params)
        return state, ravel_pytree(updates)[0]

    return jax.lax.scan(step, optimizer.init(params), batches)[1]


SOUND = [use for row in TABLE if TABLE[row]["privatizer"] == "sound" for use in USES.get(row, [])]


@pytest.mark.slow
@pytest.mark.parametrize("use", SOUND)
def test_a_sound_wrapper_lets_out_only_what_has_fresh_noise(use):
    # If the noise hides the gradients altogether, so must the wrapper.
    hidden = optax.chain(optax.set_to_zero(), training.privatizer(KEY, NOISE, 1.0))
    optimizer, batches = use.wrap(hidden), gradients(STEPS)
    updates = jax.jit(functools.partial(run, optimizer, use.params))
    first, second = updates(batches), updates(jax.tree.map(np.negative, batches))
    np.testing.assert_array_equal(first, second)
    moved = first[np.any(first, axis=1)]
    assert len(np.unique(moved, axis=0)) == len(moved) >= STEPS / 2


def test_a_mask_that_a_wrapper_drops_is_refused():
    aggregator = contrib.split_real_and_imaginary(training.aggregator(KEY, NOISE, 1.0, 1))
    with pytest.raises(ValueError, match="drops mask="):
        one_update(optax.chain(aggregator, SGD), gradients(2), PARAMS, mask=np.array([True, False]))


def test_wrappers_are_seen_eagerly_and_through_one_another():
    inner = optax.chain(training.privatizer(KEY, NOISE, 1.0), SGD)
    use = lookahead(reset_state=True)
    optimizer = optax.chain(use.wrap(contrib.schedule_free(inner, 0.1)))
    with pytest.raises(ValueError, match="repeat the noise"):
        optimizer.update(gradients(), optimizer.init(use.params), use.params)


@pytest.mark.slow
def test_no_wrapper_is_faulted_after_the_noise():
    for row, uses in USES.items():
        for use in uses:
            if use.params is PARAMS and not use.keywords:
                after = Use(lambda t, use=use: optax.chain(t, use.wrap(SGD)))
                assert verdict(after, "privatizer") == "sound", row


@pytest.mark.slow
def test_what_cannot_be_seen_does_lose_the_guarantee():
    noise = training.privatizer(KEY, NOISE, 1.0)
    reads_loss = optax.chain(noise, optax.polyak_sgd())
    state = reads_loss.init(PARAMS)
    low, high = (reads_loss.update(gradients(), state, PARAMS, value=v)[0] for v in (0.1, 0.2))
    np.testing.assert_allclose(high["b"], 2 * low["b"], rtol=1e-5)

    # One example more shrinks all the others, so the sum moves by far more than the clip.
    mixes = optax.chain(optax.clip_by_global_norm(10.0), training.aggregator(KEY, SILENT, 1.0, 1))
    rows = np.ones((100, 1), np.float32)
    assert one_update(mixes, rows) - one_update(mixes, np.r_[rows, [[np.float32(1e6)]]]) > 90

    watched = optax.chain(optax.snapshot("sum", lambda g: g["b"].sum()), noise)
    state = watched.update(gradients(), watched.init(PARAMS))[1]
    assert optax.tree.get(state, "sum") == gradients()["b"].sum()


def test_momentum_before_the_noise_warns_for_a_scalar_too():
    def first_update(before):
        optimizer = optax.chain(before, training.privatizer(KEY, NOISE, 1.0))
        jax.eval_shape(optimizer.update, 1.0, optimizer.init(jnp.zeros(())))

    first_update(optax.scale_by_schedule(lambda step: 1.0))
    with pytest.warns(UserWarning, match="belongs after the noise"):
        first_update(optax.trace(0.9))
