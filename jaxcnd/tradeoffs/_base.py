"""What a guarantee is to its users: checked arguments in, results in their precision out."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Domain, Real, traceable
from jaxcnd._jax import derivatives, entry, precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Shape, is_traced
from jaxcnd._math import special
from jaxcnd.tradeoffs import _tangents
from jaxcnd.tradeoffs._curve import Curve, symmetrized_beta
from jaxcnd.tradeoffs._group import GROUP_SIZE, Iterated
from jaxcnd.tradeoffs._neighbours import Related, relation_of, tagged, untagged, with_relation
from jaxcnd.tradeoffs._profile import SteepestLine

DELTA_HINT = "It is a probability, such as 1e-5."


class Tradeoff(Curve, Related):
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
        return entry.run(_fixed_point, self, 0.0, light=True)

    def delta_at(self, epsilon: Real) -> Array:
        """Return the least delta for which this guarantee implies (epsilon, delta)-DP."""
        return read_delta(self, epsilon)

    def epsilon_at(self, delta: Real) -> Array:
        """Return the least epsilon for which it implies (epsilon, delta)-DP, which may be inf."""
        return read_epsilon(self, delta)

    def group(self, k: Real) -> "Tradeoff":
        """Return the guarantee for datasets that differ in ``k`` times as many records."""
        return grouped(self, k, lambda k: Group(self, k))

    def symmetrize(self) -> "Tradeoff":
        """Return the larger of ``f`` and its inverse at each point, to make noise from.

        Noise for the result satisfies ``f`` whichever neighbour comes first. It is stronger than
        ``f``, so it is not for reporting: a mechanism that has ``f`` in one order only, such as
        removing a record, has the weaker guarantee ``accounting.compose(f)``.
        """
        return self if self._is_proven else with_relation(_Symmetrized(self), relation_of(self))

    # Without a closed form, (epsilon, delta) pairs are found among the curve's tangents.

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return _tangents.both_directions(_tangents.delta_at, self, epsilon)

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*_tangents.both_directions(_tangents.epsilon_at, self, delta))

    def _steepest_line(self) -> SteepestLine:
        floor = self._delta_at(jnp.full(self._shape, jnp.inf, precision.common_float(self)))
        return SteepestLine(self._epsilon_at(lax.stop_gradient(floor)), floor)

    # A user's subclass reaches the internal interface through its public methods.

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
    def _is_precise(self) -> bool:
        return type(self).power is not Tradeoff.power or type(self)._power is not Tradeoff._power

    @property
    def _shape(self) -> Shape:
        if type(self).__call__ is Tradeoff.__call__:
            return super()._shape
        # A user's parameters need not all broadcast against alpha.
        return jax.eval_shape(lambda: self._beta(jnp.zeros(()))).shape


class ReadInFloat64(Tradeoff):
    """Marks a result of accounting, whose concrete epsilon and delta are not rounded to float32."""


def _is_read_in_float64(f: Tradeoff) -> bool:
    if isinstance(f, ReadInFloat64) or relation_of(f) is not None:
        return True
    return isinstance(f, Group) and _is_read_in_float64(f.f)


def grouped(f: Tradeoff, k: Real, build: Callable[[Array], Tradeoff]) -> Tradeoff:
    """Check a group's size, and return ``build(k)`` with the group's neighbour relation."""
    k = GROUP_SIZE.check("k", k)
    if isinstance(k, float) and k == 1:
        return f
    if isinstance(k, jax.Array):
        k = poison(k, GROUP_SIZE.contains(k))
    relation = relation_of(f)
    # A traced size cannot go into the words, which stay true of the smaller group.
    if relation and not is_traced(k) and np.size(k):
        relation = relation._replace(group=relation.group * int(np.min(k)))
    return with_relation(build(k), relation)


def _evaluate(f: Tradeoff, x: Array, method: str, domain: Domain) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, f._shape))
    return poison(getattr(f, method)(x), f._valid() & domain.contains(x))


def _read_curve(method: str, f: Tradeoff, alpha: Real) -> Array:
    chosen = entry.precision_of(alpha)
    return entry.run(
        _evaluate, f, alpha, precision=chosen, light=True, method=method, domain=PROBABILITY
    )


def read_delta(f: Tradeoff, epsilon: Real, chosen: entry.Precision = "widened") -> Array:
    epsilon = NON_NEGATIVE.check("epsilon", epsilon, nan_ok=True)
    return _read_profile(f, epsilon, chosen, method="_delta_at", domain=NON_NEGATIVE)


def read_epsilon(f: Tradeoff, delta: Real, chosen: entry.Precision = "widened") -> Array:
    delta = PROBABILITY.check("delta", delta, DELTA_HINT, nan_ok=True)
    return _read_profile(f, delta, chosen, method="_epsilon_at", domain=PROBABILITY)


def _read_profile(f: Tradeoff, x: Array, chosen: entry.Precision, **static: Any) -> Array:
    # In float32, 1 - f(0) would round a delta of 1e-8 to zero.
    narrow = operator.itemgetter(()) if _is_read_in_float64(f) else precision.rounded_up
    return entry.run(_evaluate, f, x, precision=chosen, narrow=narrow, light=True, **static)


def _fixed_point(f: Tradeoff, like: Array) -> Array:
    return poison(f._lower_half(like).c, f._valid())


class Group(Iterated, Tradeoff):
    """The result of ``f.group(k)``, for a family that is not closed under it."""

    f: Tradeoff

    def __init__(self, f: Tradeoff, k: Array) -> None:
        self.f, self.k = f, derivatives.not_differentiable(k, "The guarantee of a group")

    def __repr__(self) -> str:
        return tagged(self, f"{untagged(self.f)}.group({self.k})")

    def _steepest_line(self) -> SteepestLine:
        """(epsilon, delta)-DP gives ``k epsilon``, and delta times a geometric series."""
        epsilon, delta = self.f._steepest_line()
        moderate = special.at_most(epsilon, special.largest_exponent(epsilon) / self.k)
        series = self.k * special.exprel(self.k * moderate) / special.exprel(moderate)
        delta = jnp.where((epsilon > moderate) & (delta > 0), 1.0, delta * series)
        return SteepestLine(*jnp.broadcast_arrays(self.k * epsilon, special.at_most(delta, 1.0)))

    # Tangents are sought only as far as alpha can be held, which a pure guarantee may outrun.

    def _epsilon_at(self, delta: Array) -> Array:
        line = self._steepest_line()
        bound = jnp.where(delta < line.delta, jnp.inf, line.epsilon)
        is_exact = (delta == 0) & (line.delta == 0)
        return jnp.where(is_exact, bound, special.at_most(super()._epsilon_at(delta), bound))

    def _delta_at(self, epsilon: Array) -> Array:
        line = self._steepest_line()
        bound = jnp.where(epsilon < line.epsilon, 1.0, line.delta)
        return special.at_most(super()._delta_at(epsilon), bound)


class _Symmetrized(Tradeoff):
    f: Tradeoff

    def __init__(self, f: Tradeoff) -> None:
        self.f = f

    def __repr__(self) -> str:
        return tagged(self, f"{untagged(self.f)}.symmetrize()")

    def _beta(self, alpha: Array) -> Array:
        return symmetrized_beta(self.f, alpha)

    def _valid(self) -> Array:
        return self.f._valid()
