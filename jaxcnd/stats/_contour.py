"""Tail probabilities of a difference of noisy proportions, by inverting its transform.

With ``M`` the mgf of the centred difference ``T``, and nodes ``s = tilt + i (k + 1/2) h``,

    P(T > t) = (h / pi) * sum of Re(M(s) exp(-s t) / s) + 1 / (1 + exp(2 pi tilt / h)),

up to aliasing from ``t +- 2 pi / h``. At zero tilt this is the Gil-Pelaez formula. Chernoff bounds
choose ``h``, and a bound on the integrand says when to stop, so the reported error is a bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e

from jaxcnd._numerics import special
from jaxcnd._numerics.loops import iterate
from jaxcnd.stats._transform import Transform

_BLOCK, _MOST_BLOCKS = 64, 1 << 16


class Groups(NamedTuple):
    """``T`` is the sum over two groups of ``weight * (count - size * rate + noise)``.

    The groups lie on the first axis. ``rate`` has a second axis, over elements that share the rest.
    """

    noise: Transform
    size: Array
    weight: Array
    rate: Array


class Estimate(NamedTuple):
    value: Array
    error: Array


def _binomial_log_mgf(size: Array, rate: Array, x: Array) -> Array:
    small = jnp.abs(x) < 1
    near = jnp.log1p(rate * jnp.expm1(jnp.where(small, x, 0.0)))
    far = jnp.logaddexp(jnp.log1p(-rate), special.safe_log(rate) + x)
    return size * (jnp.where(small, near, far) - rate * x)


def _noise_log_mgf(groups: Groups, tilts: Array) -> Array:
    return groups.noise.log_mgf(jnp.outer(groups.weight, tilts)).sum(axis=0)


def _scale(groups: Groups, variance: Array) -> Array:
    """Return a rough standard deviation of ``T``, given those of the counts squared."""
    return jnp.sqrt(jnp.sum(groups.weight**2 * (variance + 0.2 / groups.noise.peak**2)) + 1e-30)


def _tilt_ladder(scale: Array) -> Array:
    return jnp.asarray(2.0 ** np.arange(-10, 6, 1 / 3), scale.dtype) / scale


def radius(groups: Groups, chance: float) -> Array:
    """Return a distance that no element's ``T`` exceeds, either way, with more than ``chance``."""
    variance = groups.size * jnp.max(groups.rate * (1 - groups.rate), axis=1)
    tilts = _tilt_ladder(_scale(groups, variance))
    x = jnp.abs(jnp.outer(groups.weight, tilts))
    bennett = variance[:, None] * jnp.where(x < 0.1, 0.52 * x * x, special.safe_exp(x) - 1 - x)
    log_mgf = jnp.minimum(bennett, groups.size[:, None] * x * x / 8).sum(axis=0) + _noise_log_mgf(
        groups, tilts
    )
    return jnp.nanmin((log_mgf - np.log(chance)) / tilts)


def shared_tails(groups: Groups, t: Array) -> Estimate:
    """Return ``P(T > t)`` to a fixed absolute error, on one set of nodes for all elements."""
    tolerance = special.by_precision(t, 2e-5, 3.5e-7)
    reach = radius(groups, tolerance / 8)
    period = reach + jnp.minimum(jnp.abs(t).max(), reach)
    inside = jnp.abs(t) < reach
    value, error = _integrate(
        groups, jnp.where(inside, t, 0.0), 0 * reach, period, lambda _: tolerance
    )
    return Estimate(jnp.where(inside, value, t < 0), error + tolerance / 4)


