"""The guarantee of a mechanism with finitely many outputs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import Pmf, Real, broadcastable
from jaxcnd._jax import pytrees
from jaxcnd._math import special
from jaxcnd.accounting._curves._base import Asymmetric
from jaxcnd.accounting._curves._lines import Lines
from jaxcnd.tradeoffs import Accounted, SteepestLine, Tradeoff, tagged

PMF = Pmf(slack=1e-6)
"""A pmf that was made in float32 sums this near to 1."""
_TIE_UNITS = 64
"""Two directions this many units of rounding apart are equal."""
_SHOWN = 6


def from_pmfs(without: Real, with_record: Real) -> Tradeoff:
    """Return the guarantee of a mechanism with finitely many outputs.

    Args:
        without: The chance of each output without the record, on the last axis. A sum within 1e-6
            of 1 is rescaled.
        with_record: The chances of the same outputs with the record.

    Returns:
        A symmetric guarantee, which is differentiable in both pmfs.

    Guarantee:
        The two must be the mechanism's worst pair of neighbours. An output that only one of them
        can give counts as delta. ``compose`` accounts for adding a record and for removing one
        separately, so give every pair in the order named.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 2.1.

    Examples:
        >>> f = jaxcnd.accounting.from_pmfs([0.75, 0.25], [0.25, 0.75])
        >>> print(f"{f.epsilon_at(0):.4f}")
        1.0986
    """
    pmfs = [PMF.check("without", without), PMF.check("with_record", with_record)]
    first, second = (pmf.shape[-1] for pmf in pmfs)
    if first != second:
        raise ValueError(
            f"without and with_record must have the same length, got {first} and {second}."
        )
    broadcastable(without=pmfs[0], with_record=pmfs[1])
    return Pair(*pmfs)


class Chances(NamedTuple):
    """Two pmfs on the last axis, and ``p - q``, which may be smaller than their rounding."""

    p: Array
    q: Array
    gap: Array

    def swapped(self) -> Chances:
        return Chances(self.q, self.p, -self.gap)

    def losses(self, where: Array) -> Array:
        """Return ``log(p / q)`` at these outputs, and zero at the others."""
        p, q = jnp.where(where, self.p, 1.0), jnp.where(where, self.q, 1.0)
        close = where & (jnp.abs(self.gap) < q / 2)
        share = jnp.where(close, self.gap, 0.0) / jnp.where(close, q, 1.0)
        return jnp.where(close, jnp.log1p(share), jnp.log(p) - jnp.log(q))


class _Direction(NamedTuple):
    """The profile of ``p`` against ``q``, at its corners: the finite positive losses, falling."""

    losses: Array
    alpha: Array
    """The mass of ``q`` at this loss and above."""
    slope: Array
    """``alpha * exp(loss)``, which is how much delta rises from here to minus infinity."""
    delta: Array

    @classmethod
    def of(cls, chances: Chances) -> _Direction:
        p, q, gap = chances
        counts = (gap > 0) & (q > 0)
        losses = chances.losses(counts)
        order = jnp.argsort(-losses)
        losses, alpha = losses[order], jnp.cumsum(jnp.where(counts, q, 0.0)[order])
        slope = jnp.exp(losses + special.safe_log(alpha))
        rises = jnp.pad(slope[:-1] * -jnp.expm1(jnp.diff(losses)), (1, 0))
        return cls(losses, alpha, slope, jnp.where(q > 0, 0.0, p).sum() + jnp.cumsum(rises))

    def _above(self, epsilon: Array) -> Array:
        """Return the index of the least loss above ``epsilon``, or -1."""
        return jnp.searchsorted(-self.losses, -epsilon) - 1

    def alpha_at(self, epsilon: Array) -> Array:
        i = self._above(epsilon)
        return jnp.where(i < 0, 0.0, self.alpha[i])

    def delta_at(self, epsilon: Array) -> Array:
        i = jnp.maximum(self._above(epsilon), 0)
        return self.delta[i] - self.slope[i] * jnp.expm1(-special.excess(self.losses[i], epsilon))

    def epsilon_at(self, delta: Array) -> Array:
        i = jnp.maximum(jnp.searchsorted(self.delta, delta, side="right") - 1, 0)
        free = delta >= self.delta_at(jnp.zeros_like(delta))
        share = jnp.where(free, 0.0, delta - self.delta[i]) / jnp.where(free, 1.0, self.slope[i])
        epsilon = special.at_least(self.losses[i] + jnp.log1p(-share), 0.0)
        return jnp.where(delta < self.delta[0], jnp.inf, jnp.where(free, 0.0, epsilon))


class Pair(Asymmetric, Accounted):
    """The guarantee of telling two pmfs apart."""

    without: Array
    with_record: Array
    _vectors = ("without", "with_record")

    def __init__(self, without: Array, with_record: Array) -> None:
        self.without, self.with_record = without, with_record

    def __repr__(self) -> str:
        with np.printoptions(threshold=_SHOWN):
            return tagged(self, f"from_pmfs({self.without}, {self.with_record})")

    def _valid(self) -> Array:
        return PMF.contains(self.without) & PMF.contains(self.with_record)

    def _chances(self) -> Chances:
        """Return the chances with the record against those without it."""
        pmfs = jnp.broadcast_arrays(self.with_record, self.without)
        p, q = (pmf / pmf.sum(axis=-1, keepdims=True) for pmf in pmfs)
        return Chances(p, q, p - q)

    def _both_directions(
        self, read: Callable[[_Direction, Array], Array], x: Any
    ) -> tuple[Array, Array]:
        @functools.partial(jnp.vectorize, signature="(k),(k),(k),()->()")
        def one(p: Array, q: Array, gap: Array, x: Array) -> Array:
            return read(_Direction.of(Chances(p, q, gap)), x)

        chances = self._chances()
        return one(*chances, x), one(*chances.swapped(), x)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        return self._both_directions(_Direction.delta_at, epsilon)

    def _epsilon_at(self, delta: Array) -> Array:
        return jnp.maximum(*self._both_directions(_Direction.epsilon_at, delta))

    def _steepest_lines(self) -> tuple[SteepestLine, SteepestLine]:
        epsilon = self._both_directions(lambda direction, _: direction.losses[0], 0.0)
        delta = self._both_directions(lambda direction, _: direction.delta[0], 0.0)
        return SteepestLine(epsilon[0], delta[0]), SteepestLine(epsilon[1], delta[1])

    def _divergences(self, order: Array) -> Array:
        """Return one pair's Renyi divergence in each direction."""
        chances = self._chances()
        p = jnp.stack([chances.p, chances.q])
        q, shared = p[::-1], jnp.all(p > 0, axis=0)
        losses = jnp.stack([chances.losses(shared), chances.swapped().losses(shared)])
        excess = jnp.where(order > 1, order - 1, 1.0)
        log_terms = jnp.where(shared, special.safe_log(p) + excess * losses, -jnp.inf)
        # Near order 1 the moment is near 1, and is summed as its distance from that.
        small = excess * jnp.abs(losses).max() < 1
        near = jnp.log1p(jnp.sum(p * jnp.expm1(jnp.where(small, excess, 0.0) * losses), axis=1))
        log_moment = jnp.where(small, near, jax.nn.logsumexp(log_terms, axis=1))
        divergence = jnp.where(order > 1, log_moment / excess, jnp.sum(p * losses, axis=1))
        return jnp.where(jnp.any((p > 0) & (q == 0), axis=1), jnp.inf, divergence)

    def _lower_half(self, like: Array) -> Lines:
        return pytrees.map_members(_lines, self)


