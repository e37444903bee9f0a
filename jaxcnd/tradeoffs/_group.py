"""Group privacy: the guarantee for datasets that differ in several records."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._checks import COUNT, Domain
from jaxcnd._math import loops, special
from jaxcnd.tradeoffs._curve import Curve
from jaxcnd.tradeoffs._profile import Profiled, SteepestLine

GROUP_SIZE = Domain(
    f"be a whole number from 1 to {loops.MAX_STEPS:,}",
    lambda k: COUNT.contains(k) & (k <= loops.MAX_STEPS),
)


class Iterated(Profiled):
    """The curve whose power is that of ``f`` applied ``k`` times."""

    f: Profiled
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

    # Carrying the slope along compiles far faster than differentiating the loop.

    def _power_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        power, slope = self._repeat(_chain, self.k, alpha, jnp.ones_like(alpha))
        return power, slope

    def _beta_and_slope(self, alpha: Array) -> tuple[Array, Array]:
        power, slope = self._repeat(_chain, self.k - 1, alpha, jnp.ones_like(alpha))
        beta, last = self.f._beta_and_slope(power)
        return beta, slope * last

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


def _chain(f: Curve, x: Array, slope: Array) -> list[Array]:
    power, rise = f._power_and_slope(x)
    return [power, slope * rise]