def saddle_tail(groups: Groups, t: Array) -> Estimate:
    """Return ``P(T > t)`` for one ``t >= 0``, to a relative error, through the saddle point."""
    frozen, at = lax.stop_gradient((groups, t))
    rate, size = frozen.rate, frozen.size[:, None]
    scale = _scale(frozen, (size * rate * (1 - rate))[:, 0])

    def log_bound(tilts: Array) -> Array:
        counts = _binomial_log_mgf(size, rate, jnp.outer(frozen.weight, tilts)).sum(axis=0)
        return jnp.nan_to_num(
            counts + _noise_log_mgf(frozen, tilts) - tilts * at, nan=jnp.inf, posinf=jnp.inf
        )

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        logs = state[0] + state[1] * jnp.linspace(-1, 1, 16, dtype=t.dtype)
        bounds = log_bound(jnp.exp(logs) / scale)
        best = jnp.argmin(bounds - logs)
        return logs[best], state[1] / 7.5, bounds[best]

    log_tilt, _, bound = lax.fori_loop(0, 5, zoom, (jnp.full_like(at, 5), jnp.full_like(at, 9), at))
    tilt = jnp.exp(log_tilt) / scale
    log_aliasing = bound - special.by_precision(t, 14.0, 23.0)
    ladder = _tilt_ladder(jnp.minimum(scale, 4 / tilt))
    others = jnp.stack([tilt + ladder, -ladder])
    period = (
        ((log_bound(others.ravel()).reshape(2, -1) - log_aliasing) / jnp.abs(others - tilt))
        .min(axis=1)
        .max()
    )

    absolute, relative = special.by_precision(t, (2e-5, 2e-3), (2e-7, 5e-4))
    vanishes = bound < np.log(special.tiny(t)) + 25

    def tolerance(value: Array) -> Array:
        return jnp.minimum(absolute, relative * jnp.abs(value))

    value, error = _integrate(
        groups, t[None], tilt, jnp.where(vanishes, jnp.nan, period), tolerance
    )
    error = jnp.where(vanishes, jnp.exp(bound), error[0] + 2 * jnp.exp(log_aliasing))
    return Estimate(jnp.where(vanishes, 0.0, value[0]), error)


class _Plan(NamedTuple):
    """Where the integrand is worth evaluating, and how fast it is sure to decay.

    The group with the larger variance has a factor of period ``cycle`` that is negligible further
    than ``window`` from a multiple of it, and whose mean size is at most ``fill``. Each group's
    noise contributes a factor of size at most ``corner / frequency``.
    """

    step: Array
    cycle: Array
    window: Array
    fill: Array
    corners: Array

    def skip_gap(self, k: Array) -> Array:
        nearest = jnp.ceil((k * self.step - self.window) / self.cycle) * self.cycle
        return jnp.maximum(k, jnp.floor((nearest - self.window) / self.step))

    def remainder(self, k: Array) -> Array:
        """Bound the part of the integral from node ``k`` on, relative to the Chernoff bound."""
        frequency = k * self.step
        ratios = self.corners / frequency
        beyond = jnp.minimum(ratios.prod() / 2, ratios.min())
        here = jnp.minimum(ratios, 1).prod() / frequency
        return jnp.minimum(beyond, self.fill * (self.cycle * here + beyond)) / jnp.pi


class _Integrand(NamedTuple):
    """``M(s) exp(-s t) / (pi s)`` over the Chernoff bound, in terms of the tilted distribution."""

    groups: Groups
    t: Array
    tilt: Array
    rate: Array
    noise_logs: Array

    def shared(self, frequency: Array) -> Array:
        """Return the factor that is the same for all elements."""
        weight = self.groups.weight
        cfs = jax.vmap(self.groups.noise.tilted_cf)(
            weight * self.tilt, self.noise_logs, jnp.outer(weight, frequency)
        )
        return cfs[0] * cfs[1] / (jnp.pi * (self.tilt + 1j * frequency))

    def summed(self, frequency: Array, shared: Array) -> Array:
        """Return each element's sum of real parts over these nodes."""
        angles = jnp.outer(self.groups.weight, frequency)
        falls, sines, real, imag = (
            2 * jnp.sin(angles / 2) ** 2,
            jnp.sin(angles),
            shared.real,
            shared.imag,
        )
        phase = -frequency * self.t[:, None]
        log_size = jnp.zeros_like(phase)
        for g in range(2):
            size, p = self.groups.size[g], self.rate[g, :, None]
            shrink = special.at_most(2 * p * (1 - p) * falls[g], 1 - special.eps(p))
            log_size += size / 2 * jnp.log1p(-shrink)
            phase += size * (
                jnp.arctan2(p * sines[g], 1 - p * falls[g])
                - self.groups.rate[g, :, None] * angles[g]
            )
        turns = phase / (2 * jnp.pi)
        waves = real * special.sin_turns(turns + 0.25) - imag * special.sin_turns(turns)
        return (jnp.exp(log_size) * waves).sum(axis=1)


