"""Clip per-example gradients and sum them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._numerics import POSITIVE, poison
from jaxcnd.training._pairing import Norm


def _norms_above(rows: list[Array], norm: Norm, floor: Array) -> Array:
    """Return each example's norm, raised to ``floor``. One that is not finite stays so."""
    if norm == "linf":
        sizes = functools.reduce(jnp.maximum, (jnp.abs(x).max(axis=1, initial=0.0) for x in rows))
    elif norm == "l1":
        sizes = functools.reduce(jnp.add, (jnp.abs(x).sum(axis=1) for x in rows))
    else:
        squares = functools.reduce(jnp.add, ((x * x).sum(axis=1) for x in rows))
        # The root has no derivative at zero.
        sizes = jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))
    return jnp.maximum(sizes, floor)


def clipped_by_layer(grads: Any, mask: Array | None, limits: Any, norm: Norm) -> tuple[Any, Array]:
    """Clip each subtree that ``limits`` has a number for. Return the sums and their sensitivity."""
    each, structure = jax.tree.flatten(limits)
    try:
        layers = structure.flatten_up_to(grads)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            "clip_norm must be one number, or have one for each part of the gradients' tree. "
            f"It has the structure {structure}, and they have {jax.tree.structure(grads)}."
        ) from None
    sums = [_clipped_sums(g, mask, limit, norm) for g, limit in zip(layers, each, strict=True)]
    sizes = jnp.stack([poison(limit, POSITIVE.contains(limit)) for limit in each])
    # One example can move every layer by its limit at once.
    sensitivity = sizes[0] if len(each) == 1 else _norms_above([sizes[None]], norm, sizes.max())[0]
    return jax.tree.unflatten(structure, sums), sensitivity


def _clipped_sums(grads: Any, mask: Array | None, clip_norm: Array, norm: Norm) -> Any:
    """Sum over the first axis, leaving out the masked examples and those that are not finite."""
    leaves, structure = jax.tree.flatten(grads)
    if not leaves:
        return grads
    rows = [x.reshape(len(x), math.prod(x.shape[1:])) for x in leaves]
    norms = _norms_above(rows, norm, clip_norm)
    kept = jnp.isfinite(norms) if mask is None else jnp.isfinite(norms) & mask
    weights = jnp.where(kept, clip_norm / jnp.where(kept, norms, 1.0), 0.0)

    def scrubbed(x: Array) -> Array:
        def add(total: Array, example: tuple[Array, Array, Array]) -> tuple[Array, None]:
            row, weight, keep = example
            return total + weight * jnp.where(keep, row, 0.0), None

        return lax.scan(
            add, jnp.zeros_like(x, shape=x.shape[1:]), (x, weights.astype(x.dtype), kept)
        )[0]

    # A weight of zero would not stop a NaN. Scrubbing is slower, so it waits until there is one.
    plain = [jnp.matmul(weights.astype(x.dtype), x, precision="highest") for x in rows]
    flat = lax.cond(jnp.isfinite(norms).all(), lambda: plain, lambda: [scrubbed(x) for x in rows])
    shaped = (total.reshape(x.shape[1:]) for total, x in zip(flat, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)
