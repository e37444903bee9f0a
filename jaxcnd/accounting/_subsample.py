"""Amplification by Poisson subsampling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import special
from jaxcnd._numerics.checks import PROBABILITY, Real, broadcastable
from jaxcnd._numerics.tree import Node, is_traced
from jaxcnd.accounting._base import Mirrored, is_guarantee, is_trusted, require_guarantee
from jaxcnd.accounting._compose import compose
from jaxcnd.tradeoffs import Tradeoff, check_tradeoff
from jaxcnd.tradeoffs._base import invert_power


def subsample(f: Tradeoff, rate: Real) -> Tradeoff:
    """Return the guarantee of running an f-DP mechanism on a Poisson sample.

    Guarantee:
        Neighbours differ by adding or removing one record, for ``f`` and for the result. Each
        record is in the sample independently with chance ``rate``, and the sample stays secret.

    The result is symmetric, but ``compose`` keeps the two directions apart, which is tighter.

    >>> f = jaxcnd.accounting.subsample(jaxcnd.ApproxDP(1.0), 0.01)
    >>> print(f"{f.epsilon_at(0):.5f}")
    0.01704
    """
    rate = PROBABILITY.check("rate", rate, "It is the expected batch size over the dataset's size.")
    require_guarantee(f)
    if np.ndim(rate):
        broadcastable(f=f, rate=rate)
    if is_traced(f):
        f = f._prepared(jnp.zeros(()))
    elif not is_trusted(f):
        with jax.core.eval_context():
            symmetric = np.all(check_tradeoff(f).findings["symmetric"].ok)
        f = f if symmetric else compose(f)
    return Subsampled(f, rate)


class _Amplified(Node):
    """The lower half of the subsampled curve: a mixture with ``1 - alpha``, then a bridge."""

    def __init__(self, f: Tradeoff, rate: Array, like: Array) -> None:
        self.f, self.rate, self.knee = f._lower_half(like), rate, f._fixed(like.dtype)
        self.c = (1 - rate * (1 - 2 * self.knee)) / 2

    def _power(self, alpha: Array) -> Array:
        mixed = self.f._power(special.at_most(alpha, self.knee))
        return jnp.where(
            alpha <= self.knee, self.rate * mixed + (1 - self.rate) * alpha, alpha + 1 - 2 * self.c
        )

    def _level(self, power: Array) -> Array:
        bridge = power - (1 - 2 * self.c)
        curved = bridge < self.knee
        return jnp.where(curved, invert_power(self, power, curved), bridge)


class Subsampled(Mirrored):
    def __init__(self, f: Tradeoff, rate: Real) -> None:
        self.f, self.rate = f, rate

    def __repr__(self) -> str:
        return f"subsample({self.f!r}, {self.rate!r})"

    @property
    def _precise(self) -> bool:
        return self.f._precise

    def _valid(self) -> Array:
        return PROBABILITY.contains(self.rate) & is_guarantee(self.f, self.rate, ("nontrivial",))

    def _prepared(self, like: Array) -> Tradeoff:
        return Subsampled(self.f._prepared(like), self.rate)

    def _lower_half(self, like: Array) -> Any:
        return _Amplified(self.f, self.rate, like)

    def _through(
        self, profile: Callable[[Array], Any], epsilon: Array
    ) -> tuple[Array, Array, Array]:
        """Read ``f``'s profile where each direction needs it. Also return the weight of "add"."""
        rate = jnp.where(self.rate > 0, self.rate, 0.5)
        endless = jnp.isinf(epsilon)
        finite = jnp.where(endless, 0.0, epsilon)
        # exp(removing) = 1 + (exp(epsilon) - 1) / rate, in a form that cannot overflow.
        removing = finite + jnp.log1p(-jnp.expm1(-finite) * (1 - rate) / rate)
        lost = jnp.expm1(special.at_most(epsilon, 300.0)) * (1 - rate) / rate
        adding = finite - jnp.log1p(-jnp.where(lost < 1, lost, 0.0))
        removing, adding = (jnp.where(endless, jnp.inf, x) for x in (removing, adding))
        return profile(removing)[0], profile(adding)[1], self.rate * special.at_least(1 - lost, 0.0)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        remove, add, weight = self._through(self.f._profile, epsilon)
        return self.rate * remove, weight * add

    def _log_profile(self, epsilon: Array) -> tuple[Array, Array]:
        remove, add, weight = self._through(self.f._log_profile, epsilon)
        return special.safe_log(self.rate) + remove, special.safe_log(weight) + add

    def _epsilon_at(self, delta: Array) -> Array:
        # For a symmetric f, removing a record is the worse direction.
        free = delta >= self.rate
        # The nudge keeps rounding from putting this below f's own delta.
        own = delta / jnp.where(free, 1.0, self.rate) * (1 + 2 * special.eps(delta))
        inner = self.f._epsilon_at(jnp.where(free, 1.0, special.at_most(own, 1.0)))
        moderate = special.at_most(inner, 700.0)
        return jnp.log1p(self.rate * jnp.expm1(moderate)) + (inner - moderate)