def _integrate(
    groups: Groups, t: Array, tilt: Array, period: Array, tolerance: Callable[[Array], Any]
) -> Estimate:
    shifts = groups.weight * tilt
    noise_logs = groups.noise.log_mgf(shifts)
    counts = _binomial_log_mgf(groups.size[:, None], groups.rate, shifts[:, None])
    chernoff = jnp.exp(counts.sum(axis=0) + noise_logs.sum() - tilt * t)
    grown = groups.rate * jnp.exp(jnp.minimum(shifts, 0))[:, None]
    rate = grown / (grown + (1 - groups.rate) * jnp.exp(-jnp.clip(shifts, 0, 80))[:, None])

    variances = groups.size * jnp.min(rate * (1 - rate), axis=1)
    unit, variance = 1 / jnp.abs(groups.weight[jnp.argmax(variances)]), variances.max()
    window = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(special.by_precision(t, 7.0, 13.0) / variance, 1)))
    # Integrating by parts bounds the transform of a density with one peak.
    corners = (2 * groups.noise.peak * jnp.exp(-noise_logs) + jnp.abs(shifts)) / jnp.abs(
        groups.weight
    )
    plan = lax.stop_gradient(
        _Plan(2 * jnp.pi / period, 2 * jnp.pi * unit, window * unit, i0e(variance), corners)
    )
    pole = jax.nn.sigmoid(-tilt * period)
    integrand = _Integrand(groups, t, tilt, rate, noise_logs)

    def add_block(fixed: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (integrand, plan, variances, chernoff, _), (k, blocks, total, skipped) = fixed, state
        frequency = (lax.stop_gradient(k) + 0.5 + jnp.arange(_BLOCK, dtype=t.dtype)) * plan.step
        shared = integrand.shared(frequency) * plan.step
        if t.size == 1:
            total += chernoff * integrand.summed(frequency, shared)
        else:
            # Most blocks are too small to matter, which the shared factor shows at little cost.
            fall = 2 * jnp.sin(jnp.outer(integrand.groups.weight, frequency) / 2) ** 2
            size = jnp.sum(jnp.abs(shared) * jnp.exp(-(variances[:, None] * fall).sum(axis=0)))
            skip = 16 * size < tolerance(total) / 2 - skipped
            total += lax.cond(skip, lambda: 0 * total, lambda: integrand.summed(frequency, shared))
            skipped += jnp.where(skip, size, 0.0)
        return plan.skip_gap(k + _BLOCK), blocks + 1, total, skipped

    def unfinished(fixed: Any, state: tuple[Array, ...]) -> Array:
        (_, plan, _, chernoff, pole), (k, blocks, total, skipped) = fixed, state
        return (chernoff * plan.remainder(k) + skipped > tolerance(total + pole)) & (
            blocks < _MOST_BLOCKS
        )

    start = jnp.zeros_like(tilt), jnp.int32(0), jnp.zeros_like(t), jnp.zeros_like(tilt)
    k, _, total, skipped = iterate(
        add_block, unfinished, (integrand, plan, variances, chernoff, pole), start
    )
    rounding = special.eps(t) * (8 + jnp.sqrt(groups.size[:, None] * groups.rate).sum(axis=0) / 4)
    return Estimate(
        total + pole, lax.stop_gradient(chernoff * (plan.remainder(k) + rounding) + skipped)
    )
