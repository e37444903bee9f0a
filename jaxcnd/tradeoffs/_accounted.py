"""What accounting's results share: readings in float64, and symmetry by construction.

Runs in NumPy or JAX.
"""

from __future__ import annotations

from jax import Array

from jaxcnd._checks import Real
from jaxcnd._jax.backend import xp
from jaxcnd.tradeoffs._base import ReadInFloat64, Tradeoff, read_delta, read_epsilon
from jaxcnd.tradeoffs._curve import Half
from jaxcnd.tradeoffs._neighbours import relation_of, tagged, untagged, with_relation
from jaxcnd.tradeoffs._profile import SteepestLine


class Accounted(ReadInFloat64):
    """A result of accounting: a symmetric curve given by its lower half, and read in float64."""

    _is_proven = True

    def delta_at(self, epsilon: Real) -> Array:
        return read_delta(self, epsilon, "float64")

    def epsilon_at(self, delta: Real) -> Array:
        return read_epsilon(self, delta, "float64")

    def _lower_half(self, like: Array) -> Half:
        raise NotImplementedError

    def _beta(self, alpha: Array) -> Array:
        return _power_and_beta(self, alpha, 1 - alpha)[1]

    def _power(self, alpha: Array) -> Array:
        return _power_and_beta(self, alpha, 1 - alpha)[0]

    def _level(self, power: Array) -> Array:
        return _power_and_beta(self, 1 - power, power)[1]


def _power_and_beta(f: Accounted, alpha: Array, complement: Array) -> tuple[Array, Array]:
    """Return the power and ``f``, each from the side on which it does not cancel."""
    half = f._lower_half(alpha)
    lower = alpha <= half.c
    power = half.power_at(xp.where(lower, alpha, half.c))
    beta = half.level_at(xp.where(lower, 0.5, complement))
    return xp.where(lower, power, 1 - beta), xp.where(lower, 1 - power, beta)


class BareCurve(Accounted):
    """Marks a result that composes no more tightly than its symmetric curve does."""


class CurveOf(BareCurve):
    """The symmetric curve of ``f``, without the directions, rounds or bounds that it came from.

    Those compose more tightly, but noise made from the curve does not have them.
    """

    f: Tradeoff

    def __init__(self, f: Tradeoff) -> None:
        self.f = f

    def __repr__(self) -> str:
        return tagged(self, f"curve_of({untagged(self.f)})")

    @property
    def _is_precise(self) -> bool:
        return self.f._is_precise

    @property
    def _runs_in_numpy(self) -> bool:
        return self.f._runs_in_numpy

    def _valid(self) -> Array:
        return self.f._valid()

    def _lower_half(self, like: Array) -> Half:
        return self.f._lower_half(like)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (self.f._delta_at(epsilon),) * 2

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (xp.maximum(*self.f._log_profile(epsilon)),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        return self.f._epsilon_at(delta)

    def _steepest_line(self) -> SteepestLine:
        return self.f._steepest_line()


def curve_alone(f: Tradeoff) -> Tradeoff:
    """Return what noise made from ``f`` has: its curve, but not how that came about."""
    if isinstance(f, Accounted) and not isinstance(f, BareCurve):
        return with_relation(CurveOf(f), relation_of(f))
    return f


class _Prepared(Accounted):
    half: Half
    valid: Array

    def __init__(self, half: Half, valid: Array) -> None:
        self.half, self.valid = half, valid

    def _valid(self) -> Array:
        return self.valid

    def _lower_half(self, like: Array) -> Half:
        return self.half


def prepared(f: Tradeoff, like: Array) -> Tradeoff:
    """Return a curve to evaluate many times in one trace, with its lower half found only once."""
    return _Prepared(f._lower_half(like), f._valid()) if isinstance(f, Accounted) else f
