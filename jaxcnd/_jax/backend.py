"""Let one piece of array code run in NumPy on concrete values, and in JAX under a trace.

NumPy compiles nothing, so it answers a single question before XLA could start on it. ``xp`` is
NumPy inside ``in_numpy``, and ``jax.numpy`` elsewhere, which includes any function that is traced
from there. ``xlax`` does the same for control flow.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcnd._jax import internals

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_ENTERED_AT: contextvars.ContextVar[Any] = contextvars.ContextVar("in_numpy", default=None)
"""The level of tracing at which ``in_numpy`` was entered."""


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    token = _ENTERED_AT.set(internals.trace_state())
    try:
        # As in XLA, a branch that is not taken may overflow.
        with np.errstate(all="ignore"):
            yield
    finally:
        _ENTERED_AT.reset(token)


def is_numpy() -> bool:
    """Whether ``xp`` is NumPy here."""
    entered = _ENTERED_AT.get()
    return entered is not None and entered == internals.trace_state()


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_numpy() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def with_numpy_form(numpy_form: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function that only JAX can run a form for NumPy."""

    def decorate(fn: Any) -> Any:
        @functools.wraps(fn, updated=())
        def either(*args: Any) -> Any:
            return (numpy_form if is_numpy() else fn)(*args)

        return either

    return decorate


def to_numpy(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)
