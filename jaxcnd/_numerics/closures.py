"""Let derivatives reach what a user's function closes over."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from jaxcnd._numerics.meshes import on_current_mesh
from jaxcnd._numerics.shards import varying_everywhere


def program_of(traced: Any) -> Any:
    """Return the ``Jaxpr`` that ``make_jaxpr`` made. Older JAX wraps it in a ``ClosedJaxpr``."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def expose_tracers(fn: Callable[..., Any], *like: Any) -> tuple[Any, tuple[Array, ...]]:
    """Return ``explicit(*args, *captured)``, and the traced values that ``fn`` closes over.

    If there are none, that is ``fn`` itself. Otherwise it takes arguments of these shapes only.
    """
    # In shard_map a trace fixes what its arguments vary over, which is not known yet.
    traced = jax.make_jaxpr(fn)(*varying_everywhere(like))
    slots = [i for i, const in enumerate(traced.consts) if isinstance(const, jax.core.Tracer)]
    if not slots:
        return fn, ()
    constants = [None if i in slots else const for i, const in enumerate(traced.consts)]
    jaxpr, count = program_of(traced), len(like)

    def explicit(*args: Any) -> Array:
        filled = list(constants)
        for slot, value in zip(slots, args[count:], strict=True):
            filled[slot] = jnp.asarray(value, jaxpr.constvars[slot].aval.dtype)
        pairs = zip(jax.tree.leaves(args[:count]), jaxpr.invars, strict=True)
        typed = varying_everywhere([jnp.asarray(x, var.aval.dtype) for x, var in pairs])
        return jax.core.eval_jaxpr(jaxpr, filled, *typed)[0]

    return on_current_mesh(explicit), tuple(traced.consts[i] for i in slots)
