"""Keep a batch together under ``vmap``, so that its elements share nodes, and give tails a JVP.

JAX needs rules of its own for that. NumPy can see what varies across the batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcnd._jax import backend, batched, pytrees, xlax
from jaxcnd._jax.promotion import custom_jvp, usual_promotion
from jaxcnd.stats._inversion._groups import Design, Estimate
from jaxcnd.stats._inversion._tails import NUMPY_INTEGRALS, TailOptions, nearer_tails, own_contour

_WORTH_SHARING = 8
"""Elements with one design, from which sharing their nodes repays a Python loop over designs."""


def vectorize(fn: Callable[..., Any], designs: Sequence[Array], rest: Sequence[Array]) -> Any:
    """Call ``fn(*design, *others)`` on each element of the broadcast arguments."""
    if not backend.is_numpy():
        # Unlike map_members, this keeps an argument that does not vary unbatched.
        return jnp.vectorize(fn)(*designs, *rest)
    shape, own = pytrees.batch_shape(*designs, *rest), pytrees.batch_shape(*designs)
    if not own:
        return pytrees.map_members(fn, *designs, *rest, whole=True)
    if math.prod(shape) >= _WORTH_SHARING * math.prod(own):
        return _design_by_design(fn, designs, rest)

    def few_at_a_time(*args: Array) -> Any:
        # A design may hold a histogram of its noise.
        return batched.in_groups(functools.partial(fn, *args), NUMPY_INTEGRALS)

    return pytrees.map_members(few_at_a_time, *designs, *rest, whole=True)


def _design_by_design(fn: Callable[..., Any], designs: Sequence[Any], rest: Sequence[Any]) -> Any:
    shape, own = pytrees.batch_shape(*designs, *rest), pytrees.batch_shape(*designs)
    owners = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape)
    order = np.argsort(owners, axis=None, kind="stable").reshape(math.prod(own), -1)

    def of_one_design(indices: np.ndarray) -> Any:
        design = (np.broadcast_to(x, shape).flat[indices[0]] for x in designs)
        others = (np.broadcast_to(x, shape).flat[indices] if x.ndim else x for x in rest)
        return pytrees.map_members(fn, *design, *others, whole=True)

    back = np.argsort(order, axis=None)
    return jax.tree.map(lambda x: x.ravel()[back].reshape(shape), xlax.map(of_one_design, order))


def nearer_tail(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    """Return the chance that the centred difference lies beyond ``t``, on its side.

    ``t`` is a scalar or a vector, and ``rates`` has a last axis for the two groups. An element
    that is NaN costs next to nothing, and its result means nothing.
    """
    if backend.is_numpy():
        return _in_numpy(options, design, rates, t)
    one = functools.partial(_nearer_tail, options, design)
    return (jax.vmap(one) if t.ndim else one)(rates, t)


def _in_numpy(options: TailOptions, design: Design, rates: Array, t: Array) -> Estimate:
    tails = functools.partial(nearer_tails, options, design)
    if batched.is_batched(design):
        # What is found from the design gets written into arrays like these, so they must vary too.
        own = (batched.Batched(batched.values_of(x)) for x in (rates, t))
        return batched.in_groups(functools.partial(tails, *own), NUMPY_INTEGRALS)
    return batched.at_once(tails, rates, t) if batched.is_inside() else tails(rates, t)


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
    def rule(size: int, mapped: Any, *args: Any) -> tuple[Estimate, Estimate]:
        def broadcast(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        design, rates, t = args[0], broadcast(args[1], mapped[1]), broadcast(args[2], mapped[2])
        if not any(jax.tree.leaves(mapped[0])):
            return tails(design, rates, t), Estimate(True, True)  # type: ignore[arg-type]

        def one_design(i: Array) -> Estimate:
            own = jax.tree.map(lambda x, has_axis: x[i] if has_axis else x, design, mapped[0])
            return tails(own, rates[i], t[i])

        return lax.map(one_design, jnp.arange(size)), Estimate(True, True)  # type: ignore[arg-type]

    return tails
