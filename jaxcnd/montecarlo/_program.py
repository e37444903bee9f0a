"""The compiled program of a group of cells.

A *tile* is some consecutive replicates of one cell, and a *chunk* is the tiles that the devices run
at once. Their sizes depend on ``fn`` alone, so that another number of replicates compiles nothing.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxcnd._jax import internals, platforms, shards
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._math import bits
from jaxcnd.montecarlo._grid import Form, Group
from jaxcnd.montecarlo._summaries import Summary

LARGEST_DEFAULT, _LARGEST_CHUNK, _CHUNK_BYTES = 1 << 20, 1 << 30, 1 << 28
"""Enough replicates to hide a dispatch, few enough for a 32-bit count, and their memory."""
_TRIAL = 1024
"""A first trace has this many replicates. A costly ``fn`` keeps it, since it is slow to make."""
_FEWEST_TO_RETRACE = 16 * _TRIAL
_TILE, _MOST_TILES = 256, 4096
"""A cell wastes half a tile on average, but every host has to add up all the tiles of a chunk."""
_USUAL_WORK, _MOST_WORK = 1 << 28, 1 << 36
"""Values computed in a chunk. The first takes a CPU about 10 ms, and the second a few seconds."""
_ACCELERATOR = 64
"""An accelerator does about this much more work in the same time."""


class _Static(NamedTuple):
    fn: Callable[..., Any]
    forms: tuple[tuple[str, Form], ...]
    reduce: Callable[..., Any]
    impl: Any


class _Reduced(NamedTuple):
    parts: tuple[Array, ...]


def _is_reduced(node: Any) -> bool:
    return isinstance(node, _Reduced)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tile(static: _Static, size: int, own: Any, args: Any, edges: Any) -> Any:
    """``own`` has the cell's key, a span of a 64-bit start and a count, and the setting."""
    key_data, span, numbers = own
    setting = {name: form.filled(x) for (name, form), x in zip(static.forms, numbers, strict=True)}
    offset = lax.iota(np.uint32, size)
    low = span[1] + offset
    high = span[0] + (low < offset).astype(np.uint32)
    keys = bits.indexed_keys(jax.random.wrap_key_data(key_data, impl=static.impl), high, low)

    @usual_promotion()
    def summarise(values: Array) -> _Reduced:
        if jnp.iscomplexobj(values):
            raise TypeError("fn must return real numbers. Return the two parts separately.")
        kept = values.dtype if values.dtype in (np.float32, np.float64) else float
        mask = (offset < span[2]).reshape(-1, *[1] * (values.ndim - 1))
        return _Reduced(static.reduce(lax.optimization_barrier(values.astype(kept)), mask, edges))

    return jax.tree.map(summarise, jax.vmap(lambda key: static.fn(key, *args, **setting))(keys))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _chunk(static: _Static, size: int, tiles: int, mesh: Mesh | None, *operands: Any) -> Any:
    """Run ``tiles`` tiles on each device. Every device gets all the inputs and all the results."""

    def on_device(own: Any, args: Any, edges: Any) -> Any:
        if mesh is not None:
            first = tiles * lax.axis_index(shards.REPLICATES_AXIS)
            own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tiles), own)
        tile = functools.partial(_tile, static, size, args=args, edges=edges)
        # A lone tile's setting is not batched, which lets a test share its work among replicates.
        if tiles == 1:
            found = jax.tree.map(lambda x: x[None], tile(jax.tree.map(lambda x: x[0], own)))
        else:
            found = jax.vmap(tile)(own)
        if mesh is None:
            return found
        return lax.all_gather(found, shards.REPLICATES_AXIS, tiled=True)

    if mesh is not None:
        whole = PartitionSpec()
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    return on_device(*operands)


