"""Where a transformation's noise comes from: a state, and a key for each leaf and shard."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import describe, prng_key, require_extra
from jaxcnd._jax import precision, shards
from jaxcnd._jax.derivatives import poison
from jaxcnd.noise import AnyNoise, Norm, check_norm, is_joint, is_too_coarse, vector_sampler
from jaxcnd.training._pairing import check_noise

NoiseOrSchedule = AnyNoise | Callable[[Array], AnyNoise]


class NoiseState(NamedTuple):
    """The state of ``privatizer`` and ``aggregator``. It reveals the noise, so keep it secret.

    Attributes:
        step: The number of steps taken.
        key_data: The key for the remaining steps, as a plain array that any checkpoint can hold.
    """

    step: Array
    key_data: Array

    def __repr__(self) -> str:
        return f"NoiseState(step={self.step}, key_data=<secret>)"


class NoiseSource:
    """The key and the noise of a transformation."""

    def __init__(self, key: Array, noise: NoiseOrSchedule, norm: Norm) -> None:
        self.key, self.noise, self.norm = prng_key(key), noise, norm
        self.impl = jax.random.key_impl(self.key)
        check_norm(norm)
        if not callable(noise):
            check_noise(noise, norm)

    def init(self, params: Any) -> NoiseState:
        state = NoiseState(jnp.zeros((), np.int32), jnp.array(jax.random.key_data(self.key)))
        self.at(state, params)
        return state

    def at(self, state: NoiseState, tree: Any, batch_axes: int = 0) -> AnyNoise:
        """Return this step's noise, if it is sound for the vector that ``tree`` is part of."""
        if not hasattr(state, "key_data"):
            raise ValueError(
                f"The state must come from this transformation's init, got {describe(state)}."
            )
        noise = self.noise(state.step) if callable(self.noise) else self.noise
        size = sum(_global_size(leaf, batch_axes) for leaf in jax.tree.leaves(tree))
        check_noise(noise, self.norm, None if has_masked_leaves(tree) else size)
        if is_joint(noise) and has_masked_leaves(tree):
            raise ValueError(
                f"{type(noise).__name__} has one radius for the whole vector, but optax.partition "
                "or optax.masked hides part of it. Put the noise before them in the chain."
            )
        if noise._shape:
            raise ValueError(
                f"noise must be one distribution, got a batch of shape {noise._shape}."
            )
        return noise


def _global_size(leaf: Any, batch_axes: int) -> int:
    # Per-example gradients are only ever split by example.
    split_over = [] if batch_axes else shards.declared_axes(leaf)
    return math.prod([*np.shape(leaf)[batch_axes:], *map(lax.axis_size, split_over)])


def is_16_bit(leaf: Any) -> bool:
    dtype = jnp.result_type(leaf)
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def require_real(tree: Any) -> None:
    dtypes = (getattr(x, "dtype", type(x)) for x in jax.tree.leaves(tree))
    if any(jnp.issubdtype(dtype, np.complexfloating) for dtype in dtypes):
        raise TypeError(
            "Gradients must be real, got complex ones. To treat each as two real coordinates, "
            "wrap the transformation in optax.contrib.split_real_and_imaginary."
        )


def _is_masked(node: Any) -> bool:
    return isinstance(node, require_extra("optax", "training").MaskedNode)


def has_masked_leaves(tree: Any) -> bool:
    """Whether ``optax.partition`` or ``optax.masked`` has hidden some of the leaves."""
    return any(map(_is_masked, jax.tree.leaves(tree, is_leaf=_is_masked)))


def _key_for_group(key: Array, tree: Any) -> Array:
    """Tell apart the groups of a partition, which all start from one key.

    No two groups share a leaf, so the path of a group's first leaf names it. The group that has
    the very first leaf keeps the key, as a whole tree does.
    """
    nodes = jax.tree.leaves_with_path(tree, is_leaf=_is_masked)
    own = [path for path, node in nodes if not _is_masked(node)]
    if not own or own[0] == nodes[0][0]:
        return key
    name = hashlib.blake2s(jax.tree_util.keystr(own[0]).encode(), digest_size=8)
    for word in np.frombuffer(name.digest(), "<u4"):
        key = jax.random.fold_in(key, word)
    return key


