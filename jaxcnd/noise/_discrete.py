"""Canonical noise rounded to whole numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcnd._checks import POSITIVE, Real, real
from jaxcnd._jax import derivatives, entry, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, Shape
from jaxcnd._math import special
from jaxcnd.noise._base import draw, width_of
from jaxcnd.noise._canonical import CND
from jaxcnd.noise._sampling import is_too_coarse, refuse_coarse, require_room_for, sampled
from jaxcnd.tradeoffs import Tradeoff

_WIDTHS = 2
"""Nearly all draws lie within this many of the noise's widths, and none beyond twelve times it."""
_CDF_ROUNDING = 4
"""The units of rounding in a tail mass, for each e-fold that it has fallen."""


class DiscreteCND(Node):
    """Whole-number noise: ``round(sensitivity * N)``, for ``N`` from ``CND(f)``.

    It is not a ``Noise``, and ``privatize`` does not take it. Add its draws yourself, or publish
    with ``release(value, f, sensitivity, whole=True)``.

    Args:
        f: A guarantee, as for ``CND``.
        sensitivity: The most that one record can move the statistic.

    Guarantee:
        Adding a draw to a whole-number statistic with this sensitivity is f-DP. Adding it to any
        other statistic is not private: the fractional part shows through.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Theorem 3.9 and Lemma 4.4, since rounding
        is post-processing. Example 3.2 shows the leak from a fractional part.

    Examples:
        >>> jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0))
        DiscreteCND(ApproxDP(epsilon=1.0, delta=0.0), sensitivity=1.0)
    """

    _noise: CND
    sensitivity: Array

    def __init__(self, f: Tradeoff, sensitivity: Real = 1) -> None:
        self._noise = CND(f)
        self.sensitivity = POSITIVE.check("sensitivity", sensitivity)

    def __repr__(self) -> str:
        return f"DiscreteCND({self.tradeoff!r}, sensitivity={self.sensitivity!r})"

    @property
    def tradeoff(self) -> Tradeoff:
        """The guarantee ``f`` of one use."""
        return self._noise.tradeoff

    def pmf(self, k: Real) -> Array:
        """Return the chance of ``k``, which is zero unless ``k`` is whole.

        Args:
            k: A number, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).pmf(0):.4f}")
            0.4621
        """
        return self._at(_pmf, real("k", k))

    def cdf(self, k: Real) -> Array:
        """Return the chance of at most ``k``.

        Args:
            k: A number, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).cdf(0):.4f}")
            0.7311
        """
        return self._at(_cdf, real("k", k))

    def sf(self, k: Real) -> Array:
        """Return the chance of more than ``k``, without the cancellation of ``1 - cdf(k)``.

        Args:
            k: A number, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).sf(0):.4f}")
            0.2689
        """
        return self._at(_sf, real("k", k))

    def _at(self, method: Callable[[DiscreteCND, Array], Array], k: Array) -> Array:
        result = entry.run(method, self, k, precision=entry.precision_of(k))
        return self._noise._check_limit(result, k)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Draw whole numbers. As in ``jax.random.binomial``, their type is floating point.

        Noise so wide that the type's rounding exceeds a sixteenth is refused, or under a trace
        gives NaN. In float32 that is from ``sensitivity = 121,000`` at epsilon 1. The draws have no
        derivative, and asking for one is an error.

        Args:
            key: A JAX key, which this call uses up.
            shape: The whole output shape, to which the parameters must broadcast. The default gives
                one draw for each member of a batch.
            dtype: A floating-point type, by default JAX's.

        Examples:
            >>> print(jaxcnd.DiscreteCND(jaxcnd.ApproxDP(1.0)).sample(jax.random.key(0), 4))
            [ 0.  0. -1.  1.]
        """
        unchecked = pytrees.replace(self, _noise=self._noise._without_checks())
        whole, too_wide = sampled(_draw, unchecked, key, shape, dtype, None)
        problem = f"This noise is too wide for {whole.dtype}, which would skip whole numbers."
        refuse_coarse(too_wide, problem, whole.dtype)
        return self._noise._check_limit(whole, 0.0)


def _cdf(discrete: DiscreteCND, k: Array) -> Array:
    cdf = discrete._noise.cdf((jnp.floor(k) + 0.5) / discrete.sensitivity)
    return poison(cdf, POSITIVE.contains(discrete.sensitivity))


def _sf(discrete: DiscreteCND, k: Array) -> Array:
    return _cdf(discrete, -jnp.floor(k) - 1)


def _pmf(discrete: DiscreteCND, k: Array) -> Array:
    # The lower tail keeps its relative accuracy.
    lower = -jnp.abs(jnp.floor(k))
    through = _cdf(discrete, lower)
    difference = through - _cdf(discrete, lower - 1)
    # For wide noise that cancels. The density is then the better value, and within its rounding.
    flat = discrete._noise.pdf(lower / discrete.sensitivity) / discrete.sensitivity
    rounding = _CDF_ROUNDING * special.eps(k) * through * (1 - jnp.log(through))
    chance = jnp.where(jnp.abs(flat - difference) <= rounding, flat, difference)
    # At sensitivity 1 the cell's edges lie on the density's jumps, so its slope would miss them.
    with_slope_of_difference = difference + lax.stop_gradient(chance - difference)
    chance = jnp.where(discrete.sensitivity > 1, chance, with_slope_of_difference)
    return poison(jnp.where(k == jnp.floor(k), chance, 0.0), ~jnp.isnan(difference))


def _draw(discrete: DiscreteCND, key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    noise, sensitivity, shape = discrete._noise, discrete.sensitivity, shape or discrete._shape
    require_room_for(discrete, shape)
    draws = draw(noise, key, shape, dtype)
    too_wide = is_too_coarse(draws, _WIDTHS * sensitivity * width_of(noise, dtype), 1.0)
    whole = poison(_nearest_whole(sensitivity * draws), POSITIVE.contains(sensitivity) & ~too_wide)
    return whole.astype(dtype), too_wide.any()


def _nearest_whole(x: Array) -> Array:
    x = derivatives.not_differentiable(x, "A whole draw, unlike its pmf,", "a parameter")
    rounded = jnp.round(x)
    # A negative zero would show which side of zero the noise fell on.
    return jnp.where(rounded == 0, 0.0, rounded)
