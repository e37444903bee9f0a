"""The guarantee that holds when several (epsilon, delta) guarantees hold at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, Real
from jaxcnd._jax import entry
from jaxcnd._jax.pytrees import is_traced
from jaxcnd._math import hull
from jaxcnd.accounting._curves._lines import FromLines, Lines
from jaxcnd.tradeoffs import BareCurve, Tradeoff, tagged

_SHOWN = 6
_STRAY = 1e-9
"""How far another accountant's rounding may take a delta outside [0, 1]."""
LARGEST_EPSILON = 700.0
"""Steeper lines overflow in a hull. Of those, only the one with the least delta is kept."""


class Envelope(FromLines, BareCurve):
    """A guarantee that is known by its lines alone."""

    lines: Lines

    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def __repr__(self) -> str:
        with np.printoptions(threshold=_SHOWN):
            return tagged(self, f"from_profile({self.lines.epsilon}, {self.lines.delta})")

    def _lower_half(self, like: Array) -> Lines:
        return self.lines


def from_profile(epsilon: Real, delta: Real | Callable[[float], float]) -> Tradeoff:
    """Return the guarantee of a mechanism that is (epsilon[i], delta[i])-DP for every ``i``.

    Args:
        epsilon: A vector of epsilons, which cannot be traced.
        delta: A vector as long, which cannot be traced either. It may instead be a function of one
            epsilon, such as ``get_delta_for_epsilon`` of a dp_accounting privacy-loss
            distribution.

    Returns:
        The largest of the curves ``ApproxDP(epsilon[i], delta[i])`` at each point.

    Guarantee:
        It holds if every pair does, whichever neighbour comes first.

    References:
        Dong, Roth and Su, arXiv 1905.02383.

    Examples:
        >>> f = jaxcnd.accounting.from_profile([0.5, 1.0], [0.05, 0.0])
        >>> print(f"{f.epsilon_at(0.05):.2f} {f.epsilon_at(0):.2f}")
        0.50 1.00
    """
    if is_traced(epsilon, delta):
        raise TypeError("from_profile runs on the host, so its arguments cannot be traced.")
    epsilon = np.atleast_1d(np.asarray(NON_NEGATIVE.check("epsilon", epsilon), np.float64))
    if callable(delta):
        values = np.array([float(delta(e)) for e in epsilon.ravel().tolist()])
        delta = np.where(np.abs(values - 0.5) < 0.5 + _STRAY, np.clip(values, 0, 1), values)
    delta = np.atleast_1d(np.asarray(PROBABILITY.check("delta", delta), np.float64))
    if epsilon.ndim != 1 or epsilon.shape != delta.shape or not epsilon.size:
        raise ValueError(
            "epsilon and delta must be vectors of one length, got shapes "
            f"{epsilon.shape} and {delta.shape}."
        )
    kept = epsilon <= LARGEST_EPSILON
    steepest, least = _touching(epsilon[kept], delta[kept])
    lower = ~kept & np.isfinite(epsilon) & (delta < least[0])
    if lower.any():
        least[0], steepest[0] = min(zip(delta[lower], epsilon[lower], strict=True))
    return Envelope(entry.run(Lines, steepest, least, precision="float64", numpy_up_to=np.inf))


def _touching(epsilon: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lower convex hull of delta against ``exp(epsilon)``, starting from epsilon = 0."""
    c = np.max((1 - delta) / (1 + np.exp(epsilon)), initial=0.0)
    steeper = [(x, d) for x, d in zip(np.exp(epsilon), delta, strict=True) if x > 1]
    # A flat end gives even a single guarantee a second line.
    end = (2 * np.exp(epsilon.max(initial=0.0)), delta.min(initial=1 - 2 * c))
    slopes, delta = np.transpose(hull.lower_hull([(1.0, 1 - 2 * c), *steeper, end])[::-1])
    return np.log(slopes), delta
