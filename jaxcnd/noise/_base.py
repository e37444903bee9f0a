"""The methods that every noise has, built from its lower tail by symmetry."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcnd._checks import PROBABILITY, Real, instance, real
from jaxcnd._jax import entry, precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, Shape
from jaxcnd._math import bits, special
from jaxcnd.noise._sampling import require_room_for, sampled
from jaxcnd.noise._tails import _moments
from jaxcnd.noise._tails._base import Tail, reflect
from jaxcnd.tradeoffs import Tradeoff

_NEEDED = "cdf", "quantile", "logpdf"
_MIRRORED_AT, _MOST_ASYMMETRY = (0.0, 0.3, 2.1, 17.0), 1e-5
"""A user's noise is checked for symmetry at these points, to well above float32's rounding."""


class VectorSampler(NamedTuple):
    """Draws one vector a piece at a time, each as ``radius * draw(key, shape, dtype)``."""

    radius: Array | float
    draw: Callable[[Array, Shape, Any], Array]
    width: Callable[[Any], Array]
    """The width of one coordinate's noise, given its dtype."""


class Noise(Node):
    """The base class of canonical noise distributions (CNDs), for annotations and ``isinstance``.

    A CND for a guarantee ``f`` is symmetric about zero. Adding a draw ``N`` to a number that one
    record moves by at most 1 is f-DP, and no stronger guarantee holds. A noise is an immutable
    pytree, and arrays of parameters make a batch of distributions.

    To test counts that carry other continuous noise, subclass this and define ``cdf``, ``quantile``
    and ``logpdf`` in ``jax.numpy``. Noise that is not symmetric about zero gives NaN.

    Attributes:
        tradeoff: The guarantee ``f`` of one use. Compose it for several.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.1.
    """

    tradeoff: Tradeoff
    _norms: ClassVar[tuple[str, ...]] = ()
    _is_joint: ClassVar[bool] = False
    """_vectors.py explains these two, and ``_vector_sampler``."""

    def cdf(self, x: Real) -> Array:
        """Return ``P(N <= x)``.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.GaussianNoise(sigma=2).cdf(2.0):.4f}")
            0.8413
        """
        return self._at(_cdf, real("x", x))

    def sf(self, x: Real) -> Array:
        """Return ``P(N > x)``, without the cancellation of ``1 - cdf(x)``.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.GaussianNoise(sigma=2).sf(20.0):.3g}")
            7.62e-24
        """
        return self._at(_sf, real("x", x))

    def logcdf(self, x: Real) -> Array:
        """Return the log of ``cdf``, also where that underflows.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.LaplaceNoise(scale=1).logcdf(-1000.0):.2f}")
            -1000.69
        """
        return self._at(_logcdf, real("x", x))

    def logsf(self, x: Real) -> Array:
        """Return the log of ``sf``, also where that underflows.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.LaplaceNoise(scale=1).logsf(1000.0):.2f}")
            -1000.69
        """
        return self._at(_logsf, real("x", x))

    def pdf(self, x: Real) -> Array:
        """Return the density. At a jump it takes the value on the side nearer zero.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.GaussianNoise(sigma=2).pdf(0.0):.4f}")
            0.1995
        """
        return self._at(_pdf, real("x", x))

    def logpdf(self, x: Real) -> Array:
        """Return the log of the density.

        Args:
            x: A point, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.GaussianNoise(sigma=2).logpdf(0.0):.4f}")
            -1.6121
        """
        return self._at(_logpdf, real("x", x))

    def quantile(self, u: Real) -> Array:
        """Return the ``x`` with ``cdf(x) = u``.

        Args:
            u: A probability, or an array of them. 0 and 1 give the ends of the support.

        Examples:
            >>> print(f"{jaxcnd.GaussianNoise(sigma=2).quantile(0.975):.2f}")
            3.92
        """
        return self._at(_quantile, PROBABILITY.check("u", u, nan_ok=True))

    def cf(self, t: Real) -> Array:
        """Return the characteristic function ``E exp(itN)``, which symmetry makes real.

        Args:
            t: A frequency, or an array that broadcasts with the noise's parameters.

        Examples:
            >>> print(f"{jaxcnd.LaplaceNoise(scale=1).cf(2.0):.2f}")
            0.20
        """
        return self._at(_moments.cf, real("t", t))

    def variance(self) -> Array:
        """Return the variance. The mean is zero.

        Examples:
            >>> print(jaxcnd.LaplaceNoise(scale=2).variance())
            8.0
        """
        return self._at(_moments.variance, 0.0)

    def support(self) -> tuple[Array, Array]:
        """Return the lowest and highest possible values, which may be infinite.

        Examples:
            >>> print(*jaxcnd.GaussianNoise(sigma=2).support())
            -inf inf
        """
        low = self.quantile(0.0)
        return low, -low

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int] = (),
        dtype: DTypeLike | None = None,
        *,
        out_sharding: jax.sharding.Sharding | None = None,
    ) -> Array:
        """Draw independent values, differentiably in the noise's parameters.

        JAX keys and floating-point noise suit simulation and training. To publish a value, use
        ``jaxcnd.release``.

        Args:
            key: A JAX key, which this call uses up.
            shape: The whole output shape, to which the parameters must broadcast. The default gives
                one draw for each member of a batch.
            dtype: A floating-point type, by default JAX's.
            out_sharding: How to lay the result out. Each device then draws only its own part, and
                the values stay the same.

        Examples:
            >>> draws = jaxcnd.LaplaceNoise(scale=1).sample(jax.random.key(0), 1000)
            >>> print(draws.shape, f"{abs(jax.device_get(draws)).mean():.1f}")
            (1000,) 1.0
        """
        draws = sampled(draw, self._without_checks(), key, shape, dtype, out_sharding)
        return self._check_limit(draws, 0.0)

    def _tail(self, like: Array) -> Tail:
        """Build the lower tail, from leaves that have the precision of ``like``."""
        return _UsersTail(self, like)

    def _vector_sampler(self, key: Array, size: int, dtype: Any) -> VectorSampler:
        return VectorSampler(1.0, functools.partial(draw, self), functools.partial(width_of, self))

    def _without_checks(self) -> Noise:
        """Return the same noise, without the checks that it passed as it was built."""
        return self

    def _check_limit(self, result: Array, argument: ArrayLike) -> Array:
        """Raise if a concrete result is NaN because a limit was reached."""
        return result

    def _at(self, method: Callable[[Tail, Array], Array], x: ArrayLike) -> Array:
        noise, wanted = self._without_checks(), entry.precision_of(x)
        result = entry.run(_evaluate, noise, x, precision=wanted, light=True, method=method)
        return self._check_limit(result, x)


