"""Survey many Gaussian steps as a few pools of like ones. This is for NumPy alone.

A pool stands for its steps by their mean profile. Only the plan sees it, so it need bound nothing.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxcnd.accounting._composition._blocks import blocks
from jaxcnd.accounting._composition._profiles import profile_at
from jaxcnd.accounting._composition._rounds import Rounds

_ALIKE = 0.3
"""How far the steps of a pool may differ in the logs of their height and of their reach."""
_REACH = 1e-8
"""A profile reaches to where it has fallen to this share of its height."""
_STRIDE = 32
"""A first look at one node in this many shows where a block's profiles bend."""
_STRAIGHT = 0.75
"""A profile is taken as a chord for as long as it keeps this share of its height."""
_REMEMBERED = 32
"""Blocks whose pools are kept, in 20 MB at most. A growing ledger asks for the same ones again."""


def pooled(rounds: Rounds, losses: np.ndarray) -> tuple[Any, Any, Any]:
    """Return each pool's profile and count, and each round's pool. ``losses`` end at infinity."""
    sums: dict[bytes, Any] = {}
    keys: list[bytes] = []
    for block in blocks(rounds.members, rounds.times):
        leaves, structure = jax.tree.flatten((*block, losses))
        own, totals = _pooled_block(structure, *(np.asarray(x, float).tobytes() for x in leaves))
        sums |= {key: sums.get(key, 0.0) + total for key, total in totals.items()}
        keys += own
    places = {key: place for place, key in enumerate(sums)}
    pools = np.array([places[key] for key in keys])
    counts = np.bincount(pools, rounds.times)
    return np.stack([*sums.values()]) / counts[:, None, None], counts, pools


@functools.lru_cache(maxsize=_REMEMBERED)
def _pooled_block(structure: Any, *leaves: bytes) -> tuple[list[bytes], dict[bytes, Any]]:
    """Return each step's key, and for each key the sum of its steps' profiles over all uses."""
    members, times, losses = jax.tree.unflatten(structure, map(np.frombuffer, leaves))
    nodes, profiles = _where_they_bend(jax.tree.map(lambda x: x[:, None], members), losses)
    keys = [row.tobytes() for row in _keys(profiles, losses[nodes])]

    def total(key: bytes) -> Any:
        weights = times * [own == key for own in keys]
        return _filled_in(np.einsum("r,drn->dn", weights, profiles), nodes, losses)

    return keys, {key: total(key) for key in dict.fromkeys(keys)}


def _where_they_bend(members: Any, losses: np.ndarray) -> tuple[Any, Any]:
    """Return the nodes worth reading, with the first and the last, and the profiles there."""
    last = losses.size - 1
    sparse = np.r_[0:last:_STRIDE, last]
    excess = _excess(profile_at(members, losses[sparse]))
    is_straight = np.all(excess >= _STRAIGHT * excess[..., :1], axis=(0, 1)) & (losses[sparse] < 1)
    start = sparse[is_straight].max(initial=1)
    stop = sparse[~excess.any(axis=(0, 1))].min(initial=last)
    nodes = np.unique(np.r_[0, start : max(start, stop) + 1, last])
    return nodes, profile_at(members, losses[nodes])


def _excess(profiles: Any) -> Any:
    return profiles - profiles[..., -1:]


def _keys(profiles: Any, losses: np.ndarray) -> Any:
    """Return a row for each step, which is the same for steps that are alike."""
    excess = _excess(profiles).max(axis=0)
    reach = losses[np.argmax(excess <= _REACH * excess[:, :1], axis=1)]
    sizes = np.column_stack([excess[:, 0], reach, profiles[0, :, -1]])
    return np.floor(np.log(sizes) / _ALIKE)


def _filled_in(profile: Any, nodes: Any, losses: np.ndarray) -> Any:
    """Return the profile at all ``losses``: a chord up to the second node, and flat at the end."""
    filled = np.repeat(profile[:, -1:], losses.size, axis=1)
    share = np.expm1(losses[: nodes[1]]) / np.expm1(losses[nodes[1]])
    filled[:, : nodes[1]] = profile[:, :1] + share * (profile[:, 1:2] - profile[:, :1])
    filled[:, nodes] = profile
    return filled
