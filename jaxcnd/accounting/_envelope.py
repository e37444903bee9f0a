"""The guarantee that holds when several (epsilon, delta) guarantees hold at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import NON_NEGATIVE, PROBABILITY, Real
from jaxcnd._numerics.hull import lower_hull
from jaxcnd._numerics.tree import Node, is_traced
from jaxcnd.accounting._base import Mirrored, in_float64
from jaxcnd.accounting._chords import along_chords
from jaxcnd.tradeoffs import Tradeoff

LARGEST_EPSILON = 700.0
"""Steeper lines overflow, and leaving a line out only weakens the guarantee."""


class Lines(Node):
    """The least of the lines ``delta + exp(epsilon) alpha``, each of which touches it.

    They run from the steepest to ``epsilon = 0``. Each takes over at its ``alpha`` and ``power``.
    """

    _vectors = ("epsilon", "delta", "alpha", "power")

    def __init__(self, epsilon: Array, delta: Array) -> None:
        self.epsilon, self.delta = epsilon, delta
        crossings = jnp.diff(delta) * jnp.exp(-epsilon[:-1]) / -jnp.expm1(jnp.diff(epsilon))
        self.alpha = lax.cummax(jnp.concatenate([jnp.zeros(1), lax.stop_gradient(crossings)]))
        self.power = lax.cummax(lax.stop_gradient(delta + special.safe_exp(epsilon) * self.alpha))

    @property
    def c(self) -> Array:
        return (1 - self.delta[..., -1]) / 2

    def _power(self, alpha: Array) -> Array:
        epsilon, delta = _line_at(alpha, self.alpha, self.epsilon, self.delta)
        return special.at_most(delta + special.safe_exp(epsilon) * alpha, 1.0)

    def _level(self, power: Array) -> Array:
        epsilon, delta = _line_at(power, self.power, self.epsilon, self.delta)
        return special.at_least((power - delta) * jnp.exp(-epsilon), 0.0)


def _line_at(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
    def one(x: Array, starts: Array, epsilon: Array, delta: Array) -> tuple[Array, Array]:
        i = jnp.maximum(jnp.searchsorted(starts, x, side="right") - 1, 0)
        return epsilon[i], delta[i]

    return jnp.vectorize(one, signature="(),(k),(k),(k)->(),()")(x, starts, epsilon, delta)


class Envelope(Mirrored):
    def __init__(self, lines: Lines | None) -> None:
        self.lines = lines

    def __repr__(self) -> str:
        return "from_profile(...)"

    def _lower_half(self, like: Array) -> Any:
        return self.lines

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        lines = self._lower_half(epsilon)
        read = jnp.vectorize(along_chords, signature="(),(k),(k)->()")
        delta = read(epsilon, lines.epsilon[..., ::-1], lines.delta[..., ::-1])
        return delta, delta

    def _steepest_line(self) -> Array:
        lines = self._lower_half(jnp.zeros(()))
        # A flat end is no steeper a line, so go back to the last with the least delta.
        last = jnp.sum(lines.delta <= lines.delta[..., :1], axis=-1, keepdims=True) - 1
        return jnp.stack([jnp.take_along_axis(lines.epsilon, last, -1), lines.delta[..., :1]])[
            ..., 0
        ]

    def _epsilon_at(self, delta: Array) -> Array:
        def one(target: Array, epsilon: Array, delta: Array) -> Array:
            i = jnp.clip(jnp.searchsorted(delta, target, side="right"), 1, delta.size - 1)
            gap = delta[i] - delta[i - 1]
            share = jnp.clip((target - delta[i - 1]) / jnp.where(gap > 0, gap, 1.0), 0, 1)
            between = epsilon[i - 1] + jnp.log(
                1 - share + share * jnp.exp(epsilon[i] - epsilon[i - 1])
            )
            return jnp.where(
                target < delta[0], jnp.inf, jnp.where(target >= delta[-1], 0.0, between)
            )

        lines = self._lower_half(delta)
        return jnp.vectorize(one, signature="(),(k),(k)->()")(delta, lines.epsilon, lines.delta)


def from_profile(epsilon: Real, delta: Real | Callable[[float], float]) -> Tradeoff:
    """Return the guarantee of a mechanism that is (epsilon[i], delta[i])-DP for every ``i``.

    ``delta`` may be a function of one epsilon, such as the ``get_delta_for_epsilon`` of a
    dp_accounting privacy-loss distribution. The arguments must be concrete.

    >>> f = jaxcnd.accounting.from_profile([0.5, 1.0], [0.05, 0.0])
    >>> print(f"{f.epsilon_at(0.05):.2f} {f.epsilon_at(0):.2f}")
    0.50 1.00
    """
    if is_traced(epsilon, delta):
        raise TypeError("from_profile runs on the host, so its arguments cannot be traced.")
    epsilon = np.atleast_1d(np.asarray(NON_NEGATIVE.check("epsilon", epsilon), np.float64))
    if callable(delta):
        # Another accountant's rounding may stray just outside [0, 1].
        values = np.array([float(delta(e)) for e in epsilon.ravel().tolist()])
        delta = np.where(np.abs(values - 0.5) < 0.5 + 1e-9, np.clip(values, 0, 1), values)
    delta = np.atleast_1d(np.asarray(PROBABILITY.check("delta", delta), np.float64))
    if epsilon.ndim != 1 or epsilon.shape != delta.shape or not epsilon.size:
        raise ValueError(
            "epsilon and delta must be vectors of one length, got shapes "
            f"{epsilon.shape} and {delta.shape}."
        )
    kept = epsilon <= LARGEST_EPSILON
    return Envelope(in_float64(Lines, *_touching(epsilon[kept], delta[kept])))


def _touching(epsilon: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lower convex hull of delta against ``exp(epsilon)``, starting from epsilon = 0."""
    c = np.max((1 - delta) / (1 + np.exp(epsilon)), initial=0.0)
    steeper = [(x, d) for x, d in zip(np.exp(epsilon), delta, strict=True) if x > 1]
    # A flat end gives even a single guarantee a second line.
    end = (2 * np.exp(epsilon.max(initial=0.0)), delta.min(initial=1 - 2 * c))
    slopes, delta = np.transpose(lower_hull([(1.0, 1 - 2 * c), *steeper, end])[::-1])
    return np.log(slopes), delta
