"""What a guarantee is, and the numerical defaults that any curve inherits."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import (
    COUNT,
    NON_NEGATIVE,
    PROBABILITY,
    Domain,
    Real,
    poison,
    traceable,
)
from jaxcnd._numerics.loops import MAX_STEPS
from jaxcnd._numerics.precision import (
    call_widened,
    common_float,
    is_narrow,
    promote,
    rounded_up,
)
from jaxcnd._numerics.roots import newton, value_and_slope
from jaxcnd._numerics.tree import Node, Shape
from jaxcnd.tradeoffs import _tangents
from jaxcnd.tradeoffs._tail import Tail

DELTA_HINT = "It is a probability, such as 1e-5."
GROUP_SIZE = Domain(
    f"be a whole number from 1 to {MAX_STEPS:,}", lambda k: COUNT.contains(k) & (k <= MAX_STEPS)
)


class Tradeoff(Node):
    """A guarantee: ``f(alpha)`` is the least type II error of any attack at type I error ``alpha``.

    To add a family, subclass this and define ``__call__`` elementwise. Attributes become pytree
    leaves, except strings, functions and dataclass fields with ``metadata={"static": True}``. Also
    define ``power`` if ``1 - f(alpha)`` has a form that does not cancel.

    >>> class Logistic(jaxcnd.Tradeoff):
    ...     def __init__(self, shift):
    ...         self.shift = shift
    ...     def __call__(self, alpha):
    ...         return (1 - alpha) / (1 + alpha * jnp.expm1(self.shift))
    >>> print(f"{Logistic(1.0).fixed_point():.4f}")
    0.3775
    """

    def __init_subclass__(cls) -> None:
        if cls._beta is not Tradeoff._beta and {"__call__", "power"} & vars(cls).keys():
            raise TypeError(
                f"{cls.__name__} changes the curve of a built-in family, but would inherit that "
                "family's noise. Subclass Tradeoff itself."
            )

    def __call__(self, alpha: Real) -> Array:
        """Return the least type II error at type I error ``alpha``."""
        alpha = PROBABILITY.check("alpha", alpha, nan_ok=True)
        return _read_curve("_beta", self, alpha)

    def power(self, alpha: Real) -> Array:
        """Return ``1 - f(alpha)``, the best power any attack has at level ``alpha``."""
        alpha = PROBABILITY.check("alpha", alpha, nan_ok=True)
        return _read_curve("_power", self, alpha)

    def fixed_point(self) -> Array:
        """Return the ``c`` with ``f(c) = c``."""
        return call_widened(_fixed_point, self)

    def delta_at(self, epsilon: Real) -> Array:
        """Return the least delta for which this guarantee implies (epsilon, delta)-DP."""
        epsilon = NON_NEGATIVE.check("epsilon", epsilon, nan_ok=True)
        return _read_profile("_delta_at", NON_NEGATIVE, self, epsilon)

    def epsilon_at(self, delta: Real) -> Array:
        """Return the least epsilon for which it implies (epsilon, delta)-DP, which may be inf."""
        delta = PROBABILITY.check("delta", delta, DELTA_HINT, nan_ok=True)
        return _read_profile("_epsilon_at", PROBABILITY, self, delta)

    def group(self, k: Real) -> "Tradeoff":
        """Return the guarantee for datasets that differ in ``k`` records."""
        k = GROUP_SIZE.check("k", k)
        if isinstance(k, float) and k == 1:
            return self
        if isinstance(k, jax.Array):
            k = poison(k, GROUP_SIZE.contains(k))
        return self._group(k)

    def symmetrize(self) -> "Tradeoff":
        """Return the larger of ``f`` and its inverse at each point, to make noise from.

        Noise for the result satisfies ``f`` whichever neighbour comes first. It is stronger than
        ``f``, so it is not for reporting: a mechanism that has ``f`` in one order only, such as
        removing a record, has the weaker guarantee ``accounting.compose(f)``.
        """
        return self if self._is_proven else _Symmetrized(self)

    # The methods below take arrays of one precision, inside jit, and check nothing.

    def _beta(self, alpha: Array) -> Array:
        if type(self).__call__ is Tradeoff.__call__:
            raise TypeError(f"{type(self).__name__} must define __call__(self, alpha).")
        with traceable(f"{type(self).__name__}.__call__"):
            return jnp.asarray(self(alpha), alpha.dtype)

    def _power(self, alpha: Array) -> Array:
        if type(self).power is Tradeoff.power:
            return 1 - self._beta(alpha)
        return jnp.asarray(self.power(alpha), alpha.dtype)

    @property
    def _precise(self) -> bool:
        """Whether ``_power`` keeps its relative accuracy near zero."""
        return type(self).power is not Tradeoff.power or type(self)._power is not Tradeoff._power

    def _level(self, power: Array) -> Array:
        """Return ``f(1 - power)``, which for a symmetric curve is the inverse of ``_power``."""
        if not self._precise:
            return self._beta(1 - power)
        small = power < 0.25
        direct = self._beta(jnp.where(small, 0.5, 1 - power))
        return jnp.where(small, invert_power(self, power, small), direct)

    def _prepared(self, like: Array) -> "Tradeoff":
        """Return an equal curve, with any work that its evaluations would repeat done once."""
        return self

    def _lower_half(self, like: Array) -> Any:
        """Return an object whose ``_power`` holds up to the fixed point, with its ``_level``."""
        return self

    def _fixed(self, dtype: Any) -> Array:
        floor = jnp.full(self._shape, jnp.finfo(dtype).tiny, dtype)
        half = jnp.full_like(floor, math.log(0.5))
        root = newton(_fixed_point_residual, self, jnp.log(floor), half, half - 0.5)
        return jnp.where(root < jnp.log(floor) + 1, 0.0, jnp.exp(root))

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        """Return delta at ``epsilon >= 0`` for ``f`` and for its inverse."""
        return _tangents.both_ways(_tangents.delta_at, self, epsilon)

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        forward, backward = self._profile(epsilon)
        return special.safe_log(forward), special.safe_log(backward)

    def _delta_at(self, epsilon: Array) -> Array:
        return jnp.maximum(*self._profile(epsilon))

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*_tangents.both_ways(_tangents.epsilon_at, self, delta))

    def _steepest_line(self) -> Array:
        """Return, on a first axis, the epsilon that goes with the least delta, and that delta."""
        endless = jnp.full(self._shape, jnp.inf, common_float(self))
        floor = self._delta_at(endless)
        return jnp.stack([self._epsilon_at(jax.lax.stop_gradient(floor)), floor])

    def _power_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        return value_and_slope(self._power, alpha)

    def _beta_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        return value_and_slope(self._beta, alpha)

    def _group(self, k: Real) -> "Tradeoff":
        from jaxcnd.tradeoffs._group import Group

        return Group(self, k)

    def _valid(self) -> Array:
        """Whether the parameters are in range. Traced ones cannot be refused, so they give NaN."""
        return jnp.array(True)

    def _kinks(self) -> Array | None:
        """The values of alpha, on a last axis, at which the slope is known to jump."""
        return None

    def _closed_form(self) -> Tail | None:
        """The lower tail of this curve's canonical noise, if it needs no recursion."""
        return None

    @property
    def _has_closed_form(self) -> bool:
        return type(self)._closed_form is not Tradeoff._closed_form

    @property
    def _is_proven(self) -> bool:
        """Whether this is a symmetric tradeoff function whenever its parameters are in range."""
        return self._has_closed_form

    @property
    def _runs_user_code(self) -> bool:
        return type(self).__call__ is not Tradeoff.__call__

    @property
    def _shape(self) -> Shape:
        if type(self).__call__ is Tradeoff.__call__:
            return super()._shape
        # A user's parameters need not all broadcast against alpha.
        return jax.eval_shape(lambda: self._beta(jnp.zeros(()))).shape


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(method: str, domain: Domain, f: Tradeoff, x: Array) -> Array:
    f, x = promote(f, x)
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, f._shape))
    return poison(getattr(f, method)(x), f._valid() & domain.contains(x))


