"""Gradient transformations that clip and add noise."""

import functools
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import (
    POSITIVE,
    Domain,
    Real,
    is_traced,
    jit,
    laid_out,
    layout_of,
    poison,
    require_extra,
    static_count,
)
from jaxcnd.training._accumulating import Accumulating
from jaxcnd.training._clipping import clipped_sums
from jaxcnd.training._examples import check_examples, require_whole_tree
from jaxcnd.training._pairing import AnyNoise, Norm
from jaxcnd.training._source import (
    BOUND,
    NoiseOrSchedule,
    NoiseState,
    Source,
    add_noise,
    check_shards_are_tracked,
)

if TYPE_CHECKING:
    import optax


def privatizer(
    key: Array, noise: NoiseOrSchedule, sensitivity: Real, norm: Norm = "l2"
) -> "optax.GradientTransformation":
    """Add ``sensitivity * noise`` to every coordinate of a sum of clipped gradients.

    ``noise`` may be a function of the step count. ``norm`` is "l2", "l1" or "linf".

    Guarantee:
        If one example moves the sum by at most ``sensitivity`` in ``norm``, a step has the
        guarantee ``training.guarantee(noise, norm=norm, size=...)``. Unsound pairings of noise
        and norm are refused. The key, and so the state, must stay secret. The shards of a sum
        and the groups of ``optax.partition`` get independent noise, so the bound is on the whole.
    """
    source = Source(key, noise, norm)
    sensitivity = _scalar("sensitivity", BOUND, sensitivity)

    def update(
        sum_of_clipped_grads: Any, noise_state: NoiseState, params: Any = None
    ) -> tuple[Any, NoiseState]:
        _warn_if_narrow(sum_of_clipped_grads)
        noise = source.at(noise_state, sum_of_clipped_grads)
        check_shards_are_tracked(noise)
        return _checked(
            *_privatize(source.impl, sum_of_clipped_grads, noise_state, noise, sensitivity)
        )

    return require_extra("optax", "training").GradientTransformation(source.init, update)


def aggregator(
    key: Array,
    noise: NoiseOrSchedule,
    clip_norm: Any,
    expected_batch_size: Real,
    norm: Norm = "l2",
    *,
    axis_name: Hashable | None = None,
    accumulate: int = 1,
) -> "optax.GradientTransformationExtraArgs":
    """Clip per-example gradients, sum them, add noise and divide by the expected batch size.

    Every leaf has the examples on its first axis. ``update(grads, state, mask=...)`` leaves out
    the examples where ``mask`` is false, as the padding of a Poisson batch. An example whose
    gradient or its norm is not finite counts as zero. Pass ``params`` too, and the gradients'
    shapes are checked against them.

    ``clip_norm`` is one number, or a prefix of the gradients' tree with a number for each layer.
    ``axis_name`` names the mapped axis, or axes, that split the examples: every shard gets the
    same result, for the whole batch. With ``accumulate=k``, ``k`` calls make one batch and one
    step: the last returns its result, and the others zeros.

    Guarantee:
        That of ``privatizer``. The sensitivity is ``clip_norm``, or the ``norm`` of the layers'.
        Part of a gradient, as in one group of ``optax.partition``, is refused. An example may be
        on one shard only, and in one of a batch's calls.
    """
    source = Source(key, noise, norm)
    limits = _clip_norms(clip_norm)
    divisor = _scalar("expected_batch_size", POSITIVE, expected_batch_size)
    axes = () if axis_name is None else axis_name if isinstance(axis_name, tuple) else (axis_name,)
    plan = _Plan(source.impl, norm, axes, static_count("accumulate", accumulate, most=2**31 - 1))

    def init(params: Any) -> NoiseState | Accumulating:
        require_whole_tree(params)
        state = source.init(params)
        return state if plan.calls == 1 else Accumulating.start(state, params)

    def update(
        grads: Any, state: Any, params: Any = None, *, mask: Real | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        sound = check_examples(grads, params, mask, extra, axes)
        noise = source.at(state, grads, batch_axes=1)
        check_shards_are_tracked(noise, summed_over=axes)
        mask = None if mask is None else jnp.asarray(mask, bool)
        return _checked(*_aggregate(plan, grads, mask, state, noise, limits, divisor, sound))

    return require_extra("optax", "training").GradientTransformationExtraArgs(init, update)


class _Plan(NamedTuple):
    impl: Any
    norm: Norm
    axes: tuple[Hashable, ...]
    calls: int


def _clip_norms(clip_norm: Any) -> Any:
    if not jax.tree.leaves(clip_norm):
        return _scalar("clip_norm", BOUND, clip_norm)
    return jax.tree.map(functools.partial(_scalar, "clip_norm", BOUND), clip_norm)


def _scalar(name: str, domain: Domain, value: Real) -> Array:
    value = domain.check(name, value)
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}.")
    return value


