"""A symmetric curve as the least of many (epsilon, delta) lines.

Runs in NumPy or JAX.
"""

from collections.abc import Callable

from jax import Array

from jaxcnd._jax import xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.accounting._curves._chords import along_chords
from jaxcnd.tradeoffs import Accounted, Half, SteepestLine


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
        return special.at_least((power - delta) * xp.exp(-epsilon), 0.0)

    def delta_at(self, epsilon: Array) -> Array:
        return _over_lines(along_chords)(epsilon, self.epsilon[..., ::-1], self.delta[..., ::-1])

    def epsilon_at(self, delta: Array) -> Array:
        return _over_lines(_epsilon_between)(delta, self.epsilon, self.delta)

    def steepest(self) -> SteepestLine:
        # A flat end is no steeper a line, so go back to the last with the least delta.
        last = xp.sum(self.delta <= self.delta[..., :1], axis=-1, keepdims=True) - 1
        return SteepestLine(xp.take_along_axis(self.epsilon, last, -1)[..., 0], self.delta[..., 0])


def _over_lines(fn: Callable[[Array, Array, Array], Array]) -> Callable[..., Array]:
    return xp.vectorize(fn, signature="(),(k),(k)->()")


def _epsilon_between(target: Array, epsilon: Array, delta: Array) -> Array:
    i = xp.clip(xp.searchsorted(delta, target, side="right"), 1, delta.size - 1)
    gap = delta[i] - delta[i - 1]
    share = xp.clip((target - delta[i - 1]) / xp.where(gap > 0, gap, 1.0), 0, 1)
    slope_ratio = 1 - share + share * xp.exp(epsilon[i] - epsilon[i - 1])
    between = epsilon[i - 1] + xp.log(slope_ratio)
    return xp.where(target < delta[0], xp.inf, xp.where(target >= delta[-1], 0.0, between))


def _line_at(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
    def one(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
        i = xp.maximum(xp.searchsorted(starts, x, side="right") - 1, 0)
        return epsilon[i], delta[i]

    return xp.vectorize(one, signature="(),(k),(k),(k)->(),()")(x, starts, epsilon, delta)


class FromLines(Accounted):
    """A guarantee whose epsilon and delta are read from the lines of its lower half."""

    def _lower_half(self, like: Array) -> Lines:
        raise NotImplementedError

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return (self._lower_half(epsilon).delta_at(epsilon),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        return self._lower_half(delta).epsilon_at(delta)

    def _steepest_line(self) -> SteepestLine:
        return self._lower_half(xp.zeros(())).steepest()
