"""Build a composition's rounds, by stacking the guarantees that have one structure."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._jax import entry, precision, pytrees
from jaxcnd._jax.pytrees import array_module, is_traced
from jaxcnd.accounting._composition._blocks import is_elementwise
from jaxcnd.accounting._composition._rounds import Rounds
from jaxcnd.tradeoffs import Profile


def _stack(leaves: Sequence[Any]) -> Any:
    return array_module(leaves).stack(leaves)


def group_alike(guarantees: Sequence[Profile], times: Array | float) -> list[Rounds]:
    groups: dict[Any, list[Profile]] = {}
    for f in guarantees:
        leaves, structure = jax.tree.flatten(f)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(f)
    return [
        Rounds(jax.tree.map(lambda *leaves: _stack(leaves), *alike), _stack([times] * len(alike)))
        for alike in groups.values()
    ]


def joined(rounds: Sequence[Rounds]) -> list[Rounds]:
    """Join rounds of one structure, which would otherwise each be traced."""
    groups: dict[Any, list[Rounds]] = {}
    for r in rounds:
        leaves, structure = jax.tree.flatten(r)
        groups.setdefault((structure, tuple(x.shape[1:] for x in leaves)), []).append(r)

    def join(*leaves: Any) -> Any:
        return array_module(leaves).concatenate(leaves)

    return [jax.tree.map(join, *alike) if alike[1:] else alike[0] for alike in groups.values()]


def spread_out(f: Profile, times: Array) -> Rounds:
    """Make one round of each element of a batched guarantee."""
    shape = np.broadcast_shapes(f._shape, np.shape(times))
    if not math.prod(shape):
        raise ValueError("A schedule must have at least one step.")
    if is_elementwise(f) and precision.is_local((f, times)):
        return jax.tree.map(
            lambda x: np.broadcast_to(np.array(x, float), shape).ravel(), Rounds(f, times)
        )
    # This only copies numbers, so a float32 trace may do it.
    is_narrow = is_traced(f, times) and precision.default_float() != np.float64
    return entry.run(
        _spread_out, f, times, precision="given" if is_narrow else "float64", light=True
    )


def _spread_out(f: Profile, times: Array) -> Rounds:
    shape = np.broadcast_shapes(f._shape, times.shape)
    members = jax.vmap(lambda i: f._member(shape, i))(jnp.arange(math.prod(shape)))
    return Rounds(members, jnp.broadcast_to(times, shape).ravel())


def repeated(rounds: Rounds, times: Array, schedule: bool) -> list[Rounds]:
    """Return the rounds, ``times`` over. Under a schedule, each element of a batch is a round."""
    if schedule and rounds._shape:
        spread = (spread_out(member, own * times) for member, own in rounds.rows())
        return [pytrees.replace(rounds, members=r.members, times=r.times) for r in spread]
    if schedule and np.ndim(times):
        # A single guarantee is used in every step of the schedule.
        times = times.sum()
    return [pytrees.replace(rounds, times=_stack([own * times for own in rounds.times]))]
