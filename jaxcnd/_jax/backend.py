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

_MODE: contextvars.ContextVar[Any] = contextvars.ContextVar("backend", default=None)
"""The mode's name, and the level of tracing at which it was entered and alone applies."""


@contextlib.contextmanager
def _entered(mode: str) -> Iterator[None]:
    token = _MODE.set((mode, internals.trace_state()))
    try:
        yield
    finally:
        _MODE.reset(token)


def _mode() -> str | None:
    entered = _MODE.get()
    return entered[0] if entered and entered[1] is internals.trace_state() else None


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    # As in XLA, a branch that is not taken may overflow.
    with _entered("numpy"), np.errstate(all="ignore"):
        yield


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Stay in JAX, on arrays that are differentiated but have values, and keep those values."""
    return _entered("eager")


def is_numpy() -> bool:
    """Whether ``xp`` is NumPy here."""
    return _mode() == "numpy"


def has_values() -> bool:
    """Whether Python can branch and loop on arrays here."""
    return _mode() is not None


class _Namespace:
    # Unlike __getattr__, this does not wait for a failed lookup, which costs more than a sum.
    def __getattribute__(self, name: str) -> Any:
        return getattr(np if _mode() == "numpy" else jnp, name)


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
