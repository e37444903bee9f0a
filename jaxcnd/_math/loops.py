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

from jaxcnd._jax import backend, platforms, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp

State = TypeVar("State")
Step = Callable[[Any, State], State]
Unfinished = Callable[[Any, State], Array]

_FAN_OUT, _DEPTH = 32, 4
"""Reverse mode replays a loop as this many nested scans, keeping a state for each step."""
MAX_STEPS = _FAN_OUT**_DEPTH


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


def stored(x: Array) -> Array:
    """Return ``x``, computed once. A CPU would otherwise redo it, draws and all, for each use.

    XLA drops an ``optimization_barrier`` before it fuses, but not a branch that it cannot foresee.
    """
    if not x.size:
        return x

    def through_a_branch() -> Array:
        has_nan = anywhere(jnp.isnan(x.ravel()[0]))
        return xlax.cond(has_nan, lambda: jnp.where(jnp.isnan(x), jnp.nan, x), lambda: x)

    return platforms.by_platform(through_a_branch, lambda: x)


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


def run_steps(
    step: Step, go_on: Unfinished, params: Any, state: State, start: Any = 0
) -> tuple[Array, State]:
    """Return the count of steps, from ``start`` on, and the last state. It has no reverse mode."""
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
    return run_steps(step, unfinished, params, state)[1]


_iterate: Any = custom_jvp(_last_state, nondiff_argnums=(0, 1))


@_iterate.defjvp
def _iterate_jvp(step: Step, unfinished: Unfinished, primals: Any, tangents: Any) -> Any:
    steps, _ = run_steps(step, unfinished, *lax.stop_gradient(primals))
    return jax.jvp(functools.partial(_replay, step, steps=steps), primals, tangents)
