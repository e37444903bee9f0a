"""The Gil-Pelaez integral for two groups of one size and one rate, folded onto half a period.

The counts' factor is then real and has period 2 pi. It is evaluated once, and the noise's bumps at
the multiples of 2 pi enter through a matrix product.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import i0e

from jaxcnd._numerics import special
from jaxcnd._numerics.special import sin_turns
from jaxcnd.stats._contour import Estimate, Groups, radius

_NODES, _BUMPS, _MOST_BUMPS, _MOST_NODES = 32, 32, 1 << 12, 1 << 20


def balanced_tails(groups: Groups, t: Array) -> Estimate:
    """Return ``P(T > t)`` to a fixed absolute error. Frequencies here are in turns per count."""
    tolerance = special.by_precision(t, 1e-5, 5e-8)
    n, spread = groups.size[0], 4 * groups.rate[0] * (1 - groups.rate[0])
    reach = n * radius(groups, tolerance / 8)
    inside = jnp.abs(n * t) < reach
    x = jnp.where(inside, n * t, 0.0)
    half_period = jnp.ceil((reach + jnp.abs(x).max()) / 2)
    variance, corner = n * spread.min() / 2, groups.noise.peak / jnp.pi

    # The integrand is at most (corner / frequency)^2 / (pi frequency) times the counts' factor.
    def left_out(bumps: Array) -> Array:
        return i0e(variance) * corner**2 / jnp.pi * (0.5 + 1 / (bumps - 0.5)) / (bumps - 0.5) ** 2

    negligible = -jnp.log(tolerance) + 5
    window = jnp.arcsin(jnp.sqrt(jnp.minimum(negligible / (2 * variance), 1))) / jnp.pi
    nodes = jnp.minimum(jnp.ceil(2 * half_period * window), half_period)
    zero, fraction = jnp.zeros_like(reach), x - jnp.round(x)
    log_mgf = groups.noise.log_mgf(zero)

    def add_bumps(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take in the next bumps on both sides of zero."""
        done, total = state
        bumps = done + jnp.arange(_BUMPS, dtype=t.dtype)
        even, odd = (
            sin_turns(fraction[:, None] * bumps + quarter, rough=True) for quarter in (0.25, 0.0)
        )

        def add_nodes(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = state
            k = start + 0.5 + jnp.arange(_NODES, dtype=t.dtype)
            base = k / (2 * half_period)
            frequency = jnp.stack([bumps, -bumps])[..., None] + base
            cf = groups.noise.tilted_cf(zero, log_mgf, 2 * jnp.pi * frequency.ravel()).real
            weights = cf.reshape(frequency.shape) ** 2 / (2 * jnp.pi * half_period * frequency)
            right, left = jnp.where(k < nodes, weights, 0.0) / jnp.where(bumps == 0, 2, 1)[:, None]
            cosines = jnp.matmul(even, right + left, precision="highest")
            sines = jnp.matmul(odd, right - left, precision="highest")
            fall = sin_turns(base / 2) ** 2
            counts, phase = jnp.exp(n * jnp.log1p(-spread[:, None] * fall)), x[:, None] * base
            return start + _NODES, total + counts * (
                sin_turns(phase, rough=True) * cosines + sin_turns(phase + 0.25, rough=True) * sines
            )

        total = lax.while_loop(
            lambda s: s[0] < jnp.minimum(nodes, _MOST_NODES), add_nodes, (zero, total)
        )[1]
        return done + _BUMPS, total

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] == 0) | ((left_out(state[0]) > tolerance) & (state[0] < _MOST_BUMPS))

    done, total = lax.while_loop(
        unfinished, add_bumps, (jnp.zeros_like(reach), jnp.zeros((t.size, _NODES), t.dtype))
    )
    error = (
        left_out(done)
        + tolerance / 2
        + 16 * special.eps(t)
        + jnp.where(nodes <= _MOST_NODES, 0.0, 1.0)
    )
    return Estimate(jnp.where(inside, 0.5 - total.sum(axis=1), t < 0), jnp.full_like(t, error))
