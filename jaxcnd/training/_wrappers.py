"""Refuse the Optax wrappers that lose the guarantee, and warn of those that may.

A use is refused if no program can make it sound. docs/transformations.md has the whole table.
"""

import contextlib
import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxcnd.training._accumulating import Accumulating
from jaxcnd.training._callers import Caller, optax_callers, variables_of
from jaxcnd.training._source import NoiseState, has_masked_leaves, is_16_bit

Variables = Mapping[str, Any]

_UPDATES = {"update", "update_fn", "transparent_update_fn", "opaque_update_fn"}
_READ_THE_LOSS = {"grad", "grad_fn", "obj_fn", "value_fn"}
"""The keywords of line searches, opaque ``sam`` and ``sophia``. A lone ``value`` may be public."""
_NOT_FOR_EXAMPLES = {
    "MultiSteps": "mixes examples before they are clipped. In its place, use accumulate=",
    "apply_if_finite": "would give away an example that is not finite, which counts as zero",
    "conditionally_mask": "cannot skip a step that sums over examples",
    "conditionally_transform": "lets the examples' own gradients through when it skips a step",
    "flatten": "hides which coordinates belong to one example",
}
_REMEDY = "Add the noise first, as in optax.chain(privatizer or aggregator, wrapper(...))."


def check_wrappers(*, takes_examples: bool) -> None:
    """Judge each wrapper whose ``update`` is calling ours."""
    wrappers = [caller for caller in optax_callers() if caller.innermost in _UPDATES]
    if takes_examples:
        _check_for_examples(wrappers)
    for (name, _, variables), outer in itertools.zip_longest(wrappers, wrappers[1:]):
        # A partition is made of masks, and is judged as a whole.
        is_group = name == "masked" and outer and outer.outermost == "partition"
        if name in _RULES and not is_group:
            # Another release of Optax may name its variables differently.
            with contextlib.suppress(KeyError, AttributeError):
                _RULES[name](variables)


def warn_if_scheduled(clip_norm: Any) -> None:
    """Warn of a clip that a schedule may change between the calls of one batch."""
    arrays = {id(x) for x in jax.tree.leaves(clip_norm) if isinstance(x, jax.Array)}
    for variables in variables_of("inject_hyperparams"):
        schedules, values = variables.get("sched_hps"), variables.get("hparams", {})
        if schedules and arrays - {id(x) for name, x in values.items() if name not in schedules}:
            _warn(
                "A schedule of clip_norm advances with every call, but a batch's noise is scaled "
                "to its last. Hold it within a batch: lambda call: schedule(call // accumulate)."
            )


def _check_for_examples(wrappers: list[Caller]) -> None:
    drops_keywords = False
    for name, _, variables in wrappers:
        if name in _NOT_FOR_EXAMPLES:
            _refuse(f"Around aggregator, optax.{name} {_NOT_FOR_EXAMPLES[name]}.")
        if drops_keywords and variables.get("extra_args", {}).get("mask") is not None:
            _refuse("A wrapper around aggregator drops mask=, so the padding would count.")
        drops_keywords |= name == "with_extra_args_support"


def _refuse(problem: str) -> NoReturn:
    raise ValueError(f"{problem} {_REMEDY}")


def _warn(problem: str) -> None:
    warnings.warn(f"The privacy guarantee may not hold. {problem}", stacklevel=2)


def _holds_noise(state: Any) -> bool:
    def is_ours(node: Any) -> bool:
        return isinstance(node, NoiseState | Accumulating)

    return any(map(is_ours, jax.tree.leaves(state, is_leaf=is_ours)))


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _chain(variables: Variables) -> None:
    earlier = variables["new_state"]
    # A scalar is taken for a count or a hyperparameter, unless the gradients are all scalars too.
    has_arrays = any(map(np.ndim, jax.tree.leaves(variables["updates"])))
    may_be_gradient: Callable[[Any], Any] = np.ndim if has_arrays else _is_float
    if any(map(may_be_gradient, jax.tree.leaves(earlier))) and not _holds_noise(earlier):
        _warn(
            "A transformation before the noise keeps arrays in its state. If, like momentum, it "
            "carries gradients into later steps, it belongs after the noise in the chain."
        )
    if keywords := sorted(_READ_THE_LOSS.intersection(variables["extra_args"])):
        _warn(f"The keywords {keywords} read the loss with no noise. Its data must be public.")


