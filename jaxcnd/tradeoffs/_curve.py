"""A curve point by point: the first half of the internal interface, with numerical defaults.

Every method here takes arrays of one precision, runs inside ``jit``, and checks nothing.
"""

import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcnd._jax.pytrees import Node
from jaxcnd._math import roots, special

N = TypeVar("N", bound=Node)
_FIRST_GUESS = 0.1
"""Newton's method for a level starts this many e-folds below the power, which bounds it."""
_SOLVED_BELOW = 0.25
"""Above this power, ``1 - power`` is exact enough to hand to the curve itself."""


class Half(Node):
    """A symmetric curve from zero to its fixed point ``c``, which is all that noise needs."""

    @property
    def c(self) -> Array:
        raise NotImplementedError

    @property
    def is_precise(self) -> bool:
        """Whether ``power_at`` keeps its relative accuracy near zero."""
        return True

    def power_at(self, alpha: Array) -> Array:
        """Return ``1 - f(alpha)``, for ``alpha <= c``."""
        raise NotImplementedError

    def level_at(self, power: Array) -> Array:
        """Return the inverse of ``power_at``, or zero below the power at zero."""
        raise NotImplementedError


class Curve(Node):
    """A family defines ``_beta`` and ``_power``, and any other method that it can do better."""

    def _beta(self, alpha: Array) -> Array:
        """Return ``f(alpha)``."""
        raise NotImplementedError

    def _power(self, alpha: Array) -> Array:
        """Return ``1 - f(alpha)``."""
        raise NotImplementedError

    def _level(self, power: Array) -> Array:
        """Return ``f(1 - power)``, which for a symmetric curve is the inverse of ``_power``."""
        if not self._is_precise:
            return self._beta(1 - power)
        small = power < _SOLVED_BELOW
        direct = self._beta(jnp.where(small, 0.5, 1 - power))
        return jnp.where(small, invert_power(type(self)._power, self, power, small), direct)

    def _fixed_point(self, dtype: DTypeLike) -> Array:
        # On a log scale the root may be as small as the format allows.
        floor = jnp.log(jnp.full(self._shape, jnp.finfo(dtype).tiny, dtype))
        half = jnp.full_like(floor, math.log(0.5))
        root = roots.newton(_fixed_point_residual, self, floor, half, half - 0.5)
        return jnp.where(root < floor + 1, 0.0, jnp.exp(root))

    def _lower_half(self, like: Array) -> Half:
        return _Whole(self, self._fixed_point(like.dtype))

    def _prepared(self, like: Array) -> Self:
        """Return an equal curve, with any work that its evaluations would repeat done once."""
        return self

    def _power_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        return roots.value_and_slope(self._power, alpha)

    def _beta_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        return roots.value_and_slope(self._beta, alpha)

    def _kinks(self) -> Array | None:
        """Return the values of alpha, on a last axis, at which the slope is known to jump."""
        return None

    def _valid(self) -> Array:
        """Whether the parameters are in range. Traced ones cannot be refused, so they give NaN."""
        return jnp.array(True)

    @property
    def _is_precise(self) -> bool:
        """Whether ``_power`` keeps its relative accuracy near zero."""
        return True

    @property
    def _is_proven(self) -> bool:
        """Whether this is a symmetric tradeoff function whenever it is ``_valid``."""
        return False


class _Whole(Half):
    """A whole curve, serving as its own lower half."""

    f: Curve
    fixed_point: Array

    def __init__(self, f: Curve, fixed_point: Array) -> None:
        self.f, self.fixed_point = f, fixed_point

    @property
    def c(self) -> Array:
        return self.fixed_point

    @property
    def is_precise(self) -> bool:
        return self.f._is_precise

    def power_at(self, alpha: Array) -> Array:
        return self.f._power(alpha)

    def level_at(self, power: Array) -> Array:
        return self.f._level(power)


def _fixed_point_residual(f: Curve, log_alpha: Array) -> Array:
    return log_alpha - special.safe_log(f._beta(jnp.exp(log_alpha)))


def invert_power(
    power_of: Callable[[N, Array], Array], curve: N, power: Array, wanted: Array
) -> Array:
    """Solve ``power_of(curve, alpha) = power`` where ``wanted``, or give 0 if it starts higher."""

    def residual(params: tuple[N, Array], log_alpha: Array) -> Array:
        curve, target = params
        return special.safe_log(power_of(curve, jnp.exp(log_alpha))) - jnp.log(target)

    floor = jnp.full(curve._shape, special.tiny(power), power.dtype)
    lowest = power_of(lax.stop_gradient(curve), floor)
    solvable = wanted & (power > lowest)
    target = jnp.where(solvable, power, (1 + lowest) / 2)
    high = jnp.log(target)
    root = roots.newton(residual, (curve, target), jnp.log(floor), high, high - _FIRST_GUESS)
    return jnp.where(solvable, jnp.exp(root), 0.0)
