"""Spend little on compiling a small question: answer it in NumPy, or compile it in haste."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcnd._numerics.host import Allowance, AllowanceSpent, in_numpy, to_host, under_trace
from jaxcnd._numerics.precision import can_widen, common_float
from jaxcnd._numerics.promotion import jit
from jaxcnd._numerics.tree import Node, batch_shape

FEW = 8
"""A batch this small costs NumPy far less than compiling does."""
_TURNS, _TURNS_TO_START = 3000, 20
"""A turn of a loop takes NumPy about a third of a millisecond, so a function is compiled once
it has used about a second. A call's work outside its loops counts as some turns too."""
_MOST_IN_HASTE = 4096
"""With no array larger than this, a call is far quicker than its compilation."""
_HASTE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
"""XLA's older emitters compile in half the time, and run slower. Later versions lack them."""


def jit_small(
    fn: Callable[..., Any], small: int = _MOST_IN_HASTE, **settings: Any
) -> Callable[..., Any]:
    """Like ``jax.jit``, but an outermost call on small arrays is compiled in less time."""
    usual = jit(fn, **settings)
    if _HASTE is None:
        return usual
    hasty = jit(fn, compiler_options=_HASTE, **settings)

    @functools.wraps(fn)
    def either(*args: Any, **options: Any) -> Any:
        is_local = not under_trace() and jax.default_backend() == "cpu"
        in_haste = is_local and all(getattr(x, "size", 1) <= small for x in jax.tree.leaves(args))
        return (hasty if in_haste else usual)(*args, **options)

    return either


def numpy_first(
    *static: str, most: int = FEW, turns: float = _TURNS
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like ``jit_static``, but concrete float64 batches of up to ``most`` start out in NumPy.

    Static arguments are passed by keyword. The choice depends on counts, never on a clock, so a
    program repeats exactly.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        compiled, allowance = jit_small(fn, FEW, static_argnames=static), Allowance(turns)

        @functools.wraps(fn)
        def staged(*args: Any, **options: Any) -> Any:
            if allowance.turns > 0 and _suits_numpy(args, most):
                with contextlib.suppress(AllowanceSpent), in_numpy(allowance):
                    allowance.spend(_TURNS_TO_START)
                    return jax.device_put(to_host(fn(*to_host(args), **options)), _device_of(args))
            return compiled(*args, **options)

        staged.allowance = allowance  # type: ignore[attr-defined]
        return staged

    return decorate


def _suits_numpy(args: tuple[Any, ...], most: int) -> bool:
    if not can_widen(args) or common_float(args) != np.float64:
        return False
    nodes = (arg for arg in args if isinstance(arg, Node))
    return all(node._runs_in_numpy for node in nodes) and 0 < math.prod(batch_shape(*args)) <= most


def _device_of(args: tuple[Any, ...]) -> Any:
    """Return the device that an argument is committed to, where ``jit`` would put the result."""
    held = (x.device for x in jax.tree.leaves(args) if isinstance(x, jax.Array) and x.committed)
    return next(held, None)