def _warn_if_narrow(sums: Any) -> None:
    for leaf in jax.tree.leaves(sums):
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
            warnings.warn(
                f"A sum in {dtype} is rounded so coarsely that one example can move it by more "
                "than the sensitivity. Clip and sum in float32, and cast after the noise is added.",
                stacklevel=3,
            )
            return


def _checked(result: Any, state: Any, is_lost: Array) -> tuple[Any, Any]:
    if not is_traced(is_lost) and is_lost:
        raise ValueError(
            "A sum is too large for its type, or the clip norm or sensitivity too near the end of "
            "the type's range, so that rounding would swallow the noise. Check that the sum is "
            "clipped, or use float64 (jax_enable_x64) for the gradients."
        )
    return result, state


def _widen(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        raise TypeError(
            f"Gradients must be real floating-point arrays, got a leaf of {leaf.dtype}."
        )
    return leaf if leaf.dtype == np.float64 else leaf.astype(np.float32)


def _as_arrays(*trees: Any) -> Any:
    """Under ``jax.disable_jit``, nothing else converts Python and NumPy numbers."""
    return jax.tree.map(jnp.asarray, trees)


def _narrow(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, original: x.astype(original.dtype), tree, like)


@functools.partial(jit, static_argnums=0)
def _privatize(
    impl: Any, sums: Any, state: NoiseState, noise: AnyNoise, sensitivity: Array
) -> tuple[Any, NoiseState, Array]:
    sums, state, noise, sensitivity = _as_arrays(sums, state, noise, sensitivity)
    args = jax.tree.map(_widen, sums), state, noise, sensitivity
    layouts = layout_of((sums, state, state.step))
    noisy, *rest = laid_out(functools.partial(add_noise, impl), layouts, *args)
    return _narrow(noisy, sums), *rest


@functools.partial(jit, static_argnums=0)
def _aggregate(plan: _Plan, *args: Any) -> tuple[Any, Any, Array]:
    grads, mask, state, *rest = _as_arrays(*args)
    layouts = layout_of(grads, without_axes=1), layout_of(state), layout_of(state.step)
    return laid_out(functools.partial(_noisy_mean, plan), layouts, grads, mask, state, *rest)


def _noisy_mean(
    plan: _Plan,
    grads: Any,
    mask: Array | None,
    state: Any,
    noise: AnyNoise,
    limits: Any,
    divisor: Array,
    sound: Array,
) -> tuple[Any, Any, Array]:
    sums, sensitivity = clipped_sums(jax.tree.map(_widen, grads), mask, limits, plan.norm)
    sums = jax.tree.map(lambda x: poison(x, sound), sums)
    sums = lax.psum(sums, plan.axes) if plan.axes else sums

    def release(sums: Any, state: NoiseState) -> tuple[Any, NoiseState, Array]:
        noisy, *rest = add_noise(plan.impl, sums, state, noise, sensitivity)
        return jax.tree.map(lambda x: poison(x / divisor, POSITIVE.contains(divisor)), noisy), *rest

    means, *rest = release(sums, state) if plan.calls == 1 else state.add(sums, plan.calls, release)
    return _narrow(means, grads), *rest
