"""A loop over elements that finish at different times, which packs those that are left."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax import meshes, platforms, pytrees, xlax
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import loops
from jaxcnd._math.loops import State, Step, Unfinished

_BLOCK, _CACHE_BLOCK = 1 << 14, 1 << 18
"""The lanes that are worth packing, and the most that stay in cache."""
_SHRINK, _STAGES = 3, 3
"""Lanes are packed when a third are left, three times over. Each stage adds to compiling."""


def iterate(step: Step, unfinished: Unfinished, params: Any, state: State) -> State:
    """Like ``loops.iterate``, for lanes that share ``params`` and finish at different times."""
    lanes = jax.tree.leaves(state)[0]
    together = functools.partial(loops.iterate, step, unfinished, params, state)
    size = pytrees.known_size(lanes.shape)
    # Packing would gather a sharded array. On an accelerator its scatters cost more than it saves.
    if size is None or size <= _BLOCK or meshes.is_on_mesh(lanes):
        return together()

    def packed() -> State:
        flat = _packed(step, unfinished, params, jax.tree.map(jnp.ravel, state))
        return jax.tree.map(lambda x: x.reshape(lanes.shape), flat)

    return platforms.by_platform(packed, together)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _packed(step: Step, unfinished: Unfinished, params: Any, state: State) -> State:
    """Run in stages, each on the lanes that the one before left unfinished."""

    def stage(state: State, taken: Any, stages_left: int) -> State:
        if not stages_left:
            return loops.run_steps(step, unfinished, params, state, taken)[1]
        size = jax.tree.leaves(state)[0].size
        room = _round_up(size // _SHRINK)
        taken, state = loops.run_steps(
            step, lambda *a: jnp.sum(unfinished(*a)) > room, params, state, taken
        )
        index = _positions(unfinished(params, state), room)
        rest = jax.tree.map(lambda x: x.at[index].get(mode="clip"), state)
        rest = stage(rest, taken, stages_left - 1)
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), state, rest)

    return _in_blocks(lambda block: stage(block, 0, _STAGES), state, _CACHE_BLOCK)


@_packed.defjvp
def _packed_jvp(step: Step, unfinished: Unfinished, primals: Any, tangents: Any) -> Any:
    def blockwise(params: Any, state: State) -> State:
        # Reverse mode keeps over a hundred copies of the state, so keep the state small.
        run = jax.checkpoint(functools.partial(loops.iterate, step, unfinished, params))
        return _in_blocks(run, state, _BLOCK)

    return jax.jvp(blockwise, primals, tangents)


def _positions(flags: Array, room: int) -> Array:
    """Like ``jnp.nonzero``, as one scalar loop, which a CPU compiles and runs far more quickly."""

    def note(lane: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, slots = carry
        slots = lax.dynamic_update_index_in_dim(slots, lane, found, 0, allow_negative_indices=False)
        return found + flags[lane].astype(jnp.int32), slots

    # The spare slot takes what is written once the others are full.
    start = jnp.int32(0), jnp.zeros(room + 1, jnp.int32)
    found, slots = xlax.fori_loop(jnp.int32(0), jnp.int32(flags.size), note, start)
    return jnp.where(jnp.arange(room, dtype=jnp.int32) < found, slots[:room], flags.size)


def _round_up(size: int) -> int:
    """Return a size that splits evenly over threads and vector lanes."""
    return -(-size // 1024) * 1024


def _in_blocks(fn: Callable[[State], State], lanes: State, most: int) -> State:
    size = jax.tree.leaves(lanes)[0].size
    blocks = -(-size // most)
    padding = blocks * _round_up(-(-size // blocks)) - size
    padded = jax.tree.map(
        lambda x: jnp.pad(x, (0, padding), mode="edge").reshape(blocks, -1), lanes
    )
    return jax.tree.map(lambda x: x.ravel()[:size], lax.map(fn, padded))
