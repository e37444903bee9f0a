"""What a guarantee is to its users: checked arguments in, results in their precision out."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Domain, Real, traceable
from jaxcnd._jax import derivatives, entry, precision
from jaxcnd._jax.derivatives import poison, poison_outside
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

    An attack sees a mechanism's output, and guesses which of two neighbouring datasets gave it.
    A mechanism is f-DP if no attack does better than ``f``, so a higher curve is more private. A
    guarantee is an immutable pytree, and array parameters make a batch of guarantees.

    To add a family, subclass this and define ``__call__`` elementwise. Attributes become pytree
    leaves, except strings, functions and dataclass fields with ``metadata={"static": True}``. Also
    define ``power`` if ``1 - f(alpha)`` has a form that does not cancel.

    Attributes:
        neighbours: How neighbouring datasets differ, in words, or None if the guarantee fits any
            relation.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.1.

    Examples:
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
        """Return the least type II error of any attack.

        Args:
            alpha: The attack's type I error, or false-positive rate, from 0 to 1.

        Returns:
            ``f(alpha)``, broadcast against the guarantee's parameters.

        Examples:
            >>> print(f"{jaxcnd.ApproxDP(1.0)(0.1):.4f}")
            0.7282
        """
        alpha = PROBABILITY.check("alpha", alpha, nan_ok=True)
        return _read_curve("_beta", self, alpha)

    def power(self, alpha: Real) -> Array:
        """Return the best true-positive rate of any attack.

        Args:
            alpha: The attack's false-positive rate, from 0 to 1.

        Returns:
            ``1 - f(alpha)``. The Gaussian, Laplace and (epsilon, delta) families keep its
            relative accuracy at a tiny ``alpha``.

        Examples:
            >>> print(f"{jaxcnd.ApproxDP(1.0).power(1e-20):.3e}")
            2.718e-20
        """
        alpha = PROBABILITY.check("alpha", alpha, nan_ok=True)
        return _read_curve("_power", self, alpha)

    def fixed_point(self) -> Array:
        """Return the error rate of the best attack whose two kinds of error are equally likely.

        Returns:
            The ``c`` with ``f(c) = c``. It is 1/2 for perfect privacy, and 0 for none.

        Examples:
            >>> print(f"{jaxcnd.ApproxDP(1.0).fixed_point():.4f}")
            0.2689
        """
        return entry.run(_fixed_point, self, 0.0, light=True)

    def delta_at(self, epsilon: Real) -> Array:
        """Return the least delta for which this guarantee implies (epsilon, delta)-DP.

        Args:
            epsilon: 0 or more.

        Returns:
            Delta. Where it is found numerically, it errs on the high side.

        Examples:
            >>> print(f"{jaxcnd.ApproxDP(1.0).delta_at(0.5):.4f}")
            0.2876
        """
        return read_delta(self, epsilon)

    def epsilon_at(self, delta: Real) -> Array:
        """Return the least epsilon for which this guarantee implies (epsilon, delta)-DP.

        Args:
            delta: A probability, such as 1e-5.

        Returns:
            Epsilon, or infinity if none is enough. Where it is found numerically, it errs on the
            high side.

        Examples:
            >>> print(f"{jaxcnd.ApproxDP(1.0).epsilon_at(0.1):.4f}")
            0.8529
        """
        return read_epsilon(self, delta)

    def group(self, k: Real) -> Tradeoff:
        """Return the guarantee for datasets that differ in ``k`` times as many records.

        Args:
            k: The size of the group, a whole number.

        Returns:
            The guarantee whose ``power`` is this one's applied ``k`` times.

        References:
            Dong, Roth and Su, arXiv 1905.02383.

        Examples:
            >>> print(jaxcnd.GaussianDP(0.5).group(3).mu)
            1.5
        """
        return grouped(self, k, lambda k: Group(self, k))

    def symmetrize(self) -> Tradeoff:
        """Return a symmetric guarantee to make noise from.

        Returns:
            The larger of ``f`` and its inverse at each point.

        Guarantee:
            Noise for the result satisfies ``f`` whichever neighbour comes first. The result is
            stronger than ``f``, so do not report it: a mechanism that has ``f`` in one order
            only, such as removing a record, has the weaker guarantee ``accounting.compose(f)``.

        References:
            Dong, Roth and Su, arXiv 1905.02383, Proposition 2.4.

        Examples:
            >>> f = jaxcnd.PiecewiseLinear([0, 0.2, 1], [1, 0.4, 0])
            >>> print(f"{f(0.2):.2f} {f.symmetrize()(0.2):.2f}")
            0.40 0.60
        """
        return self if self._is_proven else with_relation(Symmetrized(self), relation_of(self))

    # Without a closed form, (epsilon, delta) pairs are found among the curve's tangents.

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return _tangents.both_directions(_tangents.delta_at, self, epsilon)

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*_tangents.both_directions(_tangents.epsilon_at, self, delta))

    def _steepest_line(self) -> SteepestLine:
        floor = self._delta_at(jnp.full(self._shape, jnp.inf, precision.common_float(self)))
        # XLA may round the floor differently each time it is found, and below it epsilon is inf.
        raised = special.at_most(floor * (1 + _tangents.FORGIVEN), 1.0)
        on_it, above_it = self._epsilon_at(lax.stop_gradient(jnp.stack([floor, raised])))
        fell_short = jnp.isinf(on_it) & jnp.isfinite(above_it)
        return SteepestLine(
            jnp.where(fell_short, above_it, on_it), jnp.where(fell_short, raised, floor)
        )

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
        k = poison_outside(k, GROUP_SIZE.contains)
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


class Symmetrized(Tradeoff):
    f: Tradeoff

    def __init__(self, f: Tradeoff) -> None:
        self.f = f

    def __repr__(self) -> str:
        return tagged(self, f"{untagged(self.f)}.symmetrize()")

    def _beta(self, alpha: Array) -> Array:
        return symmetrized_beta(self.f, alpha)

    def _valid(self) -> Array:
        return self.f._valid()
