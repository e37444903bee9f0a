"""The compiled step of each transformation. It also returns whether rounding lost any noise."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import POSITIVE, Domain
from jaxcnd._jax import meshes
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.promotion import jit
from jaxcnd.noise import AnyNoise
from jaxcnd.training._clipping import clipped_sums
from jaxcnd.training._pairing import Norm
from jaxcnd.training._source import NoiseState, add_noise

_OVERSHOOT = 1e-4
"""Under jit, a schedule can end below zero by 6e-8 of its start. This covers starts to 1000."""
SCHEDULED_BOUND = Domain(
    "be positive and finite, or 0", lambda x: (x >= -_OVERSHOOT) & (x < np.inf)
)


class StaticArgs(NamedTuple):
    """The arguments of ``aggregator`` that are static under ``jit``."""

    impl: Any
    norm: Norm
    axes: tuple[Hashable, ...]


@functools.partial(jit, static_argnums=0)
def noisy_sum(
    impl: Any, sums: Any, state: NoiseState, noise: AnyNoise, sensitivity: Array
) -> tuple[Any, NoiseState, Array]:
    sums, state, noise, sensitivity = _as_arrays(sums, state, noise, sensitivity)
    args = jax.tree.map(_widen, sums), state, noise, _clamped(sensitivity)
    # The flag is laid out as the count of steps is.
    layouts = meshes.layout_of((sums, state, state.step))
    noisy, state, is_lost = meshes.laid_out(functools.partial(add_noise, impl), layouts, *args)
    return _narrow(noisy, sums), state, is_lost


@functools.partial(jit, static_argnums=0)
def noisy_mean(static: StaticArgs, *args: Any) -> tuple[Any, Any, Array]:
    grads, mask, state, *rest = _as_arrays(*args)
    layouts = (
        meshes.layout_of(grads, without_axes=1),
        meshes.layout_of(state),
        meshes.layout_of(state.step),
    )
    step = functools.partial(_clip_and_release, static)
    return meshes.laid_out(step, layouts, grads, mask, state, *rest)


def _clip_and_release(
    static: StaticArgs,
    grads: Any,
    mask: Array | None,
    state: Any,
    noise: AnyNoise,
    limits: Any,
    divisor: Array,
    calls: Array,
    sound: Array,
) -> tuple[Any, Any, Array]:
    limits = jax.tree.map(_clamped, limits)
    sums, sensitivity = clipped_sums(jax.tree.map(_widen, grads), mask, limits, static.norm)
    sums = jax.tree.map(lambda x: poison(x, sound), sums)
    sums = lax.psum(sums, static.axes) if static.axes else sums

    def release(sums: Any, state: NoiseState) -> tuple[Any, NoiseState, Array]:
        noisy, state, is_lost = add_noise(static.impl, sums, state, noise, sensitivity)
        means = jax.tree.map(lambda x: poison(x / divisor, POSITIVE.contains(divisor)), noisy)
        return means, state, is_lost

    if isinstance(state, NoiseState):
        means, state, is_lost = release(sums, state)
    else:
        means, state, is_lost = state.add(sums, calls, release)
    return _narrow(means, grads), state, is_lost


def _widen(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        raise TypeError(
            f"Gradients must be real floating-point arrays, got a leaf of {leaf.dtype}."
        )
    return leaf if leaf.dtype == np.float64 else leaf.astype(np.float32)


def _as_arrays(*trees: Any) -> Any:
    """Under ``jax.disable_jit``, nothing else converts Python and NumPy numbers."""
    return jax.tree.map(jnp.asarray, trees)


def _clamped(bound: Array) -> Array:
    """Return zero for a schedule's overshoot, and NaN for a bound that is bad."""
    return poison(jnp.where(bound < 0, 0.0, bound), SCHEDULED_BOUND.contains(bound))


def _narrow(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, original: x.astype(original.dtype), tree, like)
