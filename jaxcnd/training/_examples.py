"""Check that what ``aggregator`` is given is whole gradients, one for each example.

Clipping anything else bounds the wrong thing, and no later step can tell.
"""

import collections
import difflib
import functools
import operator
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import Domain, Real
from jaxcnd._jax import shards
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.training._callers import variables_of
from jaxcnd.training._source import has_masked_leaves, require_real

_FLAG = Domain("hold only true and false, or 1 and 0", lambda x: (x == 0) | (x == 1))
_FLAG_HINT = "It has a flag for each example, not indices or weights."
_MULTI_STEPS = "In place of optax.MultiSteps, which mixes examples, use aggregator's accumulate=."


def require_whole_tree(tree: Any) -> None:
    if has_masked_leaves(tree):
        raise ValueError(
            "aggregator must see an example's whole gradient to clip it, but optax.partition or "
            "optax.masked hides part of it. Aggregate first: "
            "optax.chain(aggregator(...), optax.partition(...))."
        )


def check_examples(
    grads: Any, params: Any, mask: Real | None, extra: dict[str, Any], axes: tuple[Hashable, ...]
) -> bool | Array:
    """Refuse what is plainly wrong. Return whether the rest, known only at run time, is right."""
    require_real(grads)
    require_whole_tree(grads)
    _check_first_axes(grads, mask)
    if params is not None:
        _check_against_params(grads, params)
    if mask is None:
        _check_for_a_stray_mask(grads, extra)
    _check_split(grads, axes)
    return _are_flags(mask) & _are_whole_on_each_shard(grads, params, mask, axes)


def _check_split(grads: Any, axes: tuple[Hashable, ...]) -> None:
    """Summing over shards that hold the same gradient would count its example many times."""
    tracked = set(shards.mapped_axes()) - set(shards.untracked_axes())
    for axis in tracked.intersection(axes):
        if not all(axis in shards.declared_axes(leaf) for leaf in jax.tree.leaves(grads)):
            raise ValueError(
                f"A gradient is the same on every shard of {axis!r}, so that axis does not split "
                "its examples. jax.grad sums over the shards if the parameters are replicated: "
                f'differentiate at jax.lax.pcast(params, {axis!r}, to="varying").'
            )


def _check_first_axes(grads: Any, mask: Any) -> None:
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(grads)}
    sizes |= set() if mask is None else {np.shape(mask)}
    if len(sizes) > 1 or () in sizes:
        raise ValueError(
            "Every gradient and the mask must share a first axis of examples, got "
            f"{sorted(sizes)}. {_MULTI_STEPS}"
        )


def floating_leaves(tree: Any) -> list[Any]:
    """Return the leaves that can have a gradient. A model may hold others, such as functions."""
    return [
        leaf
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", bool), jnp.floating)
    ]


def zero_sums(params: Any) -> Any:
    """Return a zero for each leaf that can have a gradient, in the type in which it gets noise."""
    # optax.tree_map_params calls init with a placeholder, to find what in a state is parameters.
    for variables in variables_of("tree_map_params"):
        # Checkpoints hold the sums as a list, which further trees of parameters would not match.
        return 0.0 if variables.get("rest") else params

    def zeros(leaf: Any) -> Array:
        return jnp.zeros_like(leaf, float if jnp.result_type(leaf) == np.float64 else np.float32)

    return [*map(zeros, floating_leaves(params))]


def _is_boolean(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.dtype(bool)


def _could_be_flags(value: Any) -> bool:
    """Whether this is booleans, or concrete integers that are all 0 or 1."""
    if _is_boolean(value):
        return True
    if isinstance(value, list | tuple):
        return all(isinstance(x, int | np.bool_) and x in (0, 1) for x in value)
    is_whole = jnp.issubdtype(getattr(value, "dtype", float), jnp.integer)
    return is_whole and not is_traced(value) and bool(np.isin(value, (0, 1)).all())


def _check_against_params(grads: Any, params: Any) -> None:
    wanted = collections.Counter(np.shape(leaf)[1:] for leaf in jax.tree.leaves(grads))
    present = collections.Counter(map(np.shape, floating_leaves(params)))
    if wanted - present:
        raise ValueError(
            "Each gradient must have its parameter's shape after a first axis of examples, but "
            f"grads has shapes {[np.shape(leaf) for leaf in jax.tree.leaves(grads)]} and params "
            f"has floating-point shapes {list(present.elements())}. Take per-example gradients "
            "with jax.vmap(jax.grad(loss)), and pass a mask by name, as mask=. "
            f"{_MULTI_STEPS}"
        )


def refuse_examples(sums: Any, params: Any) -> None:
    """Refuse gradients that fit the parameters only after a first axis."""
    shapes = [*map(np.shape, jax.tree.leaves(sums))]
    present = collections.Counter(map(np.shape, floating_leaves(params)))
    has_examples = len({shape[:1] for shape in shapes}) == 1 and all(shapes)
    fits_after = has_examples and not collections.Counter(s[1:] for s in shapes) - present
    if fits_after and collections.Counter(shapes) - present:
        raise ValueError(
            f"privatizer takes a sum of clipped gradients, but these have shapes {shapes}, with a "
            "first axis that params lacks. For per-example gradients, use aggregator."
        )


def _check_for_a_stray_mask(grads: Any, extra: dict[str, Any]) -> None:
    """Other transformations in a chain have keywords too, so only the suspect ones are refused."""
    batch = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(grads)}
    for name, value in extra.items():
        named_alike = "mask" in name.lower() or difflib.get_close_matches(name, ["mask"], 1, 0.7)
        if named_alike or (_could_be_flags(value) and np.shape(value) in batch):
            raise TypeError(
                f"aggregator would ignore {name}=, which looks like a mask. Pass it as mask=. "
                "If it is for another transformation, pass a mask= that is all true as well."
            )


def _are_flags(mask: Real | None) -> bool | Array:
    if mask is None or _is_boolean(mask):
        return True
    return jnp.all(_FLAG.contains(_FLAG.check("mask", mask, _FLAG_HINT)))


def _are_whole_on_each_shard(
    grads: Any, params: Any, mask: Real | None, axes: tuple[Hashable, ...]
) -> bool | Array:
    """Gradients may vary over a mapped axis only if that is known to split the examples."""

    def any_varies(tree: Any, axis: Any) -> Any:
        flags = (shards.varies(leaf, axis) for leaf in floating_leaves(tree))
        return functools.reduce(operator.or_, flags, False)

    whole: Any = True
    for axis in shards.mapped_axes():
        if axis in axes or (isinstance(mask, jax.Array) and axis in shards.declared_axes(mask)):
            continue
        in_parts = any_varies(grads, axis) & (params is None or any_varies(params, axis))
        if in_parts is True:
            raise ValueError(
                f"The gradients vary over the mapped axis {axis!r}, so each shard may hold part "
                "of an example's gradient, which it cannot clip alone. If the axis splits the "
                "examples, give it as axis_name. If it splits the parameters, "
                "aggregate outside shard_map."
            )
        whole &= jnp.logical_not(in_parts)
    return whole
