"""What accounting's results share: readings in float64, and symmetry by construction."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._checks import Real
from jaxcnd.tradeoffs import (
    FLOAT32_TOLERANCE,
    Group,
    Half,
    SteepestLine,
    Tradeoff,
    holds,
    read_delta,
    read_epsilon,
    relation_of,
    require,
    require_tradeoff,
    untagged,
    with_relation,
)

_WAIVED = ("symmetric", "nontrivial")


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
    return f._valid() & holds(ungrouped(f), like, waive=waive, tolerance=FLOAT32_TOLERANCE)


class Accounted(Tradeoff):
    """A result of accounting: a symmetric curve given by its lower half, and read in float64."""

    _is_proven = _is_accounted = True

    def delta_at(self, epsilon: Real) -> Array:
        return read_delta(self, epsilon, "float64")

    def epsilon_at(self, delta: Real) -> Array:
        return read_epsilon(self, delta, "float64")

    def _lower_half(self, like: Array) -> Half:
        raise NotImplementedError

    def _both(self, alpha: Array, complement: Array) -> tuple[Array, Array]:
        """Return the power and ``f``, each from the side on which it does not cancel."""
        half = self._lower_half(alpha)
        lower = alpha <= half.c
        power = half.power_at(jnp.where(lower, alpha, half.c))
        beta = half.level_at(jnp.where(lower, 0.5, complement))
        return jnp.where(lower, power, 1 - beta), jnp.where(lower, 1 - power, beta)

    def _beta(self, alpha: Array) -> Array:
        return self._both(alpha, 1 - alpha)[1]

    def _power(self, alpha: Array) -> Array:
        return self._both(alpha, 1 - alpha)[0]

    def _level(self, power: Array) -> Array:
        return self._both(1 - power, power)[1]

    def _fixed_point(self, dtype: DTypeLike) -> Array:
        return self._lower_half(jnp.zeros((), dtype)).c

    def _curve_alone(self) -> Tradeoff:
        return with_relation(CurveOf(self), relation_of(self))


class CurveOf(Accounted):
    """The symmetric curve of ``f``, without the directions, rounds or bounds that it came from.

    Those compose more tightly, but noise made from the curve does not have them.
    """

    f: Tradeoff

    def __init__(self, f: Tradeoff) -> None:
        self.f = f

    def _describe(self) -> str:
        return f"curve_of({untagged(self.f)})"

    @property
    def _is_precise(self) -> bool:
        return self.f._is_precise

    @property
    def _is_smooth(self) -> bool:
        return self.f._is_smooth

    def _valid(self) -> Array:
        return self.f._valid()

    def _curve_alone(self) -> Tradeoff:
        return self

    def _prepared(self, like: Array) -> "CurveOf":
        return CurveOf(self.f._prepared(like))

    def _lower_half(self, like: Array) -> Half:
        return self.f._lower_half(like)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (self.f._delta_at(epsilon),) * 2

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (jnp.maximum(*self.f._log_profile(epsilon)),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        return self.f._epsilon_at(delta)

    def _steepest_line(self) -> SteepestLine:
        return self.f._steepest_line()
