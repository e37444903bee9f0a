"""Sum the inversion integral along a vertical line, until a bound on the rest is small enough.

With ``M`` the mgf of the centred difference ``T``, and nodes ``s = tilt + i (k + 1/2) h``,

    P(T > t) = (h / pi) * sum of Re(M(s) exp(-s t) / s) + 1 / (1 + exp(2 pi tilt / h)),

up to aliasing from ``t +- 2 pi / h``. At zero tilt this is the Gil-Pelaez formula.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import i0e

from jaxcnd._numerics import iterate, special
from jaxcnd.stats._inversion._groups import Estimate, Groups

_BLOCK, _MOST_BLOCKS = 64, 1 << 16
"""Nodes summed at a time, and a limit of some seconds' work, past which the error says so."""
_WINDOW_E_FOLDS = 14.0, 26.0
"""By precision, how far a count's factor has fallen outside the window around each of its peaks."""
_SKIPPED_SHARE = 16
"""A skipped block takes at most this small a part of the allowance left, so later ones can too."""
_ROUNDING_UNITS, _PHASE_UNITS = 8, 1 / 4
"""The sum's own rounding, and that of its phases for each standard deviation of a count."""
_STEEPEST_SHIFT = 80
"""Holds a tilted rate's odds short of float32's overflow."""


class _Decay(NamedTuple):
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
        """Return the first node from ``k`` on that lies in a window."""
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
    """The groups' rates under the tilt."""
    noise_logs: Array
    chernoff: Array

    @classmethod
    def of(cls, groups: Groups, t: Array, tilt: Array) -> "_Integrand":
        shifts = groups.weight * tilt
        noise_logs = groups.noise.log_mgf(shifts)
        chernoff = jnp.exp(groups.counts_log_mgf(tilt) + noise_logs.sum() - tilt * t)
        successes = groups.rate * jnp.exp(jnp.minimum(shifts, 0))[:, None]
        failures = (1 - groups.rate) * jnp.exp(-jnp.clip(shifts, 0, _STEEPEST_SHIFT))[:, None]
        return cls(groups, t, tilt, successes / (successes + failures), noise_logs, chernoff)

    def least_variances(self) -> Array:
        return self.groups.size * jnp.min(self.rate * (1 - self.rate), axis=1)

    def decay(self, period: Array) -> _Decay:
        weight, variances = self.groups.weight, self.least_variances()
        unit, variance = 1 / jnp.abs(weight[jnp.argmax(variances)]), variances.max()
        # A count's factor is at most exp(-2 variance sin^2(angle / 2)).
        e_folds = special.by_precision(self.t, *_WINDOW_E_FOLDS)
        window = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(e_folds / 2 / variance, 1)))
        # Integrating by parts bounds the transform of a density with one peak.
        variation = 2 * self.groups.noise.peak * jnp.exp(-self.noise_logs)
        corners = (variation + jnp.abs(weight * self.tilt)) / jnp.abs(weight)
        return _Decay(2 * jnp.pi / period, 2 * jnp.pi * unit, window * unit, i0e(variance), corners)

    def shared(self, frequency: Array) -> Array:
        """Return the factor that is the same for all elements."""
        weight = self.groups.weight
        tilted_cfs = jax.vmap(self.groups.noise.tilted_cf)
        first, second = tilted_cfs(
            weight * self.tilt, self.noise_logs, jnp.outer(weight, frequency)
        )
        return first * second / (jnp.pi * (self.tilt + 1j * frequency))

    def bound(self, frequency: Array, shared: Array) -> Array:
        """Bound every element's sum over these nodes, at the cost of one element."""
        falls = 2 * jnp.sin(jnp.outer(self.groups.weight, frequency) / 2) ** 2
        counts = jnp.exp(-(self.least_variances()[:, None] * falls).sum(axis=0))
        return jnp.sum(jnp.abs(shared) * counts)

    def summed(self, frequency: Array, shared: Array) -> Array:
        """Return each element's sum of real parts over these nodes."""
        angles = jnp.outer(self.groups.weight, frequency)
        falls, sines = 2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles)
        phase = -frequency * self.t[:, None]
        log_size = jnp.zeros_like(phase)
        for g in range(2):
            size, p = self.groups.size[g], self.rate[g, :, None]
            shrink = special.at_most(2 * p * (1 - p) * falls[g], 1 - special.eps(p))
            log_size += size / 2 * jnp.log1p(-shrink)
            one_trial = jnp.arctan2(p * sines[g], 1 - p * falls[g])
            phase += size * (one_trial - self.groups.rate[g, :, None] * angles[g])
        turns = phase / (2 * jnp.pi)
        real, imag = special.sin_turns(turns + 0.25), special.sin_turns(turns)
        waves = shared.real * real - shared.imag * imag
        return (jnp.exp(log_size) * waves).sum(axis=1)


class _Sum(NamedTuple):
    next_node: Array
    blocks: Array
    total: Array
    skipped: Array
    """A bound on the blocks that were left out."""


def integrate(
    groups: Groups, t: Array, tilt: Array, period: Array, tolerance: Callable[[Array], Any]
) -> Estimate:
    """Return ``P(T > t)``, with a bound on all of its error but aliasing. A batch has no tilt."""
    integrand = _Integrand.of(groups, t, tilt)
    decay, pole = lax.stop_gradient(integrand.decay(period)), jax.nn.sigmoid(-tilt * period)

    def add_block(fixed: tuple[_Integrand, _Decay, Array], state: _Sum) -> _Sum:
        (integrand, decay, _), (k, blocks, total, skipped) = fixed, state
        frequency = (lax.stop_gradient(k) + 0.5 + jnp.arange(_BLOCK, dtype=t.dtype)) * decay.step
        shared = integrand.shared(frequency) * decay.step
        if t.size == 1:
            total += integrand.chernoff * integrand.summed(frequency, shared)
        else:
            # Most blocks are too small to matter. Half of the tolerance is theirs.
            size = integrand.bound(frequency, shared)
            skip = _SKIPPED_SHARE * size < tolerance(total) / 2 - skipped
            total += lax.cond(skip, lambda: 0 * total, lambda: integrand.summed(frequency, shared))
            skipped += jnp.where(skip, size, 0.0)
        return _Sum(decay.skip_gap(k + _BLOCK), blocks + 1, total, skipped)

    def unfinished(fixed: tuple[_Integrand, _Decay, Array], state: _Sum) -> Array:
        integrand, decay, pole = fixed
        left_out = integrand.chernoff * decay.remainder(state.next_node) + state.skipped
        return (left_out > tolerance(state.total + pole)) & (state.blocks < _MOST_BLOCKS)

    start = _Sum(jnp.zeros_like(tilt), jnp.int32(0), jnp.zeros_like(t), jnp.zeros_like(tilt))
    end = iterate(add_block, unfinished, (integrand, decay, pole), start)
    deviations = jnp.sqrt(groups.size[:, None] * groups.rate).sum(axis=0)
    rounding = special.eps(t) * (_ROUNDING_UNITS + deviations * _PHASE_UNITS)
    error = integrand.chernoff * (decay.remainder(end.next_node) + rounding) + end.skipped
    return Estimate(end.total + pole, lax.stop_gradient(error))