def _read_curve(method: str, f: Tradeoff, alpha: Real) -> Array:
    read = functools.partial(_evaluate, method, PROBABILITY)
    return call_widened(read, f, alpha, unless=is_narrow(alpha))


def _read_profile(method: str, domain: Domain, f: Tradeoff, x: Real) -> Array:
    # In float32, 1 - f(0) would round a delta of 1e-8 to zero.
    return call_widened(functools.partial(_evaluate, method, domain), f, x, narrow=rounded_up)


@jax.jit
def _fixed_point(f: Tradeoff) -> Array:
    f, like = promote(f, 0.0)
    return poison(f._fixed(like.dtype), f._valid())


# Both roots are sought on a log scale, where they may be as small as the format allows.
def _fixed_point_residual(f: Tradeoff, log_alpha: Array) -> Array:
    return log_alpha - special.safe_log(f._beta(jnp.exp(log_alpha)))


def invert_power(curve: Any, power: Array, wanted: Array) -> Array:
    """Solve ``curve._power(alpha) = power`` where ``wanted``, or give zero if it starts higher."""
    floor = jnp.full(curve._shape, special.tiny(power), power.dtype)
    lowest = jax.lax.stop_gradient(curve)._power(floor)
    solvable = wanted & (power > lowest)
    target = jnp.where(solvable, power, (1 + lowest) / 2)
    high = jnp.log(target)
    root = newton(_power_residual, (curve, target), jnp.log(floor), high, high - 0.1)
    return jnp.where(solvable, jnp.exp(root), 0.0)


def _power_residual(params: tuple[Any, Array], log_alpha: Array) -> Array:
    f, target = params
    return special.safe_log(f._power(jnp.exp(log_alpha))) - jnp.log(target)


class Derived(Tradeoff):
    """A curve built on another, whose precision and validity it shares."""

    f: Tradeoff

    @property
    def _precise(self) -> bool:
        return self.f._precise

    def _valid(self) -> Array:
        return self.f._valid()


class _Symmetrized(Derived):
    """The pointwise maximum of ``f`` and its inverse."""

    def __init__(self, f: Tradeoff) -> None:
        self.f = f

    def __repr__(self) -> str:
        return f"{self.f!r}.symmetrize()"

    def _beta(self, alpha: Array) -> Array:
        direct = self.f._beta(alpha)
        zero = jnp.zeros_like(direct)
        reached = alpha < self.f._beta(zero)
        target = jnp.where(reached, alpha, self.f._beta(zero + 0.5))
        # Raising the target by a hair finds the left end of a stretch where f is zero.
        target = target + special.tiny(target)
        inverse = newton(_inverse_residual, (self.f, target), zero, zero + 1, zero + 0.5)
        return special.at_least(direct, jnp.where(reached, inverse, 0.0))

    @property
    def _precise(self) -> bool:
        return False


def _inverse_residual(params: tuple[Tradeoff, Array], alpha: Array) -> Array:
    f, target = params
    return target - f._beta(alpha)


def __getattr__(name: str) -> Any:
    """Find a class where older pickles look for it."""
    if name == "_Group":
        from jaxcnd.tradeoffs._group import Group

        return Group
    raise AttributeError(name)
