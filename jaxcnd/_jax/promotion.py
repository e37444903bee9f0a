"""JAX's transformations, for code that broadcasts and mixes types whatever its caller has set.

Strict promotion checks the caller's own code. Our arguments are meant to broadcast.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcnd._jax import backend


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def jit(fn: Callable[..., Any], **settings: Any) -> Any:
    return jax.jit(usual_promotion()(fn), **settings)


class custom_jvp(jax.custom_jvp):
    """A rule is traced when it is needed, which may be long after its caller has returned."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (self.fun if backend.is_numpy() else super().__call__)(*args, **kwargs)

    def defjvp(self, jvp: Any, symbolic_zeros: bool = False) -> Any:
        return super().defjvp(usual_promotion()(jvp), symbolic_zeros)
