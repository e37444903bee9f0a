"""Sum the inversion integral along a vertical line, until a bound on the rest is small enough.

With ``M`` the mgf of the centred difference ``T``, and nodes ``s = tilt + i (k + 1/2) h``,

    P(T > t) = (h / pi) * sum of Re(M(s) exp(-s t) / s) + 1 / (1 + exp(2 pi tilt / h)),

up to aliasing from ``t +- 2 pi / h``. At zero tilt this is the Gil-Pelaez formula.

Runs in NumPy or JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcnd._jax import entry, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import loops, special
from jaxcnd.stats._inversion._groups import Estimate, Groups, count_transform

_BLOCK, _LONG_BLOCK = 64, 256
"""Nodes taken at a time: for a batch, and for a few elements, whose cost is mostly overhead."""
_MOST_NODES = 1 << 22
"""A limit of some seconds' work, past which the error says so."""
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
        nearest = xp.ceil((k * self.step - self.window) / self.cycle) * self.cycle
        return xp.maximum(k, xp.floor((nearest - self.window) / self.step))

    def remainder(self, k: Array) -> Array:
        """Bound the part of the integral from node ``k`` on, relative to the Chernoff bound."""
        frequency = k * self.step
        ratios = self.corners / frequency
        beyond = xp.minimum(ratios.prod() / 2, ratios.min())
        here = xp.minimum(ratios, 1).prod() / frequency
        return xp.minimum(beyond, self.fill * (self.cycle * here + beyond)) / xp.pi


class _Block(NamedTuple):
    """What all elements share at some consecutive nodes: each group's angle, and the noise."""

    frequency: Array
    angles: Array
    versines: Array
    """One minus the cosine."""
    sines: Array
    real: Array
    imag: Array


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
        noise_logs = groups.noise_log_mgfs(shifts)
        chernoff = xp.exp(groups.counts_log_mgf(tilt) + noise_logs.sum() - tilt * t)
        successes = groups.rate * xp.exp(xp.minimum(shifts, 0))[:, None]
        failures = (1 - groups.rate) * xp.exp(-xp.clip(shifts, 0, _STEEPEST_SHIFT))[:, None]
        return cls(groups, t, tilt, successes / (successes + failures), noise_logs, chernoff)

    def least_variances(self) -> Array:
        return self.groups.size * xp.min(self.rate * (1 - self.rate), axis=1)

    def decay(self, period: Array) -> _Decay:
        weight, variances = self.groups.weight, self.least_variances()
        unit, variance = 1 / xp.abs(xlax.at(weight)[xp.argmax(variances)].get()), variances.max()
        # A count's factor is at most exp(-2 variance sin^2(angle / 2)).
        e_folds = special.by_precision(self.t, *_WINDOW_E_FOLDS)
        window = 2 * xp.arcsin(xp.sqrt(e_folds / xp.maximum(2 * variance, e_folds)))
        # Integrating by parts bounds the transform of a density with one peak.
        variation = 2 * self.groups.peaks() * xp.exp(-self.noise_logs)
        corners = (variation + xp.abs(weight * self.tilt)) / xp.abs(weight)
        return _Decay(
            2 * xp.pi / period, 2 * xp.pi * unit, window * unit, special.i0e(variance), corners
        )

    def block(self, first: Array, length: int, step: Array) -> _Block:
        frequency = (xlax.stop_gradient(first) + 0.5 + xp.arange(length, dtype=step.dtype)) * step
        angles, tilts = xp.outer(self.groups.weight, frequency), self.groups.weight * self.tilt
        cfs = self.groups.tilted_cfs(tilts, self.noise_logs, angles)
        shared = cfs[0] * cfs[1] * step / (xp.pi * (self.tilt + 1j * frequency))
        versines, sines = 2 * xp.sin(angles / 2) ** 2, xp.sin(angles)
        return _Block(frequency, angles, versines, sines, shared.real, shared.imag)

    def bound(self, block: _Block) -> Array:
        """Bound every element's sum over these nodes, at the cost of one element."""
        counts = xp.exp(-(self.least_variances()[:, None] * block.versines).sum(axis=0))
        return xp.sum(xp.hypot(block.real, block.imag) * counts)

    def terms(self, block: _Block) -> Array:
        """Return the real part for each element at each node."""
        phase = -block.frequency * self.t[:, None]
        log_size = xp.zeros_like(phase)
        for g in range(2):
            rates = self.rate, self.groups.rate
            waves = block.angles, block.versines, block.sines
            own = *(rate[g, :, None] for rate in rates), *(wave[g] for wave in waves)
            fall, turn = count_transform(self.groups.size[g], *own)
            log_size, phase = log_size + fall, phase + turn
        turns = phase / (2 * xp.pi)
        real, imag = special.sin_turns(turns + 0.25), special.sin_turns(turns)
        return xp.exp(log_size) * (block.real * real - block.imag * imag)


class _Sum(NamedTuple):
    next_node: Array
    visited: Array
    terms: Array
    """By element and place in a block. XLA would not vectorise a sum within each block."""
    skipped: Array
    """A bound on the blocks that were left out."""


def integrate(
    groups: Groups, t: Array, tilt: Array, period: Array, tolerance: Callable[[Array], Any] | Array
) -> Estimate:
    """Return ``P(T > t)``, with a bound on all of its error but aliasing.

    A batch has no tilt, and its tolerance is a number. One element's may depend on its value.
    """
    integrand = _Integrand.of(groups, t, tilt)
    decay, pole = xlax.stop_gradient(integrand.decay(period)), special.sigmoid(-tilt * period)
    length = _BLOCK if t.size > entry.FEW else _LONG_BLOCK

    def add_block(fixed: tuple[_Integrand, _Decay, Array], state: _Sum) -> _Sum:
        (integrand, decay, _), (k, visited, terms, skipped) = fixed, state
        block = integrand.block(k, length, decay.step)
        if callable(tolerance):
            terms = terms + integrand.chernoff * integrand.terms(block)
        else:
            # Most blocks are too small to matter. Half of the tolerance is theirs.
            size = integrand.bound(block)
            skip = _SKIPPED_SHARE * size < tolerance / 2 - skipped
            terms = xlax.cond(
                skip, lambda: state.terms, lambda: state.terms + integrand.terms(block)
            )
            skipped = skipped + xp.where(skip, size, 0.0)
        return _Sum(decay.skip_gap(k + length), visited + length, terms, skipped)

    def unfinished(fixed: tuple[_Integrand, _Decay, Array], state: _Sum) -> Array:
        integrand, decay, pole = fixed
        left_out = integrand.chernoff * decay.remainder(state.next_node) + state.skipped
        allowed = tolerance(state.terms.sum() + pole) if callable(tolerance) else tolerance
        return (left_out > allowed) & (state.visited < _MOST_NODES)

    zero = xp.zeros_like(tilt)
    start = _Sum(zero, xp.int32(0), xp.zeros((t.size, length), t.dtype), zero)
    end = loops.iterate(add_block, unfinished, (integrand, decay, pole), start)
    deviations = xp.sqrt(groups.size[:, None] * groups.rate).sum(axis=0)
    rounding = special.eps(t) * (_ROUNDING_UNITS + deviations * _PHASE_UNITS)
    error = integrand.chernoff * (decay.remainder(end.next_node) + rounding) + end.skipped
    return Estimate(end.terms.sum(axis=1) + pole, xlax.stop_gradient(error))
