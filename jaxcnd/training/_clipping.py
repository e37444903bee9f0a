"""Clip per-example gradients and sum them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax.derivatives import poison
from jaxcnd.noise import Norm

_LEAST_LIMIT, _MOST_NORM = 2.0**-30, 2.0**60
"""Between these a norm can be taken as it is, even in float32. No square overflows, those that
underflow are each 2^-66 of the limit's at most, and the limit over the norm cannot underflow."""


class _Layer(NamedTuple):
    """Gradients that share a limit, each flattened after its axis of examples."""

    rows: list[Array]
    limit: Array


def clipped_sums(grads: Any, mask: Array | None, limits: Any, norm: Norm) -> tuple[Any, Array]:
    """Clip each subtree that ``limits`` has a number for. Return the sums and their sensitivity.

    An example is left out of every layer if it is masked, or if any part of it is not finite.
    """
    leaves, structure = jax.tree.flatten(grads)
    dtype = jnp.result_type(np.float32, *(x.dtype for x in leaves))
    limits = jax.tree.map(lambda limit: jnp.asarray(limit, dtype), limits)
    layers = _layers(grads, limits)
    if leaves:
        mask = jnp.ones(leaves[0].shape[0], bool) if mask is None else mask
        sums = _sums(layers, mask, norm)
        leaves = [total.reshape(x.shape[1:]) for total, x in zip(sums, leaves, strict=True)]
    return jax.tree.unflatten(structure, leaves), _sensitivity(jax.tree.leaves(limits), norm)


def _layers(grads: Any, limits: Any) -> list[_Layer]:
    each, structure = jax.tree.flatten(limits)
    try:
        parts = structure.flatten_up_to(grads)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            "clip_norm must be one number, or have one for each part of the gradients' tree. "
            f"It has the structure {structure}, and they have {jax.tree.structure(grads)}."
        ) from None
    rows = [
        [x.reshape(x.shape[0], math.prod(x.shape[1:])) for x in jax.tree.leaves(part)]
        for part in parts
    ]
    return [layer for layer in map(_Layer, rows, each) if layer.rows]


def _sensitivity(limits: list[Array], norm: Norm) -> Array:
    """One example can move every layer by its limit at once."""
    if len(limits) == 1:
        return limits[0]
    (unit,), (size,) = _units_and_norms([jnp.stack(limits)[None]], norm)
    return poison(unit * size, jnp.isfinite(size))


def _sums(layers: list[_Layer], mask: Array, norm: Norm) -> list[Array]:
    """Weight the rows and add them. A slower way takes over if a norm is out of range."""
    sums, is_usual = [], jnp.array(True)
    for rows, limit in layers:
        sizes = _norm(rows, norm)
        in_range = (sizes <= _MOST_NORM) & (limit >= _LEAST_LIMIT)
        weights = mask * _ratio(limit, sizes, in_range & (sizes > limit))
        sums += [jnp.matmul(weights.astype(x.dtype), x, precision="highest") for x in rows]
        is_usual &= in_range.all()
    if mask.shape == (0,):
        return sums
    if norm == "linf":
        # XLA's maximum may pass over a NaN, but the sums then show it.
        is_usual &= jnp.isfinite(sum(x.sum() for x in sums))
    return lax.cond(is_usual, lambda: sums, lambda: _sums_at_any_scale(layers, mask, norm))


def _sums_at_any_scale(layers: list[_Layer], mask: Array, norm: Norm) -> list[Array]:
    """Measure each example in a unit of its own, and divide a long one by that to clip it.

    The loops take one row of one leaf at a time, so that no copy of the gradients is stored.
    """
    measures = [_units_and_norms(layer.rows, norm) for layer in layers]
    sums, kept = [], mask & jnp.stack([jnp.isfinite(sizes) for _, sizes in measures]).all(axis=0)
    for (rows, limit), (units, sizes) in zip(layers, measures, strict=True):
        is_long = kept & (units * sizes > limit)
        factors = _ratio(limit, sizes, is_long), jnp.where(is_long, units, 1.0)
        sums += [_sum_of_kept(x, kept, *factors) for x in rows]
    return sums


def _sum_of_kept(rows: Array, kept: Array, weights: Array, units: Array) -> Array:
    def add(total: Array, example: tuple[Array, ...]) -> tuple[Array, None]:
        row, keep, weight, unit = example
        # A weight of zero would not stop a NaN.
        return total + (weight * (jnp.where(keep, row, 0.0) / unit)).astype(total.dtype), None

    zeros = jnp.zeros_like(rows, shape=rows.shape[1:])
    return lax.scan(add, zeros, (rows, kept, weights, units))[0]


def _ratio(limit: Array, sizes: Array, is_long: Array) -> Array:
    return jnp.where(is_long, limit / jnp.where(is_long, sizes, 1.0), 1.0)


def _units_and_norms(rows: list[Array], norm: Norm) -> tuple[Array, Array]:
    """Return a unit near each example's largest coordinate, and its norm in that unit.

    The norm is finite just if every coordinate is.
    """

    def measure(example: tuple[Array, Array]) -> Array:
        row, unit = example
        scaled = row / unit
        size = _norm([scaled], norm)
        # A sum passes a NaN on, where a maximum may not.
        return jnp.where(jnp.isfinite(scaled.sum()), size, jnp.inf) if norm == "linf" else size

    # If the rows are constants, XLA would otherwise square them before it divides.
    rows = lax.optimization_barrier(rows)
    peaks = _norm(lax.stop_gradient(rows), "linf")
    # XLA may multiply by the reciprocal, and flushes a subnormal one to zero.
    tiny = float(jnp.finfo(peaks.dtype).tiny)
    units = jnp.clip(peaks, tiny, 1 / tiny)
    by_leaf = jnp.stack([lax.map(measure, (x, units)) for x in rows], axis=-1)
    return units, _norm([by_leaf], norm)


def _norm(pieces: list[Array], norm: Norm) -> Array:
    """Return the norm of the vectors that the pieces' last axes make up."""
    if norm == "linf":
        peaks = (jnp.abs(x).max(axis=-1, initial=0.0) for x in pieces)
        return functools.reduce(jnp.maximum, peaks)
    if norm == "l1":
        return functools.reduce(jnp.add, (jnp.abs(x).sum(axis=-1) for x in pieces))
    squares = functools.reduce(jnp.add, ((x * x).sum(axis=-1) for x in pieces))
    # The root has no derivative at zero.
    return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))
