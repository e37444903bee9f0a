"""Let derivatives reach all that they should, and refuse those that would come out wrong."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import backend, internals, meshes, shards
from jaxcnd._jax.backend import xp
from jaxcnd._jax.precision import is_local
from jaxcnd._jax.promotion import custom_jvp, jit
from jaxcnd._jax.pytrees import is_traced

T = TypeVar("T")


def poison(value: Array, ok: Any) -> Array:
    """Return NaN, with NaN derivatives, wherever ``ok`` is false."""
    if isinstance(ok, np.bool_) and ok and isinstance(value, internals.Tracer):
        # Under grad alone, each operation below would be compiled apart.
        return value
    return value * xp.where(ok, 1.0, np.nan).astype(value.dtype)


def poison_outside(x: Array, contains: Callable[[Any], Any]) -> Array:
    """Poison the elements of ``x`` that are not in a domain."""
    known = internals.value_of(x)
    is_inside = known is not None and is_local(known) and np.all(contains(np.asarray(known)))
    return x if is_inside else poison(x, contains(x))


@jit
def jacobian_product(jacobians: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """Return a result's tangent, from its Jacobian in each argument, whose axes come last."""
    pairs = zip(jacobians, tangents, strict=True)
    return sum(jnp.tensordot(j, t, t.ndim, precision="highest") for j, t in pairs)


def not_differentiable(tree: T, subject: str, argument: str = "a count") -> T:
    """Return ``tree``, of which a derivative raises an error that names ``subject``."""
    message = f"{subject} has no derivative in {argument}. Put jax.lax.stop_gradient around that."
    return _never(message, tree) if is_traced(tree) else tree


def differentiable_once(tree: T, subject: str) -> T:
    """Return ``tree``, of which a second derivative raises an error that names ``subject``."""
    message = f"{subject} is made of straight lines, and has no second derivative."
    return tree if backend.is_numpy() else _once(message, tree)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _once(message: str, tree: Any) -> Any:
    return tree


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _never(message: str, tree: Any) -> Any:
    return tree


_once.defjvp(lambda message, primals, tangents: (_never(message, *primals), *tangents))


@_never.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def is_differentiated(x: Array) -> Array:
    """Whether a derivative in ``x`` is being taken, for skipping work that only it needs."""
    return _one_if_differentiated(x) > 0


@custom_jvp
def _one_if_differentiated(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


@_one_if_differentiated.defjvp
def _one(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)


def expose_tracers(fn: Callable[..., Any], *like: Any) -> tuple[Any, tuple[Array, ...]]:
    """Return ``explicit(*args, *captured)``, and the traced values that ``fn`` closes over.

    If there are none, that is ``fn`` itself. Otherwise it takes arguments of these shapes only.
    """
    # In shard_map a trace fixes what its arguments vary over, which is not known yet.
    call, dtypes, captured = internals.closure_convert(fn, *shards.varying_everywhere(like))
    if not captured:
        return fn, ()
    count = len(like)

    def explicit(*args: Any) -> Array:
        pairs = zip(jax.tree.leaves(args[:count]), dtypes, strict=True)
        typed = shards.varying_everywhere([jnp.asarray(x, dtype) for x, dtype in pairs])
        return call(typed, args[count:])

    return meshes.on_current_mesh(explicit), captured
