"""The recursion that defines canonical noise, for any guarantee.

It runs in the lower tail only. A step outward is ``u -> f(1 - u)`` and a step inward is
``u -> 1 - f(u)``, each in a form that does not cancel.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax.derivatives import poison
from jaxcnd._math import lanes, loops, roots, special
from jaxcnd.noise._tails._base import Tail, centre_mass, split_cell
from jaxcnd.tradeoffs import Half, Tradeoff, checked_half, resolution

_CLEAR_OF_DIAGONAL = 8
"""A chord must rise this many units of rounding above the diagonal for its slope to exceed 1."""
_DEEPEST_DRAW = 16
"""A typical draw takes ``1 / height`` steps, and a deep one this many times as many."""


class _WithChord(Half):
    """``f`` with a chord where rounding hides ``1 - f``. A chord lies above a convex curve."""

    f: Half
    end: Array
    start: Array
    top: Array
    straight: Array
    slope: Array

    def __init__(self, f: Half) -> None:
        self.f, eps = f, special.eps(f.c)
        start, self.end = _shortest_clear_chord(lax.stop_gradient(f))
        # Derivatives at alpha = 0 itself are often NaN, so they are taken just beside it.
        beside, top = f.power_at(jnp.stack([jnp.full_like(f.c, eps), self.end]))
        self.start = start + jnp.where(start > 0, beside - lax.stop_gradient(beside), 0.0)
        self.top = top - eps / 2
        self.straight = (self.end > 0) & (self.top > self.start)
        rise = jnp.where(self.straight, self.top - self.start, 1.0)
        self.slope = rise / jnp.where(self.straight, self.end, 1.0)

    def power_at(self, alpha: Array) -> Array:
        chord = alpha < self.end
        curve = self.f.power_at(jnp.where(chord, 0.25, alpha))
        return jnp.where(chord, self.start + self.slope * alpha, curve)

    def level_at(self, power: Array) -> Array:
        chord = (power < self.top) & self.straight
        curve = self.f.level_at(jnp.where(chord, 0.5, power))
        return special.at_least(jnp.where(chord, (power - self.start) / self.slope, curve), 0.0)


def _shortest_clear_chord(f: Half) -> tuple[Array, Array]:
    """Return the power at zero, and the first alpha at which a chord from there can be trusted."""
    c = f.c
    doublings = jnp.arange(-math.log2(resolution(c)), dtype=c.dtype)
    lengths = jnp.minimum(resolution(c) * 2.0 ** doublings.reshape((-1,) + (1,) * c.ndim), c)
    powers = f.power_at(jnp.concatenate([0 * lengths[:1], lengths]))
    clear = powers[1:] - lengths >= _CLEAR_OF_DIAGONAL * special.eps(c)
    return powers[0], jnp.where(clear, lengths, lengths[-1]).min(axis=0)


class _Walk(NamedTuple):
    mass: Array
    left: Array
    log_slope: Any


class Recursion(Tail):
    ok: Array
    c: Array
    height: Array
    curve: Half

    def __init__(self, f: Tradeoff, like: Array, trusted: bool = False) -> None:
        half, self.ok = checked_half(f, like, trusted)
        self.c, self.height = half.c, 1 - 2 * half.c
        self.curve = half if half.is_precise else _WithChord(half)

    def valid(self) -> Array:
        return self.ok

    @property
    def is_precise(self) -> bool:
        return not isinstance(self.curve, _WithChord)

    @property
    def trusted_from(self) -> Array | float:
        """The least mass at which the curve itself is followed, and not a chord."""
        return self.curve.end if isinstance(self.curve, _WithChord) else 0.0

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.c.shape

    def _loop(self, step: Any, unfinished: Any, params: Any, state: Any) -> Any:
        iterate = loops.iterate if self._shape else lanes.iterate
        return iterate(step, unfinished, params, state)

    def _geometric_tail(self, floor: float) -> tuple[Array, Array]:
        """Return a mass below which the steps need no loop, and the log of their common ratio."""
        lowest = jnp.full_like(self.c, floor)
        if isinstance(self.curve, _WithChord):
            start, log_ratio = self.curve.start, -jnp.log(self.curve.slope)
            chord_top = special.at_least(lax.stop_gradient(self.curve.top), floor)
            lowest = jnp.where(start > 0, lowest, chord_top)
        else:
            start = lax.stop_gradient(self.curve).power_at(0 * lowest)
            log_ratio = math.log(floor) - jnp.log(self.curve.power_at(lowest))
        return lowest, jnp.where((start > 0) | (self.c <= 0), -jnp.inf, log_ratio)

    def _walk_out(self, x: Array, floor: float, slopes: bool) -> tuple[_Walk, Array]:
        """Step outward to ``x`` or to the mass ``floor``. Also return the log of the steps left."""
        k, offset = split_cell(x)
        start = special.at_most(centre_mass(offset, self.c, self.height), 1 - special.eps(x) / 2)
        floor_, log_ratio = self._geometric_tail(floor)
        # No step shrinks the mass by more than the last, so some walks are known to be too long.
        too_far = (k > loops.MAX_STEPS) & (loops.MAX_STEPS * log_ratio > jnp.log(floor_))
        left = jnp.where(self.ok & ~too_far, k, 0.0)
        walk = _Walk(start, left, jnp.zeros_like(start) if slopes else None)
        walk = self._loop(_step_out, _above_floor, (self.curve, floor_), walk)
        stuck = too_far | _above_floor((self.curve, floor_), walk)
        rest = jnp.where(walk.left > 0, walk.left * jnp.where(walk.left > 0, log_ratio, 0.0), 0.0)
        return walk, jnp.where(stuck, jnp.nan, rest)

    def mass(self, x: Array) -> Array:
        # Each step shrinks the mass by at least the factor of the one from 1 - c to c.
        first = lax.stop_gradient(special.safe_log(self.c / (1 - self.c)))
        gone = (x < -2) & ((-x - 2) * first < math.log(special.tiny(x)))
        walk, rest = self._walk_out(jnp.where(gone, 0.0, x), special.tiny(x) * 4, slopes=False)
        return jnp.where(gone, 0.0, walk.mass * jnp.exp(rest))

    def log_mass(self, x: Array) -> Array:
        walk, rest = self._walk_out(x, _log_floor(x), slopes=False)
        return special.safe_log(walk.mass) + rest

    def log_density(self, x: Array) -> Array:
        walk, rest = self._walk_out(x, _log_floor(x), slopes=True)
        outside = (walk.mass <= 0) & (x < -0.5)
        return jnp.where(outside, -jnp.inf, jnp.log(self.height) + walk.log_slope + rest)

    def peak(self, zero: Array) -> Array:
        return self.height + zero

    def next_mass(self, mass: Array, x: Array) -> Array:
        live = mass > 4 * special.tiny(x)
        inner = jnp.where(live, special.at_most(mass, 1 - special.eps(x) / 2), 0.5)
        return jnp.where(live, self.curve.level_at(inner), 0.0)

    def quantile(self, u: Array) -> Array:
        _, log_ratio = lax.stop_gradient(self)._geometric_tail(_log_floor(u))
        endless = (u == 0) & jnp.isfinite(log_ratio)
        # No step is longer than the centre is high, or grows the mass by more than the steepest.
        deepest = jnp.maximum(
            self.c - loops.MAX_STEPS * self.height, self.c * jnp.exp(loops.MAX_STEPS * log_ratio)
        )
        skipped = endless | (u < deepest)
        x = poison(self._walk_in(jnp.where(skipped, 0.5, u)), ~skipped | endless)
        return jnp.where(endless, -jnp.inf, x)

    def draw(self, u: Array) -> Array:
        feasible = self.height * loops.MAX_STEPS > _DEEPEST_DRAW
        return poison(self._walk_in(jnp.where(feasible, u, 0.5)), feasible)

    def _walk_in(self, u: Array) -> Array:
        start = jnp.where(self.ok, u, 0.5), jnp.zeros_like(u)
        mass, steps = self._loop(_step_in, _below_centre, (self.curve, self.c), start)
        return poison((mass - 0.5) / self.height - steps, mass >= self.c)


def _log_floor(like: Array) -> float:
    """The mass at which a logarithm continues along the chord, leaving room for one more step."""
    return special.tiny(like) * special.by_precision(like, 2.0**26, 2.0**80)


def _above_floor(params: tuple[Half, Array], walk: _Walk) -> Array:
    return (walk.left > 0) & (walk.mass >= params[1])


def _step_out(params: tuple[Half, Array], walk: _Walk) -> _Walk:
    moving = _above_floor(params, walk)
    # Lanes at rest are fed a harmless value, so that they cannot leak NaN into gradients.
    mass, log_slope = jnp.where(moving, walk.mass, 0.5), None
    if walk.log_slope is None:
        mass = params[0].level_at(mass)
    else:
        mass, slope = roots.value_and_slope(params[0].level_at, mass)
        log_slope = walk.log_slope + jnp.where(moving, special.safe_log(slope), 0.0)
    left = jnp.where(moving, walk.left - 1, walk.left)
    return _Walk(jnp.where(moving, mass, walk.mass), left, log_slope)


def _below_centre(params: tuple[Half, Array], state: tuple[Array, Array]) -> Array:
    return state[0] < params[1]


def _step_in(params: tuple[Half, Array], state: tuple[Array, Array]) -> tuple[Array, Array]:
    moving = _below_centre(params, state)
    mass = params[0].power_at(jnp.where(moving, state[0], 0.25))
    # A lane that rounding has stalled would otherwise hold up the rest until the limit.
    mass = jnp.where(mass > state[0], mass, jnp.nan)
    return jnp.where(moving, mass, state[0]), jnp.where(moving, state[1] + 1, state[1])
