"""Refuse a derivative that would come out wrong."""

import functools
from typing import Any, TypeVar

from jaxcnd._numerics.host import on_host
from jaxcnd._numerics.promotion import custom_jvp

T = TypeVar("T")


def differentiable_once(tree: T, subject: str) -> T:
    """Return ``tree``, of which a second derivative raises an error that names ``subject``."""
    return tree if on_host() else _once(subject, tree)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _once(subject: str, tree: Any) -> Any:
    return tree


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _never(subject: str, tree: Any) -> Any:
    return tree


_once.defjvp(lambda subject, primals, tangents: (_never(subject, *primals), *tangents))


@_never.defjvp
def _refuse(subject: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(f"{subject} is made of straight lines, and has no second derivative.")
