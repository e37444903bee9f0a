"""A symmetric curve as the least of many (epsilon, delta) lines.

Runs in NumPy or JAX.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._chords import along_chords
from jaxcnd.tradeoffs import Half, SteepestLine, Tradeoff

_over_lines = functools.partial(jnp.vectorize, signature="(),(k),(k)->()")


class Lines(Half):
    """The least of the lines ``delta + exp(epsilon) alpha``, each of which touches it.

    They run from the steepest to ``epsilon = 0``. Each takes over at its ``alpha`` and ``power``.
    """

    epsilon: Array
    delta: Array
    alpha: Array
    power: Array
    _vectors = ("epsilon", "delta", "alpha", "power")

    def __init__(self, epsilon: Array, delta: Array, crossings: Array | None = None) -> None:
        """``crossings``, the alphas at which lines meet, must be given if two lines may be one."""
        self.epsilon, self.delta = epsilon, delta
        if crossings is None:
            crossings = xp.diff(delta) * xp.exp(-epsilon[:-1]) / -xp.expm1(xp.diff(epsilon))
        self.alpha = special.cummax(xp.pad(xlax.stop_gradient(crossings), (1, 0)))
        self.power = special.cummax(
            xlax.stop_gradient(delta + special.safe_exp(epsilon) * self.alpha)
        )

    @property
    def c(self) -> Array:
        return (1 - self.delta[..., -1]) / 2

    def power_at(self, alpha: Array) -> Array:
        epsilon, delta = _line_at(alpha, self.alpha, self.epsilon, self.delta)
        return special.at_most(delta + special.safe_exp(epsilon) * alpha, 1.0)

    def level_at(self, power: Array) -> Array:
        epsilon, delta = _line_at(power, self.power, self.epsilon, self.delta)
        return special.at_least((power - delta) * jnp.exp(-epsilon), 0.0)

    def delta_at(self, epsilon: Array) -> Array:
        return _over_lines(along_chords)(epsilon, self.epsilon[..., ::-1], self.delta[..., ::-1])

    def epsilon_at(self, delta: Array) -> Array:
        return _epsilon_between(delta, self.epsilon, self.delta)

    def steepest(self) -> SteepestLine:
        # A flat end is no steeper a line, so go back to the last with the least delta.
        last = jnp.sum(self.delta <= self.delta[..., :1], axis=-1, keepdims=True) - 1
        return SteepestLine(jnp.take_along_axis(self.epsilon, last, -1)[..., 0], self.delta[..., 0])


@_over_lines
def _epsilon_between(target: Array, epsilon: Array, delta: Array) -> Array:
    i = jnp.clip(jnp.searchsorted(delta, target, side="right"), 1, delta.size - 1)
    gap = delta[i] - delta[i - 1]
    share = jnp.clip((target - delta[i - 1]) / jnp.where(gap > 0, gap, 1.0), 0, 1)
    slope_ratio = 1 - share + share * jnp.exp(epsilon[i] - epsilon[i - 1])
    between = epsilon[i - 1] + jnp.log(slope_ratio)
    return jnp.where(target < delta[0], jnp.inf, jnp.where(target >= delta[-1], 0.0, between))


def _line_at(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
    def one(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
        i = jnp.maximum(jnp.searchsorted(starts, x, side="right") - 1, 0)
        return epsilon[i], delta[i]

    return jnp.vectorize(one, signature="(),(k),(k),(k)->(),()")(x, starts, epsilon, delta)


def corner_ratio(lines: Lines, target: Tradeoff, allowance: Array) -> Array:
    """Return the largest ratio of the run's advantage to the target's, over the run's corners.

    The target is convex, so the run's polygon is above it if its corners are.
    """
    alpha, power = jnp.append(lines.alpha, lines.c), jnp.append(lines.power, 1 - lines.c)
    allowance += special.tiny(alpha)
    ratios = (power - alpha) / (target.power(alpha) - alpha + allowance)
    # A corner whose alpha underflows is held to the target's delta at its line's epsilon.
    epsilon, delta = jnp.append(lines.epsilon, 0.0), jnp.append(lines.delta, lines.delta[-1])
    lost = (alpha == 0) & (delta > delta[0])
    return jnp.max(jnp.where(lost, delta / (target.delta_at(epsilon) + allowance), ratios))