def check_shards_are_tracked(noise: AnyNoise, summed_over: tuple[Hashable, ...] = ()) -> None:
    if not set(shards.untracked_axes()) - set(summed_over):
        return
    unknown = (
        "Under pmap, or shard_map with check_vma=False, a sharded gradient cannot be told from a "
        "replicated one, so {}. Use shard_map with check_vma=True, or jit with shardings."
    )
    if is_joint(noise):
        raise ValueError(unknown.format(f"{type(noise).__name__} cannot count its coordinates"))
    copies = "shards with equal values are taken to be copies and get the same noise"
    warnings.warn(unknown.format(copies), stacklevel=5)


def add_noise(
    impl: Any, sums: Any, state: NoiseState, noise: AnyNoise, scale: Array, carried: Any = None
) -> tuple[tuple[Any, list[Array]], NoiseState, Array]:
    """Add ``scale * noise`` to each coordinate, once for each that the shards hold between them.

    ``carried`` has an array for each leaf, which is added to its draws. The results are the sums
    with those draws, the next state, and whether any sum lost its noise to rounding and so is NaN.
    """
    leaves, structure = jax.tree.flatten(sums)
    size = sum(_global_size(leaf, 0) for leaf in leaves)
    # The first key is the next step's, and a radius takes one past the leaves'.
    count = 1 + len(leaves) + is_joint(noise)
    # The two splits may share a key, since one gives only its first part and the other the rest.
    key, same_key = (jax.random.wrap_key_data(state.key_data, impl=impl) for _ in range(2))
    next_key = jax.random.split(key, count)[0]
    keys = jax.random.split(_key_for_group(same_key, sums), count)
    if is_joint(noise) and (axes := shards.declared_axes(key)):
        raise ValueError(
            f"{type(noise).__name__} has one radius for all shards, so they must share one key, "
            f"but the state varies over {axes}. Pass it in replicated."
        )
    radius_key = keys[-1] if is_joint(noise) else None
    sampler = vector_sampler(noise, radius_key, size, precision.common_float(leaves))

    def drawn(x: Array, key: Array) -> Array:
        for axis in shards.mapped_axes():
            key = shards.key_for_shard(key, axis, shards.varies(x, axis))
        return sampler.draw(key, x.shape, x.dtype)

    def noisy(x: Array, draws: Array, is_lost: Array) -> Array:
        return poison(x + (scale * sampler.radius).astype(x.dtype) * draws, ~is_lost)

    draws = [drawn(x, keys[i + 1]) for i, x in enumerate(leaves)]
    if carried is not None:
        draws = [z + earlier.astype(z.dtype) for z, earlier in zip(draws, carried, strict=True)]
    lost = [_loses_noise(x, sampler.width(x.dtype), scale) for x in leaves]
    noisy_sums = jax.tree.unflatten(structure, map(noisy, leaves, draws, lost))
    state = NoiseState(state.step + 1, jax.random.key_data(next_key))
    return (noisy_sums, draws), state, jnp.array([*map(jnp.any, lost)]).any()


def _loses_noise(x: Array, width: Array, scale: Array) -> Array:
    """Where ``x`` is too coarse for noise of this width, by the rule of ``privatize``."""
    limits, scale = jnp.finfo(x.dtype), scale.astype(x.dtype)
    # XLA flushes subnormal numbers, so near zero the steps are no finer than the least normal one.
    magnitude = jnp.maximum(jnp.abs(x), float(limits.tiny / limits.eps))
    is_coarse = is_too_coarse(x, magnitude, jnp.minimum(width, 1.0) * scale)
    needs_noise = (width > 0) & jnp.isfinite(x) & ((scale > 0) | (x != 0))
    return (is_coarse & needs_noise) | ~jnp.isfinite(scale)
