"""Derivatives outside ``jit``, where the arguments of ``grad`` and ``jvp`` still have values."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array

from jaxcnd._jax import backend, derivatives, internals, precision
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._jax.pytrees import is_traced

T = TypeVar("T")
_FIRST_ORDER_ONLY = contextvars.ContextVar("first_order_only", default=False)


def is_possible(tree: Any) -> bool:
    """Whether the host can read every leaf, and no ``jit`` encloses this call."""
    found = [*map(internals.value_of, jax.tree.leaves(tree))]
    has_values = all(value is not None for value in found)
    return has_values and precision.is_local(found) and internals.is_eager()


def values(tree: T) -> T:
    return jax.tree.map(internals.value_of, tree)


def replaced(leaves: Any, slots: list[int], moving: Any) -> list[Any]:
    """Return the leaves, with ``moving`` in place of those at ``slots``."""
    given = dict(zip(slots, moving, strict=True))
    return [given.get(i, x) for i, x in enumerate(leaves)]


@contextlib.contextmanager
def first_order_only() -> Iterator[None]:
    """Promise to drop the outer derivatives of a slope, so that rules need not find them."""
    token = _FIRST_ORDER_ONLY.set(True)
    try:
        yield
    finally:
        _FIRST_ORDER_ONLY.reset(token)


def value_and_slopes(
    both: Callable[..., tuple[Any, Any]], value: Callable[..., Any], primals: Any
) -> tuple[Any, Any]:
    """Return ``both(*primals)`` for a derivative rule, with constant slopes if that is enough."""
    if _FIRST_ORDER_ONLY.get() and is_traced(primals) and is_possible(primals):
        return value(*primals), both(*values(primals))[1]
    return both(*primals)


def through_float64(fn: Callable[[T], Any], args: T) -> Any:
    """Compute ``fn(args)`` and its derivatives in float64, and round them up to float32."""
    leaves, structure = jax.tree.flatten(args)
    slots = [i for i, x in enumerate(leaves) if isinstance(x, internals.Tracer)]
    constants = values(leaves)

    def of_tracers(*moving: Array) -> Any:
        return fn(jax.tree.unflatten(structure, replaced(constants, slots, moving)))

    return _through_float64(of_tracers, *(leaves[i] for i in slots))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _through_float64(fn: Callable[..., Any], *xs: Array) -> Any:
    with precision.host_float64():
        exact = backend.to_numpy(fn(*precision.widen(precision.uncommitted(xs))))
    return jax.tree.map(precision.rounded_up, exact)


@_through_float64.defjvp
def _through_float64_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    # A float32 program cannot hold the float64 steps between, so it gets their whole Jacobian.
    def with_jacobian(*xs: Array) -> Any:
        return jax.jacrev(lambda xs: (fn(*xs),) * 2, has_aux=True)(xs)[::-1]

    both, alone = (functools.partial(_through_float64, f) for f in (with_jacobian, fn))
    value, jacobian = value_and_slopes(both, alone, primals)
    return value, jax.tree.map(
        lambda _, rows: derivatives.jacobian_product(rows, tangents), value, jacobian
    )
