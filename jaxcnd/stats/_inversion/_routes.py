"""The distribution of ``X/n - Y/m`` with noise, for whole batches, by the cheapest adequate route.

Elements that share a design share their nodes and the noise's transform. Only those whose tail is
too small for that route's absolute error go on to a contour of their own.

Runs in NumPy or JAX.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._checks import LEVEL
from jaxcnd._jax import backend, platforms, pytrees, xlax
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import custom_jvp, usual_promotion
from jaxcnd._math import special
from jaxcnd.noise import tail_of
from jaxcnd.stats._inversion._contours import saddle_tail, shared_tails
from jaxcnd.stats._inversion._equal_groups import equal_group_tails
from jaxcnd.stats._inversion._groups import Design, Estimate, Groups
from jaxcnd.stats._shared import PerGroup, valid_count, valid_size

_CHUNK, _EQUAL_CHUNK = 2048, 1 << 14
"""Elements that share nodes: few enough to stay in cache, and for the matrix product many more."""
_SEARCH_CHUNK = 512
"""Smaller, so that a search for roots soon has whole chunks at rest."""
_CONTOURS = 1024
"""Contours that an accelerator sums together: with 256 nodes each, a thread for all it can hold."""
_RELATIVE_ERROR = 1e-2, 9e-4
"""By precision, the share of a tail past which its error calls for a contour of its own."""
_EXTREME_COUNT = 1e18
"""Far beyond any noise, and its square is finite in float32."""


class Route(NamedTuple):
    """What is known before tracing.

    Attributes:
        balanced: Whether the groups share a size and a rate, or None if only the rate is sure.
        relative: Whether small tails need relative accuracy.
    """

    balanced: bool | None
    relative: bool


def _own_contour(design: Design, rates: Array, t: Array) -> Estimate:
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
        at_work = xp.argmin(xp.isnan(chunk[1]))
        rates, t = (xp.where(xp.isnan(x), x[at_work], x) for x in chunk)
        return tails(design.groups(rates), t)

    estimate = xlax.map(one, (rates, padded))
    return jax.tree.map(lambda x: x.ravel()[: t.size], estimate)


def _shared(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    """Return ``P(T > t)`` for vectors of elements."""

    def general() -> Estimate:
        # Like variances need like nodes. Elements at rest go last.
        variances = xp.stack([design.n, design.m]) * rates * (1 - rates)
        order = xp.argsort(xp.where(xp.isnan(t), xp.inf, variances.max(axis=1)))
        tails = functools.partial(shared_tails, allowed_error=design.allowed_error)
        chunked = functools.partial(_in_chunks, tails, design, rates[order], t[order])
        estimate = platforms.with_block_size(
            chunked, _CHUNK if route.relative else _SEARCH_CHUNK, t.size
        )
        return jax.tree.map(lambda x: xlax.at(x)[order].set(x), estimate)

    def balanced() -> Estimate:
        chunked = functools.partial(_in_chunks, equal_group_tails, design, rates, t)
        return platforms.with_block_size(chunked, _EQUAL_CHUNK, t.size)

    if route.balanced is None:
        return xlax.cond(design.n == design.m, balanced, general)
    return balanced() if route.balanced else general()


def _refine_small_tails(design: Design, rates: Array, t: Array, estimate: Estimate) -> Estimate:
    """Give each tail that is small beside its error a contour of its own."""
    pending = estimate.error > special.by_precision(t, *_RELATIVE_ERROR) * estimate.value
    room = t.size + -t.size % _CONTOURS
    (queue,) = (
        np.nonzero(pending)
        if backend.is_numpy()
        else jnp.nonzero(pending, size=room, fill_value=-1)
    )
    one = functools.partial(_own_contour, design)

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
        indices = jnp.where(queue < 0, queue[0], queue).reshape(-1, _CONTOURS)
        return through(-(-pending.sum() // _CONTOURS), indices, jax.vmap(one))

    return (
        in_turn()
        if backend.is_numpy() or t.size <= _CONTOURS
        else platforms.by_platform(in_turn, together)
    )


def _tails(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    flat, pairs = t.ravel(), rates.reshape(-1, 2)
    if not flat.size:
        return Estimate(t, t)
    upper, error = _shared(route, design, pairs, flat)
    estimate = Estimate(xp.where(flat < 0, 1 - upper, upper), error)
    if route.relative:
        estimate = _refine_small_tails(design, pairs, flat, estimate)
    return Estimate(xp.clip(estimate.value, 0, 1).reshape(t.shape), estimate.error.reshape(t.shape))


@functools.cache
def _batched(route: Route) -> Callable[[Design, Array, Array], Estimate]:
    """Make ``vmap`` feed ``_tails`` whole batches."""
    tails = jax.custom_batching.custom_vmap(functools.partial(_tails, route))

    @tails.def_vmap
    @usual_promotion()
    def rule(size: int, batched: Any, *args: Any) -> tuple[Estimate, Estimate]:
        def spread(x: Array, has_axis: bool) -> Array:
            return x if has_axis else xp.broadcast_to(x, (size, *x.shape))

        design, rates, t = args[0], spread(args[1], batched[1]), spread(args[2], batched[2])
        if not any(jax.tree.leaves(batched[0])):
            return tails(design, rates, t), Estimate(True, True)  # type: ignore[arg-type]

        def one_design(i: Array) -> Estimate:
            own = jax.tree.map(lambda x, has_axis: x[i] if has_axis else x, design, batched[0])
            return tails(own, rates[i], t[i])

        return lax.map(one_design, xp.arange(size)), Estimate(True, True)  # type: ignore[arg-type]

    return tails


def nearer_tail(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    """Return the chance that the centred difference lies beyond ``t``, on its side.

    ``t`` is a scalar or a vector, and ``rates`` has a last axis for the two groups. An element
    that is NaN costs next to nothing, and its result means nothing.
    """
    if backend.is_numpy():
        return _tails(route, design, rates, t)
    one = functools.partial(_nearer_tail, route, design)
    return (jax.vmap(one) if t.ndim else one)(rates, t)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _nearer_tail(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    return _batched(route)(design, rates, t)


@_nearer_tail.defjvp
def _nearer_tail_jvp(route: Route, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    _, slope = jax.jvp(lambda *a: _own_contour(*a).value, primals, tangents)
    estimate = _nearer_tail(route, *primals)
    return estimate, Estimate(slope, xp.zeros_like(slope))


def for_each_design(
    fn: Callable[..., Any],
    noises: PerGroup,
    x: Array,
    n: Array,
    y: Array,
    m: Array,
    level: Array,
    *rest: Array,
) -> tuple[Any, Array]:
    """Map ``fn(tails, design, x, y, level, *rest)`` over the arguments, and say which are valid."""
    tails = noises.map(functools.partial(tail_of, like=x)).both
    ok = valid_size(n) & valid_size(m) & LEVEL.contains(level) & ~xp.isnan(x / n - y / m)
    ok = ok & valid_count(tails[0], x) & valid_count(tails[1], y)

    def one(index: Array, x: Array, n: Array, y: Array, m: Array, *rest: Array) -> Any:
        tails = noises._member(noises._shape, index).map(functools.partial(tail_of, like=x))
        return fn(tails, Design.of(tails, n, m), x, y, *rest)

    # Infinite counts become merely extreme, and invalid elements harmless.
    x, y = (xp.clip(xp.nan_to_num(count), -_EXTREME_COUNT, _EXTREME_COUNT) for count in (x, y))
    n, m = (xp.where(valid_size(size), size, 1.0) for size in (n, m))
    index = xp.arange(math.prod(noises._shape)).reshape(noises._shape)
    elements = index, x, n, y, m, xp.where(LEVEL.contains(level), level, 0.5), *rest
    # Unlike a loop over members, vectorize keeps an argument that does not vary unbatched.
    outputs = (
        pytrees.map_members(one, *elements) if backend.is_numpy() else jnp.vectorize(one)(*elements)
    )
    return outputs, xp.broadcast_to(ok, pytrees.batch_shape(ok, noises))
