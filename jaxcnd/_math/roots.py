"""Bracketed elementwise root finding, with implicit derivatives.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp
from jaxcnd._math import loops

Residual = Callable[[Any, Array], Array]
_MAX_ITERATIONS = 200
"""Bisection alone needs about 60, and each method falls back on it."""
_LEAST_PROGRESS = 0.75
"""A Newton step must be at most this share of the one before, or the bracket is halved."""
_BESIDE = 16
"""Units of rounding by which a root's derivative is taken to one side of it."""


def value_and_slope(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Evaluate an elementwise function and its derivative."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))


def solve(
    fn: Residual,
    params: Any,
    below: Array,
    above: Array,
    tolerance: Any = 0.0,
    *,
    rest: bool = False,
) -> tuple[Array, Array]:
    """Solve ``fn(params, x) = 0`` without derivatives, by Chandrupatla's method.

    Returns a root on the side where ``fn <= 0``, and whether the ends bracketed one. If they did
    not, the result is ``below`` where ``fn`` is positive and ``above`` where it is not. The ends
    must have the shape of the result. Whatever is traced goes in ``params``. With ``rest``, an
    element that has finished is given NaN, so that ``fn`` can spare its work.
    """
    root, bracketed = _chandrupatla(
        fn, *xlax.stop_gradient((params, below, above, tolerance)), rest=rest
    )
    return root if backend.is_numpy() else _implicit(fn, params, root, bracketed), bracketed


def newton(fn: Residual, params: Any, low: Array, high: Array, guess: Array) -> Array:
    """Solve ``fn(params, x) = 0`` for an increasing ``fn``, by Newton steps kept in a bracket.

    It differentiates ``fn``, so unlike ``solve`` it has no form for NumPy.
    """
    fixed, low, high, guess = lax.stop_gradient((params, low, high, guess))
    eps = jnp.finfo(guess.dtype).eps

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, low, high, moved, done = state
        value, slope = value_and_slope(functools.partial(fn, fixed), x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        proposal = x - value / slope
        resolution = 2 * eps * (1 + jnp.abs(x))
        shrinks = jnp.abs(proposal - x) <= jnp.maximum(_LEAST_PROGRESS * moved, resolution)
        usable = (proposal >= low) & (proposal <= high) & shrinks & jnp.isfinite(slope)
        new = jnp.where(done | (value == 0), x, jnp.where(usable, proposal, (low + high) / 2))
        new = jnp.where(jnp.isnan(value), jnp.nan, new)
        moved = jnp.abs(new - x)
        return count + 1, new, low, high, moved, done | ~(moved > resolution)

    low, high = jnp.broadcast_to(low, guess.shape), jnp.broadcast_to(high, guess.shape)
    start = (0, guess, low, high, 2 * (high - low), jnp.isnan(guess))
    root = xlax.while_loop(
        lambda s: loops.anywhere(~s[-1]) & (s[0] < _MAX_ITERATIONS), step, start
    )[1]
    # A root often sits on a kink. Just beside it, every derivative is taken on the same branch.
    inward = jnp.where(2 * root > low + high, -1, 1)
    beside = root + _BESIDE * eps * (1 + jnp.abs(root)) * inward
    return root + (_implicit(fn, params, beside, jnp.ones(root.shape, bool)) - beside)


class _Bracket(NamedTuple):
    """Points ``a`` (the newest) and ``b`` enclose the root; ``trial`` is evaluated next."""

    iteration: Any
    a: Array
    fa: Array
    b: Array
    fb: Array
    trial: Array
    done: Array


def _chandrupatla(
    fn: Residual,
    params: Any,
    below: Array,
    above: Array,
    tolerance: Any,
    *,
    rest: bool = False,
) -> tuple[Array, Array]:
    """The search behind ``solve``."""
    eps = np.finfo(below.dtype).eps

    def step(s: _Bracket) -> _Bracket:
        value = fn(params, xp.where(s.done, xp.nan, s.trial) if rest else s.trial)
        return _narrow(s, value, above, tolerance + 2 * eps * xp.abs(s.trial))

    def go_on(s: _Bracket) -> Array:
        return loops.anywhere(~s.done) & (s.iteration < _MAX_ITERATIONS)

    # The first two iterations evaluate the ends, so that fn is compiled once.
    zero = xp.zeros_like(below + above)
    s = _Bracket(np.int32(0), below + zero, zero, below + zero, zero, below + zero, zero > 0)
    s = xlax.while_loop(go_on, step, s)
    bracketed = ((s.fa > 0) != (s.fb > 0)) | (s.fa == 0) | (s.fb == 0)
    root = xp.where(
        bracketed, xp.where((s.fa > 0) | (s.fb == 0), s.b, s.a), xp.where(s.fa > 0, below, above)
    )
    return xp.where(xp.isnan(s.fa) | xp.isnan(s.fb), xp.nan, root), bracketed


def _narrow(s: _Bracket, value: Array, above: Array, resolution: Array) -> _Bracket:
    """Take in the value at ``s.trial`` and choose the next trial."""
    same_side = ((value > 0) == (s.fa > 0)) & (s.iteration > 1)
    a, fa = s.trial, value
    b, fb = xp.where(same_side, s.b, s.a), xp.where(same_side, s.fb, s.fa)
    c, fc = xp.where(same_side, s.a, s.b), xp.where(same_side, s.fa, s.fb)

    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & (s.iteration > 1)
    towards_b = fa / (fb - fa) * fc / (fb - fc)
    towards_c = (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    quadratic = towards_b + towards_c
    margin = resolution / xp.abs(b - a)
    fraction = xp.clip(xp.where(smooth, quadratic, 0.5), margin, 1 - margin)
    trial = xp.where(s.iteration == 0, above, a + fraction * (b - a))

    finished = ~(margin < 0.5) | (fa == 0) | ((fa > 0) == (fb > 0)) | xp.isnan(fa)
    finished = (finished | xp.isnan(fb)) & (s.iteration > 0)
    new = (a, fa, b, fb, xp.where(finished, a, trial), finished)
    kept = (xp.where(s.done, old, fresh) for old, fresh in zip(s[1:], new, strict=True))
    return _Bracket(s.iteration + 1, *kept)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _implicit(fn: Residual, params: Any, root: Array, interior: Array) -> Array:
    """Return ``root``, with the derivative that keeps ``fn(params, root)`` at zero."""
    return root


@_implicit.defjvp
def _implicit_jvp(fn: Residual, primals: Any, tangents: Any) -> tuple[Array, Array]:
    params, _, interior = primals
    root = _implicit(fn, *primals)
    _, slope = value_and_slope(functools.partial(fn, params), root)
    _, drift = jax.jvp(lambda p: fn(p, root), (params,), (tangents[0],))
    return root, step_to_root(drift, slope, interior)


def step_to_root(residual: Array, slope: Array, interior: Any = True) -> Array:
    """Return Newton's step, or zero for a root at a bound or where the slope is flat or endless."""
    moves = interior & (slope != 0) & ~jnp.isinf(slope)
    return jnp.where(moves, -residual / jnp.where(moves, slope, 1.0), 0.0)
