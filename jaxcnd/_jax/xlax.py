"""JAX's control flow under its own names: this is to ``lax`` as ``xp`` is to ``jax.numpy``.

In NumPy each is a Python loop or ``if``. In JAX each also makes the types of its carry or of its
branches agree inside ``shard_map``, which ``lax`` leaves to the caller.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcnd._jax import backend, batched, promotion, shards

T = TypeVar("T")

_WORTH_BATCHING = 4
"""An operation on a ``Batched`` has the overhead of about this many on plain arrays."""
_MOST_TOGETHER = 4096
"""Bounds NumPy's memory. A step with long arrays for each element takes fewer, by ``in_groups``."""


def stop_gradient(x: T) -> T:
    return x if backend.is_numpy() else lax.stop_gradient(x)


def cond(pred: Any, true_fun: Callable[[], T], false_fun: Callable[[], T]) -> T:
    if isinstance(pred, batched.Batched):
        return batched.cond(pred, true_fun, false_fun)
    if backend.is_numpy():
        return true_fun() if pred else false_fun()
    return lax.cond(pred, *shards.matched(true_fun, false_fun))


def while_loop(cond_fun: Callable[[T], Any], body_fun: Callable[[T], T], carry: T) -> T:
    if backend.is_numpy():
        return batched.while_loop(cond_fun, body_fun, carry)
    return lax.while_loop(cond_fun, *shards.carried(body_fun, carry))


def fori_loop(lower: Any, upper: Any, body_fun: Callable[[Any, T], T], carry: T) -> T:
    if not backend.is_numpy():
        return lax.fori_loop(lower, upper, *shards.carried(body_fun, carry, 0 * upper))
    for i in range(lower, int(upper)):
        carry = body_fun(i, carry)
    return carry


def scan(f: Callable[[T, Any], tuple[T, None]], carry: T, xs: Any) -> tuple[T, None]:
    """For an ``f`` that has no output but its carry."""
    if backend.is_numpy():
        for x in rows(xs):
            carry, _ = f(carry, x)
        return carry, None
    body, carry = shards.carried(lambda x, carry: f(carry, x)[0], carry, next(rows(xs)))
    return lax.scan(lambda carry, x: (body(x, carry), None), carry, xs)


def map(f: Callable[[Any], Any], xs: Any) -> Any:
    if not backend.has_values():
        return lax.map(f, xs)
    return jax.tree.map(lambda *ys: backend.xp.stack(ys), *(f(x) for x in rows(xs)))


def vmap(fun: Callable[..., Any]) -> Callable[..., Any]:
    if not backend.is_numpy():
        return jax.vmap(fun)
    return lambda *args: map(lambda row: fun(*row), args)


def sequential_vmap(fun: Callable[..., T]) -> Callable[..., T]:
    if backend.is_numpy():
        return fun
    # Its rule traces the function again, perhaps after our caller has returned.
    return jax.custom_batching.sequential_vmap(promotion.usual_promotion()(fun))


def map_whole(f: Callable[[Any], Any], xs: Any) -> Any:
    """Like ``map``, but NumPy takes the rows together. No shape in ``f`` may depend on a value."""
    count = len(jax.tree.leaves(xs)[0])
    if not backend.is_numpy() or count < _WORTH_BATCHING or batched.is_inside():
        return map(f, xs)
    return batched.vmap(lambda x: batched.in_groups(lambda: f(x), _MOST_TOGETHER), xs)


def jit(fun: Callable[..., T]) -> Callable[..., T]:
    """Spare the eager route from compiling each of a function's operations apart."""
    return backend.with_numpy_form(fun)(promotion.jit(fun))


def checkpoint(fun: Callable[..., T]) -> Callable[..., T]:
    return backend.with_numpy_form(fun)(jax.checkpoint(fun))


def rows(xs: Any) -> Iterator[Any]:
    """Yield the slices of a pytree along the first axis of its leaves."""
    count = len(jax.tree.leaves(xs)[0])
    return (jax.tree.map(lambda x, i=i: x[i], xs) for i in range(count))


def at(array: Any) -> Any:
    """Return ``array.at``, for ``at(array)[index].get()`` or ``.set(values)``."""
    return _NumPyAt(array) if backend.is_numpy() else array.at


class _NumPyAt:
    def __init__(self, array: np.ndarray, index: Any = ...) -> None:
        self.array, self.index = array, index

    def __getitem__(self, index: Any) -> "_NumPyAt":
        return _NumPyAt(self.array, index)

    def get(self) -> Any:
        return batched.take(self.array, self.index)

    def set(self, values: Any) -> np.ndarray:
        if batched.is_batched(self.array, self.index, values):
            args = self.array, self.index, values
            return batched.one_by_one(lambda a, i, v: _NumPyAt(a, i).set(v), *args)
        updated = self.array.copy()
        updated[self.index] = values
        return updated