class Program:
    """``keys`` has the words of one key, or of one for each cell of the grid."""

    def __init__(
        self,
        fn: Callable[..., Any],
        keys: np.ndarray,
        impl: Any,
        group: Group,
        args: tuple[Any, ...],
        summary: Summary,
    ) -> None:
        self.group, self.keys, self.devices = group, keys, jax.device_count()
        axes = (shards.REPLICATES_AXIS,)
        self.mesh = Mesh(np.array(jax.devices()), axes) if self.devices > 1 else None
        self.static = _Static(fn, group.forms, summary.reduce, impl)
        self.shared = jax.tree.map(self._on_every_device, (args, summary.edges))
        with self._own_settings():
            one = jax.tree.map(lambda x: x[0], self._own(*np.zeros((3, 1), np.int64)))
            self.trial = _tile.trace(self.static, _TRIAL, one, *self.shared)
        found, self.structure = jax.tree.flatten(self.trial.out_info, is_leaf=_is_reduced)
        self.shapes = [leaf.parts[0].shape[len(leaf.parts) == 1 :] for leaf in found]
        self._setting_bytes = sum(x.nbytes for x in jax.tree.leaves(one))

    def compile(self, chunk_size: int | None) -> None:
        """A device's compiler refuses what does not fit, so the trace is measured before that."""
        lanes = chunk_size or self._lanes_that_fit()
        self._compile(min(lanes, _LARGEST_CHUNK // self.devices))
        needed = getattr(self.step.memory_analysis(), "temp_size_in_bytes", 0)
        if needed > _CHUNK_BYTES and not chunk_size:
            self._compile(max(lanes * _CHUNK_BYTES // (2 * needed), 1))

    def _lanes_that_fit(self) -> int:
        work = internals.work_of(self.trial.jaxpr, _TRIAL)
        speed = 1 if jax.default_backend() == "cpu" else _ACCELERATOR
        # What a tile does once for all its replicates should not be most of its work.
        wanted = _TRIAL * max(speed * _USUAL_WORK, 4 * work.fixed) // work.growing
        if wanted < _FEWEST_TO_RETRACE:
            wanted = min(_TRIAL, _TRIAL * speed * _MOST_WORK // work.growing)
        largest = max(work.largest_growing, self._setting_bytes * _TRIAL // _TILE)
        room = _TRIAL * _CHUNK_BYTES // (2 * largest)
        return 1 << (max(min(wanted, room, LARGEST_DEFAULT), 1).bit_length() - 1)

    def _compile(self, lanes: int) -> None:
        is_tiled = bool(self.group.axes) and lanes >= _FEWEST_TO_RETRACE
        tile = _TILE * math.ceil(lanes * self.devices / (_TILE * _MOST_TILES))
        self.size = min(tile, lanes) if is_tiled else lanes
        tiles = lanes // self.size
        self.tiles = tiles * self.devices
        own = self._own(*np.zeros((3, self.tiles), np.int64))
        with self._own_settings():
            traced = _chunk.trace(self.static, self.size, tiles, self.mesh, own, *self.shared)
            self.step = traced.lower().compile()

    def launch(self, members: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> Any:
        """Start a chunk of these tiles, and of empty ones to fill it."""
        padded = np.zeros((3, self.tiles), np.int64)
        padded[:, : members.size] = members, starts, sizes
        with self._own_settings():
            return self.step(self._own(*padded), *self.shared)

    def fetch(self, output: Any, count: int) -> np.ndarray:
        """Return a chunk's first tiles, with an axis of parts and one of all the elements."""

        def rows(leaf: _Reduced, shape: tuple[int, ...]) -> np.ndarray:
            parts = np.stack(leaf.parts, axis=1, dtype=np.float64)[:count]
            return parts.reshape(count, math.prod(parts.shape[1 : parts.ndim - len(shape)]), -1)

        leaves = jax.tree.leaves(jax.device_get(output), is_leaf=_is_reduced)
        return np.concatenate([*map(rows, leaves, self.shapes)], axis=2)

    def _own(self, members: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> Any:
        spans = np.column_stack([starts >> 32, starts & 0xFFFFFFFF, sizes]).astype(np.uint32)
        keys = self.keys[self.group.cells[members] % len(self.keys)]
        return keys, spans, self.group.numbers(members)

    @contextlib.contextmanager
    def _own_settings(self) -> Iterator[None]:
        with jax.set_mesh(self.mesh), jax.disable_jit(False), platforms.local_platform():
            yield

    def _on_every_device(self, leaf: Any) -> Any:
        if self.mesh is None or not (isinstance(leaf, Array) and leaf.committed):
            return leaf
        return jax.device_put(leaf, jax.NamedSharding(self.mesh, PartitionSpec()))
