"""A curve point by point, and the numerical methods that serve where it has no closed form."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax.pytrees import Node
from jaxcnd._math import roots, special
from jaxcnd.tradeoffs._profile import Profile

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


class Curve(Profile):
    """The hooks of a whole curve. A family defines the first two, and any it can do better."""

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

    def _lower_half(self, like: Array) -> Half:
        """Return the curve up to its fixed point, in the precision of ``like``."""
        return WholeCurve(self, _solve_fixed_point(self, like))

    def _epsilon_at(self, delta: Array) -> Array:
        """Return the inverse of ``_delta_at``."""
        raise NotImplementedError

    @property
    def _is_precise(self) -> bool:
        """Whether ``_power`` keeps its relative accuracy near zero."""
        return True


class Polygon(Curve):
    """A curve whose slope jumps at ``alpha``, which has the knots on its last axis."""

    alpha: Array


class WholeCurve(Half):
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


def lower_half(f: Curve, like: Array) -> Half:
    """Return a symmetric curve up to its fixed point, in the precision of ``like``."""
    return f._lower_half(like)


def is_precise(f: Curve) -> bool:
    """Whether ``f.power`` keeps its relative accuracy near zero."""
    return f._is_precise


def kinks(f: Curve) -> Array:
    """Return the values of alpha at which one curve's slope is known to jump."""
    return f.alpha if isinstance(f, Polygon) else jnp.zeros(0)


def _solve_fixed_point(f: Curve, like: Array) -> Array:
    # On a log scale the root may be as small as the format allows.
    floor = jnp.log(jnp.full(f._shape, jnp.finfo(like.dtype).tiny, like.dtype))
    half = jnp.full_like(floor, math.log(0.5))
    root = roots.newton(_fixed_point_residual, f, floor, half, half - 0.5)
    return jnp.where(root < floor + 1, 0.0, jnp.exp(root))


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


def symmetrized_beta(f: Curve, alpha: Array) -> Array:
    """Return the larger of ``f`` and its inverse."""
    direct = f._beta(alpha)
    zero = jnp.zeros_like(direct)
    reached = alpha < f._beta(zero)
    target = jnp.where(reached, alpha, f._beta(zero + 0.5))
    # Raising the target by a hair finds the left end of a stretch where f is zero.
    target = target + special.tiny(target)
    inverse = roots.newton(_inverse_residual, (f, target), zero, zero + 1, zero + 0.5)
    return special.at_least(direct, jnp.where(reached, inverse, 0.0))


def _inverse_residual(params: tuple[Curve, Array], alpha: Array) -> Array:
    f, target = params
    return target - f._beta(alpha)