def _lookahead(variables: Variables) -> None:
    if variables["reset_state"]:
        _refuse("optax.lookahead(reset_state=True) would repeat the noise after each reset.")


def _sam(variables: Variables) -> None:
    state = variables["state"]
    noisy = _holds_noise(state.opt_state), _holds_noise(state.adv_state)
    if not any(noisy):
        return  # We were called from the user's grad_fn.
    if not all(noisy):
        _refuse("optax.contrib.sam gives raw gradients to both optimizers, and one has no noise.")
    if variables["reset_state"]:
        _refuse("optax.contrib.sam(reset_state=True) would repeat the noise after each reset.")
    _warn("In optax.contrib.sam, each optimizer needs its own key, and every gradient counts.")


def _masked(variables: Variables) -> None:
    inside, whole = (jax.tree.leaves(variables[name]) for name in ("masked_updates", "updates"))
    if len(inside) < len(whole):
        _warn(
            "optax.masked passes the other leaves on with no noise. Use optax.partition, with "
            "privatizer or optax.set_to_zero in every group."
        )


def _partition(variables: Variables) -> None:
    states, transforms = variables["state"].inner_states, variables["transforms"]
    groups = dict.fromkeys(jax.tree.leaves(variables["labels"]))
    if bare := [g for g in groups if not (_holds_noise(states[g]) or _is_frozen(transforms[g]))]:
        _warn(
            f"The groups {bare} of optax.partition get no noise. Give each privatizer or "
            "optax.set_to_zero, or add the noise before the partition."
        )


def _is_frozen(transform: Any) -> bool:
    """Whether this is ``optax.set_to_zero``, which ``partition`` has made to take keywords."""
    plain = inspect.getclosurevars(transform.update).nonlocals.get("tx", transform)
    return _is_defined_in("set_to_zero", plain.update)


def _is_defined_in(name: str, fn: Any) -> bool:
    return getattr(fn, "__qualname__", "").startswith(f"{name}.")


def _flatten(variables: Variables) -> None:
    if has_masked_leaves(variables["updates"]):
        _warn(
            "optax.flatten hides that this is one group of several, so groups with one key get "
            f"the same noise, and its pairing with the norm goes unchecked. {_REMEDY}"
        )


def _multi_steps(variables: Variables) -> None:
    if not _is_defined_in("MultiSteps", variables["self"]._should_skip_update_fn):
        _warn("should_skip_update_fn of optax.MultiSteps sees the gradients with no noise.")
    if any(map(is_16_bit, jax.tree.leaves(variables["state"].acc_grads))):
        _warn("optax.MultiSteps rounds the sum to 16 bits. Use accumulator_dtype=float32.")


def _conditionally_mask(variables: Variables) -> None:
    if variables["forward_extra_args"]:
        _warn("The condition of optax.conditionally_mask must read nothing of the private data.")


def _always(react: Callable[[str], None], problem: str) -> Callable[[Variables], None]:
    return lambda _: react(problem)


_RULES: dict[str, Callable[[Variables], None]] = {
    "chain": _chain,
    "named_chain": _chain,
    "lookahead": _lookahead,
    "sam": _sam,
    "masked": _masked,
    "partition": _partition,
    "flatten": _flatten,
    "MultiSteps": _multi_steps,
    "conditionally_mask": _conditionally_mask,
    "conditionally_transform": _always(
        _warn, "optax.conditionally_transform adds no noise in the steps that it skips."
    ),
    "apply_if_finite": _always(
        _warn, f"optax.apply_if_finite tests the sum before it has noise. {_REMEDY}"
    ),
    "monitor": _always(_warn, "optax.monitor passes the gradients on with no noise."),
    "mechanize": _always(_refuse, "optax.contrib.mechanize sets its rate from raw gradients."),
    "scale_by_galore": _always(_refuse, "optax.contrib.galore projects along raw gradients."),
}
