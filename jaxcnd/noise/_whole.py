"""The methods that all noise on the whole numbers has, built from noise that rounds to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcnd._checks import POSITIVE, PROBABILITY, Real, real
from jaxcnd._jax import derivatives, entry, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, Shape
from jaxcnd._math import special
from jaxcnd.noise._base import draw, width_of
from jaxcnd.noise._rounded import Rounded
from jaxcnd.noise._sampling import is_too_coarse, refuse_coarse, require_room_for, sampled
from jaxcnd.noise._tails._base import Tail

_WIDTHS = 2
"""Nearly all draws lie within this many of the noise's widths, and none beyond twelve times it."""
_CDF_ROUNDING = 4
"""The units of rounding in a tail mass, for each e-fold that it has fallen."""
_VARIANCE_TERMS, _VARIANCE_DEPTH = 4096, 1e-16
"""A variance sums the tail down to this mass. Wider noise is summed in strides."""


class WholeNoise(Node):
    """Symmetric noise on the whole numbers. A subclass defines ``_rounded``."""

    _norms: ClassVar[tuple[str, ...]] = ()
    _is_joint: ClassVar[bool] = False
    """_vectors.py explains these two."""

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

    def quantile(self, u: Real) -> Array:
        """Return the least whole ``k`` with ``cdf(k) >= u``, as a float. It has no derivative.

        Args:
            u: A probability, or an array of them. 0 and 1 give the ends of the support.

        Examples:
            >>> print(jaxcnd.DiscreteCND(jaxcnd.ApproxDP(0.5)).quantile(0.975))
            6.0
        """
        return self._at(_quantile, PROBABILITY.check("u", u, nan_ok=True))

    def variance(self) -> Array:
        """Return the variance. The mean is zero.

        Examples:
            >>> print(f"{jaxcnd.DiscreteGaussian(0.5).variance():.4f}")
            0.2150
        """
        return self._at(_variance, 0.0)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
    ) -> Array:
        """Draw whole numbers. As in ``jax.random.binomial``, their type is floating point.

        Noise so wide that the type's rounding exceeds a sixteenth is refused, or under a trace
        gives NaN. In float32 that is from a standard deviation of about 170,000. The draws have no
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
        rounded = self._rounded()
        unchecked = pytrees.replace(rounded, noise=rounded.noise._without_checks())
        whole, too_wide = sampled(_draw, unchecked, key, shape, dtype, None)
        problem = f"This noise is too wide for {whole.dtype}, which would skip whole numbers."
        refuse_coarse(too_wide, problem, whole.dtype)
        return rounded.noise._check_limit(whole, 0.0)

    def _rounded(self) -> Rounded:
        raise NotImplementedError

    def _for_inference(self) -> Rounded:
        """Return the same noise, in the form whose cdf is quickest."""
        return self._rounded()

    def _times(self, sensitivity: Array) -> WholeNoise:
        """Return the noise that ``release`` adds for a sensitivity other than 1."""
        raise NotImplementedError

    def _at(self, method: Callable[[Rounded, Array], Array], x: Any) -> Array:
        rounded = self._rounded()
        result = entry.run(method, rounded, x, precision=entry.precision_of(x), light=True)
        return rounded.noise._check_limit(result, x)


def _cdf(rounded: Rounded, k: Array) -> Array:
    cdf = rounded.noise.cdf((jnp.floor(k) + 0.5) / rounded.scale)
    return poison(cdf, POSITIVE.contains(rounded.scale))


def _sf(rounded: Rounded, k: Array) -> Array:
    return _cdf(rounded, -jnp.floor(k) - 1)


def _pmf(rounded: Rounded, k: Array) -> Array:
    # The lower tail keeps its relative accuracy.
    lower = -jnp.abs(jnp.floor(k))
    flat = rounded.noise.pdf(lower / rounded.scale) / rounded.scale
    if rounded.is_flat:
        return poison(jnp.where(k == jnp.floor(k), flat, 0.0), ~jnp.isnan(flat))
    through = _cdf(rounded, lower)
    difference = through - _cdf(rounded, lower - 1)
    # For wide noise that cancels. The density is then the better value, and within its rounding.
    rounding = _CDF_ROUNDING * special.eps(k) * through * (1 - jnp.log(through))
    chance = jnp.where(jnp.abs(flat - difference) <= rounding, flat, difference)
    # At sensitivity 1 the cell's edges lie on the density's jumps, so its slope would miss them.
    with_slope_of_difference = difference + lax.stop_gradient(chance - difference)
    chance = jnp.where(rounded.scale > 1, chance, with_slope_of_difference)
    return poison(jnp.where(k == jnp.floor(k), chance, 0.0), ~jnp.isnan(difference))


def _quantile(rounded: Rounded, u: Array) -> Array:
    rounded, u = derivatives.not_differentiable((rounded, u), "A whole quantile", "any argument")
    x = poison(rounded.scale * rounded.noise.quantile(u), POSITIVE.contains(rounded.scale))
    k = jnp.where(u > 0, jnp.ceil(x - 0.5), jnp.floor(x + 0.5))
    # A ``u`` that is a value of the cdf must give its own ``k``, however either was rounded.
    lesser = special.at_least(jnp.minimum(u, 1 - u), special.tiny(u))
    slack = special.eps(u) * (u / 4 + _CDF_ROUNDING * lesser * (1 - jnp.log(lesser)))
    before, at = _cdf(rounded, k - 1), _cdf(rounded, k)
    least, is_inner = u - jnp.minimum(slack, (at - before) / 4), (u > 0) & (u < 1)
    return _without_negative_zero(
        k - (is_inner & (before >= least)) + (is_inner & (at < u - slack))
    )


def _variance(rounded: Rounded, like: Array) -> Array:
    return pytrees.map_members(_one_variance, rounded._tail(like), like)


def _one_variance(tail: Tail, like: Array) -> Array:
    """Integrate ``4 x cdf(-x)`` by the midpoint rule, which at a stride of 1 is the exact sum."""
    reach = -lax.stop_gradient(tail).quantile(like + _VARIANCE_DEPTH)
    stride = 1 + 2 * jnp.floor(reach / _VARIANCE_TERMS)
    x = stride * (np.arange(_VARIANCE_TERMS) + 0.5).astype(like.dtype)
    # The recursion would take a step for each cell, also where no mass is left.
    tails = jnp.where(x < reach + 2, tail.mass(-jnp.where(x < reach + 2, x, 0.5)), 0.0)
    total = 4 * stride * jnp.sum(x * tails) - (stride**2 - 1) / 12
    return poison(total, tail.valid() & ~jnp.isnan(reach))


def _draw(rounded: Rounded, key: Array, shape: Shape, dtype: Any) -> tuple[Array, Array]:
    noise, scale, shape = rounded.noise, rounded.scale, shape or rounded._shape
    require_room_for(rounded, shape)
    draws = draw(noise, key, shape, dtype)
    too_wide = is_too_coarse(draws, _WIDTHS * scale * width_of(noise, dtype), 1.0)
    x = derivatives.not_differentiable(
        scale * draws, "A whole draw, unlike its pmf,", "a parameter"
    )
    whole = poison(_without_negative_zero(jnp.round(x)), POSITIVE.contains(scale) & ~too_wide)
    return whole.astype(dtype), too_wide.any()


def _without_negative_zero(k: Array) -> Array:
    """A negative zero would show which side of zero the noise fell on."""
    return jnp.where(k == 0, 0.0, k)
