"""Keep a batch together under ``vmap``, so that its elements share nodes, and give tails a JVP.

The rules here are for JAX. NumPy goes straight to ``_tails``.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcnd._jax import backend, pytrees
from jaxcnd._jax.promotion import custom_jvp, usual_promotion
from jaxcnd.stats._inversion._groups import Design, Estimate
from jaxcnd.stats._inversion._tails import TailOptions, nearer_tails, own_contour


def vectorize(fn: Callable[..., Any], *args: Array) -> Any:
    """Call ``fn`` on each element of the broadcast arguments."""
    if backend.is_numpy():
        return pytrees.map_members(fn, *args)
    # Unlike map_members, this keeps an argument that does not vary unbatched.
    return jnp.vectorize(fn)(*args)


def nearer_tail(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    """Return the chance that the centred difference lies beyond ``t``, on its side.

    ``t`` is a scalar or a vector, and ``rates`` has a last axis for the two groups. An element
    that is NaN costs next to nothing, and its result means nothing.
    """
    if backend.is_numpy():
        return nearer_tails(options, design, rates, t)
    one = functools.partial(_nearer_tail, options, design)
    return (jax.vmap(one) if t.ndim else one)(rates, t)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _nearer_tail(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    return _batched(options)(design, rates, t)


@_nearer_tail.defjvp
def _nearer_tail_jvp(
    options: TailOptions, primals: Any, tangents: Any
) -> tuple[Estimate, Estimate]:
    _, slope = jax.jvp(lambda *a: own_contour(*a).value, primals, tangents)
    estimate = _nearer_tail(options, *primals)
    return estimate, Estimate(slope, jnp.zeros_like(slope))


@functools.cache
def _batched(options: TailOptions) -> Callable[[Design, Array, Array], Estimate]:
    """Make ``vmap`` feed ``nearer_tails`` whole batches."""
    tails = jax.custom_batching.custom_vmap(functools.partial(nearer_tails, options))

    @tails.def_vmap
    @usual_promotion()
    def rule(size: int, batched: Any, *args: Any) -> tuple[Estimate, Estimate]:
        def broadcast(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        design, rates, t = args[0], broadcast(args[1], batched[1]), broadcast(args[2], batched[2])
        if not any(jax.tree.leaves(batched[0])):
            return tails(design, rates, t), Estimate(True, True)  # type: ignore[arg-type]

        def one_design(i: Array) -> Estimate:
            own = jax.tree.map(lambda x, has_axis: x[i] if has_axis else x, design, batched[0])
            return tails(own, rates[i], t[i])

        return lax.map(one_design, jnp.arange(size)), Estimate(True, True)  # type: ignore[arg-type]

    return tails
