"""Canonical noise rounded to whole numbers."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._numerics import (
    POSITIVE,
    Node,
    Real,
    call_widened,
    is_narrow,
    jit,
    poison,
    promote,
    real,
)
from jaxcnd.noise._canonical import CND
from jaxcnd.tradeoffs import Tradeoff


class DiscreteCND(Node):
    """The distribution of ``round(sensitivity * N)``, with ``N`` from ``CND(f)``.

    Guarantee:
        Adding it to a whole-number statistic with this sensitivity is f-DP. Adding it to any
        other statistic is not private: the fractional part shows through.

    >>> print(f"{jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).pmf(0):.4f}")
    0.4621
    """

    def __init__(self, f: Tradeoff, sensitivity: Real = 1) -> None:
        self._noise = CND(f)
        self.sensitivity = POSITIVE.check("sensitivity", sensitivity)

    def __repr__(self) -> str:
        return f"DiscreteCND({self.tradeoff!r}, sensitivity={self.sensitivity!r})"

    @property
    def tradeoff(self) -> Tradeoff:
        return self._noise.tradeoff

    def pmf(self, k: Real) -> Array:
        """Return the chance of ``k``, which is zero unless ``k`` is whole."""
        return self._at(_pmf, real("k", k))

    def cdf(self, k: Real) -> Array:
        """Return the chance of at most ``k``."""
        return self._at(_cdf, real("k", k))

    def sf(self, k: Real) -> Array:
        """Return the chance of more than ``k``, accurately however small it is."""
        return self._at(_sf, real("k", k))

    def _at(self, method: Callable[["DiscreteCND", Array], Array], k: Array) -> Array:
        return self._noise._checked(call_widened(method, self, k, unless=is_narrow(k)), k)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Draw whole numbers. As in ``jax.random.binomial``, their type is floating point."""
        draws = self._noise.sample(key, self._shape if shape == () else shape, dtype)
        return _round(draws, self.sensitivity)


@jit
def _cdf(discrete: DiscreteCND, k: Array) -> Array:
    discrete, k = promote(discrete, k)
    cdf = discrete._noise.cdf((jnp.floor(k) + 0.5) / discrete.sensitivity)
    return poison(cdf, POSITIVE.contains(discrete.sensitivity))


@jit
def _sf(discrete: DiscreteCND, k: Array) -> Array:
    return _cdf(discrete, -jnp.floor(k) - 1)


@jit
def _pmf(discrete: DiscreteCND, k: Array) -> Array:
    # The lower tail keeps its relative accuracy.
    lower = -jnp.abs(k)
    return (_cdf(discrete, lower) - _cdf(discrete, lower - 1)) * (k == jnp.floor(k))


@jit
def _round(draws: Array, sensitivity: Array) -> Array:
    rounded = jnp.round(sensitivity * draws)
    # A negative zero would show which side of zero the noise fell on.
    rounded = jnp.where(rounded == 0, 0.0, rounded)
    return poison(rounded, POSITIVE.contains(sensitivity)).astype(draws.dtype)