def _lines(f: Pair) -> Lines:
    """Return a line for each loss, and one wherever the worse direction changes."""
    chances = f._chances()
    remove, add = _Direction.of(chances), _Direction.of(chances.swapped())

    def lead(epsilon: Array) -> Array:
        first, second = remove.delta_at(epsilon), add.delta_at(epsilon)
        tied = jnp.abs(first - second) <= _TIE_UNITS * special.eps(first) * first
        return jnp.where(tied, 0.0, first - second)

    losses = -jnp.sort(-jnp.pad(jnp.concatenate([remove.losses, add.losses]), (0, 1)))
    high, low, leads = losses[:-1], losses[1:], lead(losses)
    # Between two losses, both profiles are straight in exp(epsilon).
    crosses = jnp.sign(leads[:-1]) * jnp.sign(leads[1:]) < 0
    share = jnp.where(crosses, leads[:-1], 0.0) / jnp.where(crosses, -jnp.diff(leads), 1.0)
    between = special.at_least(high + jnp.log1p(share * jnp.expm1(low - high)), low)
    epsilon = jnp.append(jnp.stack([high, between], axis=1).ravel(), losses[-1])

    middle = lax.stop_gradient(epsilon[:-1] + epsilon[1:]) / 2
    corners = jnp.where(lead(middle) >= 0, remove.alpha_at(middle), add.alpha_at(middle))
    return Lines(epsilon, jnp.maximum(remove.delta_at(epsilon), add.delta_at(epsilon)), corners)