class _UsersTail(Tail):
    """A user's subclass reaches the internal interface through its public methods."""

    noise: Noise
    ok: Array

    def __init__(self, noise: Noise, like: Array) -> None:
        kind = type(noise)
        if lacking := [x for x in _NEEDED if getattr(kind, x) is getattr(Noise, x)]:
            raise NotImplementedError(
                f"{kind.__name__} must define {', '.join(lacking)}, as a subclass of Noise. For "
                "whole noise, use DiscreteGaussian, DiscreteLaplace, DiscreteCND or sum_of."
            )
        self.noise, zero = noise, jnp.zeros((), like.dtype)
        gaps = [abs(self.mass(zero + x) + self.mass(zero - x) - 1) for x in _MIRRORED_AT]
        self.ok = functools.reduce(jnp.maximum, gaps) < _MOST_ASYMMETRY

    def valid(self) -> Array:
        return self.ok

    def mass(self, x: Array) -> Array:
        return jnp.asarray(self.noise.cdf(x), x.dtype)

    def log_mass(self, x: Array) -> Array:
        return special.safe_log(self.mass(x))

    def log_density(self, x: Array) -> Array:
        return jnp.asarray(self.noise.logpdf(x), x.dtype)

    def quantile(self, u: Array) -> Array:
        return jnp.asarray(self.noise.quantile(u), u.dtype)

    def variance(self) -> Array:
        raise NotImplementedError(f"{type(self.noise).__name__} must define variance for this.")

    def cf(self, t: Array) -> Array:
        return _moments.histogram_cf(self, t)


def require_noise(noise: Any) -> None:
    if reason := getattr(noise, "_why_not_scalar", None):
        raise TypeError(f"noise must be a Noise for one number. {reason}")
    if hasattr(noise, "pmf"):
        raise TypeError(f"noise must be a continuous Noise here, got {type(noise).__name__}.")
    instance("noise", noise, Noise, "Tulap(1.0) or CND(f)")


def width_of(noise: Noise, dtype: Any) -> Array:
    """Return one over the density at zero, for traced noise."""
    zero = jnp.zeros(noise._shape, np.float64 if dtype == np.float64 else np.float32)
    tail = precision.cast(lax.stop_gradient(noise), zero.dtype)._tail(zero)
    return 1 / tail.peak(zero)


def _evaluate(noise: Noise, x: Array, method: Callable[[Tail, Array], Array]) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, noise._shape))
    tail = noise._tail(x)
    return poison(method(tail, x), tail.valid() & ~jnp.isnan(x))


def _cdf(tail: Tail, x: Array) -> Array:
    return tail.cdf(x)


def _sf(tail: Tail, x: Array) -> Array:
    return tail.cdf(-x)


def _logcdf(tail: Tail, x: Array) -> Array:
    log_mass = jnp.where(jnp.isinf(x), -jnp.inf, tail.log_mass(reflect(x)))
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(log_mass)), log_mass)


def _logsf(tail: Tail, x: Array) -> Array:
    return _logcdf(tail, -x)


def _logpdf(tail: Tail, x: Array) -> Array:
    return jnp.where(jnp.isinf(x), -jnp.inf, tail.log_density(reflect(x)))


def _pdf(tail: Tail, x: Array) -> Array:
    return jnp.exp(_logpdf(tail, x))


def _quantile(tail: Tail, u: Array) -> Array:
    ok = PROBABILITY.contains(u)
    x = tail.quantile(jnp.where(ok, jnp.where(u > 0.5, 1 - u, u), 0.5))
    return poison(jnp.where(u > 0.5, -x, x), ok)


def draw(noise: Noise, key: Array, shape: Shape, dtype: Any) -> Array:
    """The traced body of ``Noise.sample``."""
    shape = shape or noise._shape
    require_room_for(noise, shape)
    if noise._shape or not bits.is_slow_on_cpu(key, shape):
        return _draw(noise, key, shape, dtype)
    return bits.in_even_rows(functools.partial(_draw, noise, dtype=dtype), key, shape)


def _draw(noise: Noise, key: Array, shape: Shape, dtype: Any) -> Array:
    like = jnp.zeros((), np.float64 if dtype == np.float64 else np.float32)
    tail = precision.cast(noise, like.dtype)._tail(like)
    signed_mass = bits.stored_signed_mass if tail.has_lookups else bits.signed_mass
    positive, mass = signed_mass(key, shape, dtype)
    x = tail.draw(mass)
    return poison(jnp.where(positive, -x, x), tail.valid()).astype(dtype)
