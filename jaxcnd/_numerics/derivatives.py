"""Notice a derivative being taken, and refuse one that would come out wrong."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics.host import on_host
from jaxcnd._numerics.promotion import custom_jvp
from jaxcnd._numerics.tree import is_traced

T = TypeVar("T")


def not_differentiable(tree: T, subject: str, argument: str = "a count") -> T:
    """Return ``tree``, of which a derivative raises an error that names ``subject``."""
    message = f"{subject} has no derivative in {argument}. Put jax.lax.stop_gradient around that."
    return _never(message, tree) if is_traced(tree) else tree


def differentiable_once(tree: T, subject: str) -> T:
    """Return ``tree``, of which a second derivative raises an error that names ``subject``."""
    message = f"{subject} is made of straight lines, and has no second derivative."
    return tree if on_host() else _once(message, tree)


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
