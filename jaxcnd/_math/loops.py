"""Bounded while loops that can be differentiated in any mode, to any order.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend, meshes, platforms, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp

State = TypeVar("State")
Step = Callable[[Any, State], State]
Unfinished = Callable[[Any, State], Array]

_FAN_OUT, _DEPTH = 32, 4
"""Reverse mode replays a loop as this many nested scans, keeping a state for each step."""
MAX_STEPS = _FAN_OUT**_DEPTH
_BLOCK, _CACHE_BLOCK = 1 << 14, 1 << 18
"""The lanes that are worth packing, and the most that stay in cache."""
_SHRINK, _STAGES = 3, 3
"""Lanes are packed when a third are left, three times over. Each stage adds to compiling."""


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return jnp.any(flag)


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag), False


def anywhere(flag: Array) -> Array:
    """Return whether any element is true, across the axes of enclosing vmaps too.

    A loop that stops on this keeps its counter, and all that depends on it, unbatched.
    """
    return xp.any(flag) if backend.is_numpy() else _anywhere(flag)


def map_sum(fn: Callable[[Any], State], xs: Any) -> State:
    """Sum ``fn`` over the first axis of ``xs``, with memory for one row at a time."""
    first = next(xlax.rows(xs))
    if len(jax.tree.leaves(xs)[0]) == 1:
        return fn(first)
    if backend.is_numpy():
        return functools.reduce(functools.partial(jax.tree.map, np.add), map(fn, xlax.rows(xs)))

    # The running sum is linear, so reverse mode stores nothing for each row.
    def add(total: State, row: Any) -> tuple[State, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(fn)(row)), None

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn, first))
    return xlax.scan(add, zeros, xs)[0]


def _run(
    step: Step, go_on: Unfinished, params: Any, state: State, start: Any = 0
) -> tuple[Array, State]:
    return xlax.while_loop(
        lambda carry: anywhere(go_on(params, carry[1])) & (carry[0] < MAX_STEPS),
        lambda carry: (carry[0] + 1, step(params, carry[1])),
        (xp.asarray(start, jnp.int32), state),
    )


def _replay(step: Step, params: Any, state: State, steps: Array, depth: int = _DEPTH) -> State:
    """Take ``steps`` steps as nested checkpointed scans, which JAX can transpose."""
    if depth == 0:
        return step(params, state)
    span = _FAN_OUT ** (depth - 1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(state: State, left: Array) -> tuple[State, None]:
        deeper = functools.partial(_replay, step, params, state, left, depth - 1)
        return xlax.cond(left > 0, deeper, lambda: state), None

    return xlax.scan(advance, state, steps - span * jnp.arange(_FAN_OUT, dtype=jnp.int32))[0]


def iterate(step: Step, unfinished: Unfinished, params: Any, state: State) -> State:
    """Apply ``step(params, state)`` while any of ``unfinished(params, state)`` holds.

    Stops after ``MAX_STEPS``. Extra steps on a finished state must be harmless, and whatever is
    traced must be passed in ``params`` or ``state``, not closed over.
    """
    return (_last_state if backend.is_numpy() else _iterate)(step, unfinished, params, state)


def _last_state(step: Step, unfinished: Unfinished, params: Any, state: State) -> State:
    return _run(step, unfinished, params, state)[1]


_iterate: Any = custom_jvp(_last_state, nondiff_argnums=(0, 1))


@_iterate.defjvp
def _iterate_jvp(step: Step, unfinished: Unfinished, primals: Any, tangents: Any) -> Any:
    steps, _ = _run(step, unfinished, *lax.stop_gradient(primals))
    return jax.jvp(functools.partial(_replay, step, steps=steps), primals, tangents)


def iterate_lanes(step: Step, unfinished: Unfinished, params: Any, state: State) -> State:
    """Like ``iterate``, for lanes that share ``params`` and finish at different times."""
    lanes = jax.tree.leaves(state)[0]
    together = functools.partial(iterate, step, unfinished, params, state)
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
            return _run(step, unfinished, params, state, taken)[1]
        size = jax.tree.leaves(state)[0].size
        room = _round_up(size // _SHRINK)
        taken, state = _run(step, lambda *a: jnp.sum(unfinished(*a)) > room, params, state, taken)
        index = _positions(unfinished(params, state), room)
        rest = jax.tree.map(lambda x: x.at[index].get(mode="clip"), state)
        rest = stage(rest, taken, stages_left - 1)
        return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), state, rest)

    return _in_blocks(lambda block: stage(block, 0, _STAGES), state, _CACHE_BLOCK)


@_packed.defjvp
def _packed_jvp(step: Step, unfinished: Unfinished, primals: Any, tangents: Any) -> Any:
    def blockwise(params: Any, state: State) -> State:
        # Reverse mode keeps _FAN_OUT * _DEPTH copies of the state, so keep the state small.
        run = jax.checkpoint(functools.partial(iterate, step, unfinished, params))
        return _in_blocks(run, state, _BLOCK)

    return jax.jvp(blockwise, primals, tangents)


def _positions(flags: Array, room: int) -> Array:
    """Like ``jnp.nonzero``, whose cumulative sum lowers with 64-bit indices on CUDA."""
    rows = flags.reshape(-1, _FAN_OUT).astype(jnp.float32)
    within = (rows @ jnp.triu(jnp.ones((_FAN_OUT, _FAN_OUT), jnp.float32))).astype(jnp.int32)
    before = lax.associative_scan(jnp.add, within[:, -1]) - within[:, -1]
    slots = jnp.where(flags, (before[:, None] + within).ravel() - 1, room)
    lanes = jnp.arange(flags.size, dtype=jnp.int32)
    return jnp.full(room, flags.size, jnp.int32).at[slots].set(lanes, mode="drop")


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
