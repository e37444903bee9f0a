"""What accounting's results share: readings in float64, and symmetry by construction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics.checks import Real
from jaxcnd._numerics.precision import default_float, host_float64, widen
from jaxcnd._numerics.tree import is_traced
from jaxcnd.tradeoffs import Tradeoff
from jaxcnd.tradeoffs._check import holds, require, require_tradeoff
from jaxcnd.tradeoffs._group import Group

_WAIVED = ("symmetric", "nontrivial")


def require_float64() -> None:
    if default_float() != np.float64:
        raise ValueError(
            "Accounting needs float64, which this traced program does not have. Call "
            'jax.config.update("jax_enable_x64", True) at start-up, or do the accounting outside '
            "jit, grad and vmap."
        )


def in_float64(fn: Callable[..., Any], *args: Any) -> Any:
    """Call ``fn`` in float64. A float32 program gets NumPy arrays, which JAX will not truncate."""
    if is_traced(args):
        require_float64()
        return fn(*widen(args))
    with host_float64():
        result = fn(*widen(args))
    return (
        result
        if default_float() == np.float64
        else jax.tree.map(lambda x: np.asarray(x)[()], result)
    )


class Accounted(Tradeoff):
    """A result of accounting, whose epsilon and delta are always computed in float64."""

    def delta_at(self, epsilon: Real) -> Array:
        return in_float64(Tradeoff.delta_at, self, epsilon)

    def epsilon_at(self, delta: Real) -> Array:
        return in_float64(Tradeoff.epsilon_at, self, delta)

    @property
    def _is_proven(self) -> bool:
        return True


def ungrouped(f: Tradeoff) -> Tradeoff:
    """Return the curve that a group is made from. If it is valid or symmetric, so is the group."""
    return ungrouped(f.f) if isinstance(f, Group) else f


def require_guarantee(f: Tradeoff) -> None:
    require_tradeoff("f", f)
    if not f._is_proven:
        require(ungrouped(f), "account for this curve", waive=_WAIVED)


def is_guarantee(f: Tradeoff, like: Array, waive: tuple[str, ...] = _WAIVED) -> Array:
    # The curve may have been built in float32, so it is held to that standard.
    if f._is_proven:
        return f._valid()
    return f._valid() & holds(ungrouped(f), like, waive=waive, tolerance=4e-6)


class Mirrored(Accounted):
    """A symmetric curve, defined by the half of it that ``_lower_half`` gives."""

    def _lower_half(self, like: Array) -> Any:
        """Return an object with ``c``, ``_power`` up to ``c``, and its inverse ``_level``."""
        raise NotImplementedError

    def _both(self, alpha: Array, complement: Array) -> tuple[Array, Array]:
        """Return the power and ``f``, each from the side on which it does not cancel."""
        half = self._lower_half(alpha)
        lower = alpha <= half.c
        power = half._power(jnp.where(lower, alpha, half.c))
        beta = half._level(jnp.where(lower, 0.5, complement))
        return jnp.where(lower, power, 1 - beta), jnp.where(lower, 1 - power, beta)

    def _beta(self, alpha: Array) -> Array:
        return self._both(alpha, 1 - alpha)[1]

    def _power(self, alpha: Array) -> Array:
        return self._both(alpha, 1 - alpha)[0]

    def _level(self, power: Array) -> Array:
        return self._both(1 - power, power)[1]

    def _fixed(self, dtype: Any) -> Array:
        return self._lower_half(jnp.zeros((), dtype)).c
