"""Noise whose quantile function is two polynomials, with no lookups and no loop.

Abel's function ``B`` of a smooth curve counts the recursion's steps: ``B(power(u)) = B(u) + 1``,
and ``B(1/2) = 0``. Its nearest whole number is a mass's cell, and the rest fixes the offset there.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._math import roots, special
from jaxcnd.noise._tabulate._chebyshev import chebyshev, position
from jaxcnd.noise._tails._base import Tail, centre_mass, split_cell

_LOG_2 = math.log(2)


def offset_at(warp: Array, steps: Array) -> Array:
    """Return the offset in a cell, for ``steps`` in [-1/2, 1/2]. Both ends and 0 stay fixed."""
    size = jnp.where(steps < 0, -steps, steps)
    return steps + steps * (0.5 - size) * chebyshev(warp, 4 * size - 1)


class Series(Tail):
    """``B(u) = log(2u) * chebyshev(abel, position)``, down to a floor.

    Below the floor the tail is exponential, and its log falls by ``rate`` in each cell.
    """

    c: Array
    log_2floor: Array
    rate: Array
    abel: Array
    warp: Array
    fits: Array
    _vectors = ("abel", "warp")

    def __init__(
        self, c: Array, log_2floor: Array, rate: Array, abel: Array, warp: Array, fits: Array
    ) -> None:
        self.c, self.log_2floor, self.rate = c, log_2floor, rate
        self.abel, self.warp, self.fits = abel, warp, fits

    def valid(self) -> Array:
        return self.fits

    @property
    def height(self) -> Array:
        return 1 - 2 * self.c

    def _steps(self, log_2u: Array) -> Array:
        held = special.at_least(log_2u, self.log_2floor)
        fitted = held * chebyshev(self.abel, position(held, self.log_2floor))
        return fitted + (log_2u - held) * (1 / self.rate)

    def draw(self, u: Array) -> Array:
        steps = self._steps(jnp.log(2 * u))
        cell = lax.stop_gradient(jnp.round(steps))
        outer = cell + offset_at(self.warp, steps - cell)
        return jnp.where(u < self.c, outer, (u - 0.5) * (1 / self.height))

    def quantile(self, u: Array) -> Array:
        return jnp.where(u > 0, self.draw(jnp.where(u > 0, u, 0.5)), -jnp.inf)

    def _invert(self, x: Array) -> tuple[Array, Array]:
        """Return the log of twice the mass at ``x``, and its slope."""
        k, offset = split_cell(x)
        end = jnp.full_like(offset, 0.5)
        within = roots.newton(_offset_excess, (self.warp, offset), -end, end, offset)
        floor = jnp.broadcast_to(self.log_2floor, x.shape)
        steps, deepest = within - k, self._steps(floor)
        held = special.at_least(steps, deepest)
        log_2u = roots.newton(_steps_excess, (self, held), floor, 0 * floor, floor * held / deepest)
        log_2u += (steps - held) * self.rate
        warping = roots.value_and_slope(lambda s: offset_at(self.warp, s), within)[1]
        return log_2u, 1 / (warping * roots.value_and_slope(self._steps, log_2u)[1])

    def log_mass(self, x: Array) -> Array:
        centre = centre_mass(special.at_least(x, -0.5), self.c, self.height)
        return jnp.where(x < -0.5, self._invert(x)[0] - _LOG_2, jnp.log(centre))

    def mass(self, x: Array) -> Array:
        return jnp.exp(self.log_mass(x))

    def log_density(self, x: Array) -> Array:
        log_2u, slope = self._invert(x)
        return jnp.where(x < -0.5, log_2u - _LOG_2 + jnp.log(slope), jnp.log(self.height))


def _offset_excess(params: tuple[Array, Array], steps: Array) -> Array:
    return offset_at(params[0], steps) - params[1]


def _steps_excess(params: tuple[Series, Array], log_2u: Array) -> Array:
    return params[0]._steps(log_2u) - params[1]
