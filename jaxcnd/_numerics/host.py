"""Let one piece of array code run in NumPy on concrete values, and in JAX under a trace.

NumPy compiles nothing, so a single question is answered sooner than XLA could start on it. Each
function here looks at its arguments: NumPy arrays mean the host, and anything else means JAX.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def on_host(*trees: Any) -> bool:
    """Whether there are NumPy arrays among the leaves, and no JAX arrays."""
    leaves = jax.tree.leaves(trees)
    is_numpy = any(isinstance(x, np.ndarray | np.generic) for x in leaves)
    return is_numpy and not any(isinstance(x, jax.Array) for x in leaves)


def namespace(*trees: Any) -> Any:
    return np if on_host(*trees) else jnp


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def frozen(tree: T) -> T:
    """Like ``lax.stop_gradient``."""
    return tree if on_host(tree) else lax.stop_gradient(tree)


def branch(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Like ``lax.cond``."""
    if on_host(flag):
        return if_true() if flag else if_false()
    return lax.cond(flag, if_true, if_false)


def repeat(times: int, step: Callable[[Any, T], T], state: T) -> T:
    """Like ``lax.fori_loop`` from zero."""
    if not on_host(state):
        return lax.fori_loop(0, times, step, state)
    for i in range(times):
        state = step(i, state)
    return state


def _rows(tree: Any) -> Any:
    count = len(jax.tree.leaves(tree)[0])
    return (jax.tree.map(lambda x, i=i: x[i], tree) for i in range(count))


def each(fn: Callable[[Any], Any], rows: Any) -> Any:
    """Like ``lax.map``."""
    if not on_host(rows):
        return lax.map(fn, rows)
    return jax.tree.map(lambda *results: np.stack(results), *map(fn, _rows(rows)))


def total(fn: Callable[[Any], T], rows: Any) -> T:
    """Sum ``fn`` over the first axis of ``rows``, with memory for one row at a time."""
    rest = _rows(rows)
    first = next(rest)
    if len(jax.tree.leaves(rows)[0]) == 1:
        return fn(first)
    if on_host(rows):
        result = fn(first)
        for row in rest:
            result = jax.tree.map(np.add, result, fn(row))
        return result

    # The running sum is linear, so reverse mode stores nothing for each row.
    def add(result: T, row: Any) -> tuple[T, None]:
        return jax.tree.map(jnp.add, result, jax.checkpoint(fn)(row)), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, first)), rows)[0]
