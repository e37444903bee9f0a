"""The distribution of ``X/n - Y/m`` with noise, for whole batches, by the cheapest adequate method.

Elements that share a design share their nodes and the noise's transform. Only those whose tail is
too small for that method's absolute error go on to a contour of their own.

Runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcnd._jax import backend, batched, platforms, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._math import special
from jaxcnd.stats._inversion._contours import saddle_tail, shared_tails
from jaxcnd.stats._inversion._equal_groups import equal_group_tails
from jaxcnd.stats._inversion._groups import Design, Estimate, Groups

_CHUNK, _EQUAL_CHUNK = 2048, 1 << 14
"""Elements that share nodes: few enough to stay in cache, and for the matrix product many more."""
_SEARCH_CHUNK = 512
"""Smaller, so that a search for roots soon has whole chunks at rest."""
_CONTOURS = 1024
"""Contours that an accelerator sums together: with 256 nodes each, a thread for all it can hold."""
NUMPY_INTEGRALS = 128
"""Integrals with nodes of their own that NumPy sums together."""
_RELATIVE_ERROR = 1e-2, 9e-4
"""By precision, the share of a tail past which its error calls for a contour of its own."""


class TailOptions(NamedTuple):
    """What is known before tracing.

    Attributes:
        balanced: Whether the groups share a size and a rate, or None if only the rate is sure.
        relative: Whether small tails need relative accuracy.
    """

    balanced: bool | None
    relative: bool


def own_contour(design: Design, rates: Array, t: Array) -> Estimate:
    """Return the tail beyond one ``t``, on its side of zero."""
    side = xp.where(t < 0, -1, 1).astype(t.dtype)
    # Counting failures instead of successes keeps each rate at most 1/2.
    mirrored = rates > 0.5
    folded, signs = xp.where(mirrored, 1 - rates, rates), xp.where(mirrored, -side, side)
    groups = design.groups(folded[None], signs * design.weight)
    return saddle_tail(groups, side * t)


def _in_chunks(
    tails: Callable[[Groups, Array], Estimate], design: Design, rates: Array, t: Array, most: int
) -> Estimate:
    chunks = -(-t.size // most)
    padding = -t.size % chunks
    rates = xp.pad(rates, [(0, padding), (0, 0)], mode="edge").reshape(chunks, -1, 2)
    padded = xp.pad(t, (0, padding), mode="edge").reshape(chunks, -1)

    def one(chunk: tuple[Array, Array]) -> Estimate:
        # An element at rest is NaN, and copies one that is not.
        at_rest = xp.isnan(chunk[1])
        if batched.is_surely(at_rest):
            return Estimate(chunk[1], chunk[1])
        at_work = xp.argmin(at_rest)
        rates, t = (xp.where(xp.isnan(x), x[at_work], x) for x in chunk)
        return tails(design.groups(rates), t)

    estimate = xlax.map(one, (rates, padded))
    return jax.tree.map(lambda x: x.ravel()[: t.size], estimate)


def _shared(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    """Return ``P(T > t)`` for vectors of elements."""

    def general() -> Estimate:
        # Like variances need like nodes. Elements at rest go last.
        variances = xp.stack([design.n, design.m]) * rates * (1 - rates)
        order = xp.argsort(xp.where(xp.isnan(t), xp.inf, variances.max(axis=1)))
        tails = functools.partial(shared_tails, allowed_error=design.allowed_error)
        chunked = functools.partial(_in_chunks, tails, design, rates[order], t[order])
        chunk = _CHUNK if options.relative else _SEARCH_CHUNK
        estimate = platforms.with_block_size(chunked, chunk, t.size)
        return jax.tree.map(lambda x: xlax.at(x)[order].set(x), estimate)

    def balanced() -> Estimate:
        chunked = functools.partial(_in_chunks, equal_group_tails, design, rates, t)
        return platforms.with_block_size(chunked, _EQUAL_CHUNK, t.size)

    if options.balanced is None:
        return xlax.cond(design.n == design.m, balanced, general)
    return balanced() if options.balanced else general()


def _refine_if(contour: Callable[..., Estimate], element: tuple[Any, ...]) -> Estimate:
    """For NumPy, where a branch costs nothing for the elements that do not take it."""
    pending, rates, t, estimate = element

    def refined() -> Estimate:
        fresh = batched.in_groups(functools.partial(contour, rates, t), NUMPY_INTEGRALS)
        return fresh.where(fresh.error < estimate.error, estimate)

    return xlax.cond(pending, refined, lambda: estimate)


def _refine_small_tails(design: Design, rates: Array, t: Array, estimate: Estimate) -> Estimate:
    """Give each tail that is small beside its error a contour of its own."""
    pending = estimate.error > special.by_precision(t, *_RELATIVE_ERROR) * estimate.value
    one = functools.partial(own_contour, design)
    if backend.is_numpy():
        return xlax.map_whole(functools.partial(_refine_if, one), (pending, rates, t, estimate))
    queue = xp.flatnonzero(pending, size=t.size + -t.size % _CONTOURS, fill_value=-1)

    def through(turns: Array, indices: Any, contour: Callable[..., Estimate]) -> Estimate:
        def refine(turn: Array, estimate: Estimate) -> Estimate:
            i = indices[turn]
            fresh = contour(rates[i], t[i])
            better = fresh.error < estimate.error[i]
            pairs = zip(estimate, fresh, strict=True)
            return Estimate(*(xlax.at(x)[i].set(xp.where(better, new, x[i])) for x, new in pairs))

        return xlax.fori_loop(0, turns, refine, estimate)

    def in_turn() -> Estimate:
        return through(pending.sum(), queue, one)

    def together() -> Estimate:
        indices = xp.where(queue < 0, queue[0], queue).reshape(-1, _CONTOURS)
        return through(-(-pending.sum() // _CONTOURS), indices, jax.vmap(one))

    if t.size <= _CONTOURS:
        return in_turn()
    return platforms.by_platform(in_turn, together)


def nearer_tails(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    """Return the tail beyond each ``t``, on its side of zero, for elements of one design."""
    flat, pairs = t.ravel(), rates.reshape(-1, 2)
    if not flat.size:
        return Estimate(t, t)
    upper, error = _shared(options, design, pairs, flat)
    estimate = Estimate(xp.where(flat < 0, 1 - upper, upper), error)
    if options.relative:
        estimate = _refine_small_tails(design, pairs, flat, estimate)
    return Estimate(xp.clip(estimate.value, 0, 1).reshape(t.shape), estimate.error.reshape(t.shape))
