"""Let one piece of array code run in NumPy on concrete values, and in JAX under a trace.

NumPy compiles nothing, so a single question is answered sooner than XLA could start on it. Code
that uses ``xp`` and the control flow here runs in NumPy inside ``in_numpy``, and in JAX elsewhere,
which includes any compiled function that it calls.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxcnd._numerics.shards import carried, matched

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class AllowanceSpent(Exception):
    """NumPy has now taken about as long as compiling would have."""


class Allowance:
    """How many more turns of its loops a computation may take in NumPy."""

    def __init__(self, turns: float = math.inf) -> None:
        self.turns = turns

    def spend(self, turns: int = 1) -> None:
        self.turns -= turns
        if self.turns < 0:
            raise AllowanceSpent


_ENTERED: contextvars.ContextVar[Any] = contextvars.ContextVar("in_numpy", default=None)


@contextlib.contextmanager
def in_numpy(allowance: Allowance | None = None) -> Iterator[None]:
    token = _ENTERED.set((get_opaque_trace_state(), allowance or Allowance()))
    try:
        # As in XLA, a branch that is not taken may overflow.
        with np.errstate(all="ignore"):
            yield
    finally:
        _ENTERED.reset(token)


def on_host() -> bool:
    entered = _ENTERED.get()
    return entered is not None and entered[0] == get_opaque_trace_state()


def under_trace() -> bool:
    """Whether jit, vmap or grad is active, even if no argument is traced."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if on_host() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Arrays()


def with_numpy_form(numpy_form: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function that only JAX can run a form for the host."""

    def decorate(fn: Any) -> Any:
        @functools.wraps(fn, updated=())
        def either(*args: Any) -> Any:
            return (numpy_form if on_host() else fn)(*args)

        return either

    return decorate


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def frozen(tree: T) -> T:
    """Like ``lax.stop_gradient``."""
    return tree if on_host() else lax.stop_gradient(tree)


def updated(array: Any, index: Any, values: Any) -> Any:
    """Like ``array.at[index].set(values)``."""
    if not on_host():
        return array.at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def branch(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like ``lax.cond``."""
    if on_host():
        return if_true() if flag else if_false()
    return lax.cond(flag, *matched(if_true, if_false))


def loop(go_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Like ``lax.while_loop``."""
    if not on_host():
        return lax.while_loop(go_on, *carried(step, state))
    while go_on(state):
        _ENTERED.get()[1].spend()
        state = step(state)
    return state


def repeat(times: Any, step: Callable[[Any, T], T], state: T) -> T:
    """Like ``lax.fori_loop`` from zero."""
    if not on_host():
        return lax.fori_loop(0, times, *carried(step, state, 0 * times))
    return loop(lambda s: s[0] < times, lambda s: (s[0] + 1, step(*s)), (0, state))[1]


def fold(step: Callable[[T, Any], T], state: T, rows: Any) -> T:
    """Like ``lax.scan``, for its last state alone."""
    if on_host():
        return functools.reduce(step, _rows(rows), state)
    swapped, state = carried(lambda row, state: step(state, row), state, next(_rows(rows)))
    return lax.scan(lambda state, row: (swapped(row, state), None), state, rows)[0]


def _rows(tree: Any) -> Any:
    count = len(jax.tree.leaves(tree)[0])
    return (jax.tree.map(lambda x, i=i: x[i], tree) for i in range(count))


def each(fn: Callable[[Any], Any], rows: Any) -> Any:
    """Like ``lax.map``."""
    if not on_host():
        return lax.map(fn, rows)
    return jax.tree.map(lambda *results: np.stack(results), *map(fn, _rows(rows)))


def across(fn: Callable[..., Any], *rows: Any) -> Any:
    """Like ``jax.vmap(fn)(*rows)``."""
    return each(lambda row: fn(*row), rows) if on_host() else jax.vmap(fn)(*rows)


def total(fn: Callable[[Any], T], rows: Any) -> T:
    """Sum ``fn`` over the first axis of ``rows``, with memory for one row at a time."""
    first = next(_rows(rows))
    if len(jax.tree.leaves(rows)[0]) == 1:
        return fn(first)
    if on_host():
        return functools.reduce(functools.partial(jax.tree.map, np.add), map(fn, _rows(rows)))

    # The running sum is linear, so reverse mode stores nothing for each row.
    def add(result: T, row: Any) -> T:
        return jax.tree.map(jnp.add, result, jax.checkpoint(fn)(row))

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn, first))
    return fold(add, zeros, rows)
