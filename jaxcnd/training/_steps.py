"""The compiled step of each transformation."""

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
from jaxcnd.noise import AnyNoise, Norm
from jaxcnd.training._clipping import clipped_sums
from jaxcnd.training._past import Past
from jaxcnd.training._source import NoiseState, add_noise

Stepped = tuple[Any, Any, Past | None, Array]
"""A result, the next state, the recent noise if it is banded, and whether any noise was lost."""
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
def noisy_sum(impl: Any, *args: Any) -> Stepped:
    sums, state, past, *rest = _as_arrays(*args)
    # The flag is laid out as the count of steps is.
    layouts = meshes.layout_of((sums, state, past, state.step))
    return meshes.laid_out(functools.partial(_release, impl), layouts, sums, state, past, *rest)


def _release(
    impl: Any, sums: Any, state: NoiseState, past: Past | None, noise: AnyNoise, sensitivity: Array
) -> Stepped:
    carried = past and past.carried(state.step, jax.tree.leaves(sums))
    (noisy, draws), after, is_lost = add_noise(
        impl, jax.tree.map(_widen, sums), state, noise, _clamped(sensitivity), carried
    )
    return _narrow(noisy, sums), after, past and past.remembering(draws, state, after), is_lost


@functools.partial(jit, static_argnums=0)
def noisy_mean(static: StaticArgs, *args: Any) -> Stepped:
    grads, mask, state, past, *rest = _as_arrays(*args)
    layouts = meshes.layout_of(grads, without_axes=1), *meshes.layout_of((state, past, state.step))
    step = functools.partial(_clip_and_release, static)
    return meshes.laid_out(step, layouts, grads, mask, state, past, *rest)


def _clip_and_release(
    static: StaticArgs,
    grads: Any,
    mask: Array | None,
    state: Any,
    past: Past | None,
    noise: AnyNoise,
    limits: Any,
    divisor: Array,
    calls: Array,
    sound: Array,
) -> Stepped:
    limits = jax.tree.map(_clamped, limits)
    sums, sensitivity = clipped_sums(jax.tree.map(_widen, grads), mask, limits, static.norm)
    sums = jax.tree.map(lambda x: poison(x, sound), sums)
    sums = lax.psum(sums, static.axes) if static.axes else sums
    carried = past and past.carried(state.step, jax.tree.leaves(sums))

    def release(sums: Any, state: NoiseState) -> tuple[Any, NoiseState, Array]:
        (noisy, draws), *rest = add_noise(static.impl, sums, state, noise, sensitivity, carried)
        means = jax.tree.map(lambda x: poison(x / divisor, POSITIVE.contains(divisor)), noisy)
        return (means, draws), *rest  # type: ignore[return-value]

    is_whole = isinstance(state, NoiseState)
    (means, draws), after, is_lost = (
        release(sums, state) if is_whole else state.add(sums, calls, release)
    )
    return _narrow(means, grads), after, past and past.remembering(draws, state, after), is_lost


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
