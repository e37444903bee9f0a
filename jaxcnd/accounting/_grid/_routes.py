"""Run a reading by the quickest route: in NumPy, in NumPy through a callback, or compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._jax import backend, callbacks, precision, pytrees, xlax
from jaxcnd._jax.promotion import jit
from jaxcnd.accounting._grid import _callback

TOGETHER = 32
"""Compositions that an accelerator takes at once, in arrays of 16 MB."""


def evaluate(
    fn: Callable[..., Any], *args: Any, with_callback: Callable[..., Any] | None = None
) -> Any:
    """Return ``fn(*args)``, which ``with_callback`` also gives. The result has no derivative.

    Under ``vmap`` a CPU takes the elements in turn and an accelerator a few together, which bounds
    their memory.
    """
    if not pytrees.is_traced(args):
        with precision.host_float64(), backend.in_numpy():
            return backend.to_numpy(fn(*backend.to_numpy(args)))
    compiled = jit(fn)
    calls_back = with_callback if with_callback and _callback.suits(*args) else None

    @jax.custom_batching.custom_vmap
    def one(*args: Any) -> Any:
        return callbacks.where_allowed(calls_back, compiled, *args)

    @one.def_vmap
    def many(size: int, is_batched: Any, *args: Any) -> Any:
        mapped = functools.partial(_mapped, size, is_batched)
        in_turn = calls_back and functools.partial(mapped, calls_back, 1)
        together = functools.partial(mapped, compiled, TOGETHER)
        either = functools.partial(callbacks.where_allowed, in_turn, together)
        results = xlax.sequential_vmap(either)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return one(*args)


def _mapped(size: int, is_batched: Any, fn: Callable[..., Any], together: int, *args: Any) -> Any:
    def element(i: Array) -> Any:
        def own(x: Array, varies: bool) -> Array:
            # An empty batch has no element, but its results still have a shape.
            return x if not varies else x.sum(axis=0) if size == 0 else x[i]

        return fn(*jax.tree.map(own, [*args], is_batched))

    return pytrees.map_members(element, jnp.arange(size), on_accelerator=together)
