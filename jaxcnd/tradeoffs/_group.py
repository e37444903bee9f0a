"""Group privacy: the guarantee for datasets that differ in several records."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._checks import COUNT, Domain
from jaxcnd._math import loops, roots
from jaxcnd.tradeoffs._curve import Curve

GROUP_SIZE = Domain(
    f"be a whole number from 1 to {loops.MAX_STEPS:,}",
    lambda k: COUNT.contains(k) & (k <= loops.MAX_STEPS),
)


class Iterated(Curve):
    """The curve whose power is that of ``f`` applied ``k`` times."""

    f: Curve
    k: Array

    @property
    def _is_precise(self) -> bool:
        return self.f._is_precise

    @property
    def _is_proven(self) -> bool:
        return self.f._is_proven

    def _valid(self) -> Array:
        return self.f._valid() & GROUP_SIZE.contains(jnp.asarray(self.k))

    def _repeat(self, step: Callable[..., Any], times: Array, *start: Array) -> list[Array]:
        """Apply ``step(f, *values)`` to ``start``, a number of times that may differ by element."""

        def advance(f: Curve, state: list[Array]) -> list[Array]:
            left, *values = state
            pairs = zip(step(f, *values), values, strict=True)
            return [left - 1, *(jnp.where(left > 0, new, old) for new, old in pairs)]

        left = lax.stop_gradient(times) + jnp.zeros(self._shape, start[0].dtype)
        state = list(jnp.broadcast_arrays(left, *start))
        return loops.iterate(advance, lambda _, state: state[0] > 0, self.f, state)[1:]

    def _beta(self, alpha: Array) -> Array:
        return self.f._beta(*self._repeat(lambda f, x: [f._power(x)], self.k - 1, alpha))

    def _power(self, alpha: Array) -> Array:
        return self._repeat(lambda f, x: [f._power(x)], self.k, alpha)[0]

    def _level(self, power: Array) -> Array:
        return self._repeat(lambda f, x: [f._level(x)], self.k, power)[0]


def power_and_slope(f: Curve, alpha: Array) -> tuple[Array, Array]:
    """Return ``1 - f(alpha)`` and its derivative."""
    if not isinstance(f, Iterated):
        return roots.value_and_slope(f._power, alpha)
    # Carrying the slope along compiles far faster than differentiating the loop.
    power, slope = f._repeat(_chain, f.k, alpha, jnp.ones_like(alpha))
    return power, slope


def beta_and_slope(f: Curve, alpha: Array) -> tuple[Array, Array]:
    """Return ``f(alpha)`` and its derivative."""
    if not isinstance(f, Iterated):
        return roots.value_and_slope(f._beta, alpha)
    power, slope = f._repeat(_chain, f.k - 1, alpha, jnp.ones_like(alpha))
    beta, last = beta_and_slope(f.f, power)
    return beta, slope * last


def _chain(f: Curve, x: Array, slope: Array) -> list[Array]:
    power, rise = power_and_slope(f, x)
    return [power, slope * rise]
