"""The distribution of ``X/n - Y/m`` with noise, for whole batches, by the cheapest adequate route.

Elements that share a design share their nodes and the noise's transform. Only those whose tail is
too small for that route's absolute error go on to a contour of their own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import special
from jaxcnd.stats._balanced import balanced_tails
from jaxcnd.stats._contour import Estimate, Groups, saddle_tail, shared_tails
from jaxcnd.stats._transform import Transform


class Design(NamedTuple):
    noise: Transform
    n: Array
    m: Array


class Route(NamedTuple):
    """What is known before tracing.

    Attributes:
        balanced: Whether the groups share a size and a rate, or None if only the rate is sure.
        relative: Whether small tails need relative accuracy.
    """

    balanced: bool | None
    relative: bool


def _groups(design: Design, rates: Array, signs: Array) -> Groups:
    sizes = jnp.stack([design.n, design.m])
    return Groups(design.noise, sizes, signs * jnp.array([1, -1], sizes.dtype) / sizes, rates)


def _own_contour(design: Design, rates: Array, t: Array) -> Estimate:
    """Return the tail beyond one ``t``, on its side of zero."""
    side = jnp.where(t < 0, -1, 1).astype(t.dtype)
    # Counting failures instead of successes keeps each rate at most 1/2.
    mirrored = rates > 0.5
    groups = _groups(
        design, jnp.where(mirrored, 1 - rates, rates)[:, None], jnp.where(mirrored, -side, side)
    )
    return saddle_tail(groups, side * t)


def _in_chunks(
    tails: Callable[[Groups, Array], Estimate], design: Design, rates: Array, t: Array, most: int
) -> Estimate:
    chunks = -(-t.size // most)
    padding = -t.size % chunks
    rates = jnp.pad(rates, [(0, padding), (0, 0)], mode="edge").reshape(chunks, -1, 2)
    padded = jnp.pad(t, (0, padding), mode="edge").reshape(chunks, -1)
    estimate = lax.map(
        lambda a: tails(_groups(design, a[0].T, jnp.ones((), t.dtype)), a[1]), (rates, padded)
    )
    return jax.tree.map(lambda x: x.ravel()[: t.size], estimate)


def _shared(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    """Return ``P(T > t)`` for vectors of elements."""

    def general() -> Estimate:
        # Like variances need like nodes.
        order = jnp.argsort(rates[:, 0] * (1 - rates[:, 0]))
        estimate = _in_chunks(shared_tails, design, rates[order], t[order], 512)
        return jax.tree.map(lambda x: jnp.zeros_like(x).at[order].set(x), estimate)

    def balanced() -> Estimate:
        return _in_chunks(balanced_tails, design, rates, t, 1 << 14)

    if route.balanced is None:
        return lax.cond(design.n == design.m, balanced, general)
    return balanced() if route.balanced else general()


@functools.cache
def _batched(route: Route) -> Callable[[Design, Array, Array], Estimate]:
    """Build the batch routine, and make ``vmap`` feed it whole batches."""

    @jax.custom_batching.custom_vmap
    def tails(design: Design, rates: Array, t: Array) -> Estimate:
        flat, pairs = t.ravel(), rates.reshape(-1, 2)
        if not flat.size:
            return Estimate(t, t)
        upper, error = _shared(route, design, pairs, flat)
        estimate = Estimate(jnp.where(flat < 0, 1 - upper, upper), error)
        if route.relative:
            pending = error > special.by_precision(t, 1e-2, 9e-4) * estimate.value
            (queue,) = jnp.nonzero(pending, size=flat.size)

            def refine(position: Array, estimate: Estimate) -> Estimate:
                i = queue[position]
                fresh = _own_contour(design, pairs[i], flat[i])
                better = fresh.error < estimate.error[i]
                return jax.tree.map(
                    lambda x, new: x.at[i].set(jnp.where(better, new, x[i])), estimate, fresh
                )

            estimate = lax.fori_loop(0, pending.sum(), refine, estimate)
        return Estimate(
            jnp.clip(estimate.value, 0, 1).reshape(t.shape), estimate.error.reshape(t.shape)
        )

    @tails.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Estimate, Estimate]:
        def spread(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        design, rates, t = args[0], spread(args[1], batched[1]), spread(args[2], batched[2])
        if not any(jax.tree.leaves(batched[0])):
            return tails(design, rates, t), Estimate(True, True)  # type: ignore[arg-type]

        def one_design(i: Array) -> Estimate:
            return tails(
                jax.tree.map(lambda x, has: x[i] if has else x, design, batched[0]), rates[i], t[i]
            )

        return lax.map(one_design, jnp.arange(size)), Estimate(True, True)  # type: ignore[arg-type]

    return tails


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def nearer_tail(route: Route, design: Design, rates: Array, t: Array) -> Estimate:
    """Return the chance that the centred difference lies beyond the scalar ``t``, on its side."""
    return _batched(route)(design, rates, t)


@nearer_tail.defjvp
def _nearer_tail_jvp(route: Route, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    _, slope = jax.jvp(lambda *a: _own_contour(*a).value, primals, tangents)
    estimate = nearer_tail(route, *primals)
    return estimate, Estimate(slope, jnp.zeros_like(slope))
