"""Noise for a vector whose coordinates one record can all move at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcnd._checks import Real, real
from jaxcnd._jax import entry
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, Shape
from jaxcnd._math import bits, gamma
from jaxcnd.noise._base import VectorSampler
from jaxcnd.noise._sampling import require_room_for, sampled
from jaxcnd.noise._smooth import ABOVE_ZERO
from jaxcnd.tradeoffs import LaplaceDP


class LinfNoise(Node):
    """Noise for a whole vector, with density proportional to ``exp(-epsilon max|x_i|)``.

    In ``d`` dimensions a draw is a Gamma(d + 1, rate epsilon) radius times a uniform point of the
    cube [-1, 1]^d, and each coordinate has variance ``(d + 1)(d + 2) / (3 epsilon^2)``. The
    coordinates are dependent, so it is not a ``Noise``. Add its draws yourself, or use it in
    ``training`` with ``norm="linf"``.

    Args:
        epsilon: The guarantee's parameter, above 0.

    Guarantee:
        Adding one draw to a vector is ``LaplaceDP(epsilon)``, and so epsilon-DP, if one record
        moves no coordinate by more than 1. The bound is tight when it moves them all by 1.

    References:
        Awan and Dong, arXiv 2206.04572.

    Examples:
        >>> jaxcnd.LinfNoise(1.0).tradeoff
        LaplaceDP(epsilon=1.0)
    """

    tradeoff: LaplaceDP
    _norms = ("linf",)
    _is_joint = True
    _why_not_scalar = (
        "LinfNoise is for a whole vector, whose coordinates it ties together. Add its sample "
        'yourself, or use it in training with norm="linf". For one number it is LaplaceNoise.'
    )

    def __init__(self, epsilon: Real) -> None:
        self.tradeoff = LaplaceDP(ABOVE_ZERO.check("epsilon", epsilon))

    @property
    def epsilon(self) -> Array:
        """The guarantee's parameter."""
        return self.tradeoff.epsilon

    def __repr__(self) -> str:
        return f"LinfNoise(epsilon={self.epsilon!r})"

    def sample(
        self,
        key: Array,
        shape: int | Sequence[int],
        dtype: DTypeLike | None = None,
        *,
        out_sharding: jax.sharding.Sharding | None = None,
    ) -> Array:
        """Draw independent vectors.

        Args:
            key: A JAX key, which this call uses up.
            shape: The whole output shape, whose last axis is the vector. A batch of epsilons must
                broadcast to the other axes.
            dtype: A floating-point type, by default JAX's.
            out_sharding: How to lay the result out. Each device then draws only its own part, and
                the values stay the same.

        Examples:
            >>> jaxcnd.LinfNoise(1.0).sample(jax.random.key(0), (5, 3)).shape  # five vectors
            (5, 3)
        """
        return sampled(_draw, self, key, shape, dtype, out_sharding)

    def logpdf(self, x: Real) -> Array:
        """Return the log of the density at each vector.

        Args:
            x: An array whose last axis is the vector.

        Examples:
            >>> print(f"{jaxcnd.LinfNoise(2.0).logpdf([0.5, -1.0]):.4f}")
            -2.6931
        """
        x = real("x", x)
        _require_vector("x", np.shape(x))
        return entry.run(_logpdf, self.epsilon, x, precision=entry.precision_of(x))

    def _vector_sampler(self, key: Array, size: int, dtype: Any) -> VectorSampler:
        radius = _radius(self, key, size, (), dtype)
        return VectorSampler(radius, _in_cube, lambda _: 2 * size / self.epsilon)


def _radius(noise: LinfNoise, key: Array, size: int, shape: Shape, dtype: Any) -> Array:
    """Draw the half-widths of cubes in ``size`` dimensions."""
    epsilon = jnp.asarray(noise.epsilon, dtype)
    return poison(gamma.whole_gamma(key, size + 1, shape, dtype) / epsilon, epsilon > 0)


def _in_cube(key: Array, shape: Shape, dtype: Any) -> Array:
    positive, mass = bits.signed_mass(key, shape, dtype)
    return jnp.where(positive, 2 * mass, -2 * mass)


def _require_vector(name: str, shape: Shape) -> None:
    if not shape or jax.export.is_symbolic_dim(shape[-1]):
        raise ValueError(
            f"{name} must have a last axis of a known length, which is the vector, got {shape}."
        )


def _draw(noise: LinfNoise, key: Array, shape: Shape, dtype: Any) -> Array:
    _require_vector("shape", shape)
    require_room_for(noise, shape[:-1])
    radius_key, cube_key = jax.random.split(key)
    wide = np.float64 if dtype == np.float64 else np.float32
    radius = _radius(noise, radius_key, shape[-1], shape[:-1], wide)
    return (radius[..., None] * _in_cube(cube_key, shape, wide)).astype(dtype)


def _logpdf(epsilon: Array, x: Array) -> Array:
    size, norm = x.shape[-1], jnp.abs(x).max(axis=-1, initial=0.0)
    peak = size * jnp.log(epsilon / 2) - math.lgamma(size + 1)
    # An infinite epsilon is no noise at all. XLA's maximum may pass over a NaN.
    no_noise = jnp.where(norm > 0, -jnp.inf, jnp.inf)
    log_density = jnp.where(jnp.isinf(epsilon), no_noise, peak - epsilon * norm)
    return poison(log_density, (epsilon > 0) & ~jnp.isnan(x).any(axis=-1))
