"""The compiled program of a group of cells.

A *tile* is some consecutive replicates of one cell, and a *block* is the tiles that a device runs
at once. A *chunk* is one call from the host, in which each device runs its blocks in turn and skips
the empty ones. Their sizes depend on ``fn`` alone, so more replicates compile nothing.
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
from jaxcnd._math import bits, loops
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
_BLOCK, _OPEN_ENDED_BLOCK, _MOST_BLOCKS = 1 << 16, 1 << 12, 16
"""A small run wastes most of a block, which matters most if each replicate may be a long chain."""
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
        return _Reduced(static.reduce(loops.stored(values.astype(kept)), mask, edges))

    return jax.tree.map(summarise, jax.vmap(lambda key: static.fn(key, *args, **setting))(keys))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _chunk(static: _Static, size: int, mesh: Mesh | None, *operands: Any) -> Any:
    """Tiles lie on axes of blocks, devices and tiles. Every device gets all inputs and results."""

    def on_device(own: Any, args: Any, edges: Any) -> Any:
        device = 0 if mesh is None else lax.axis_index(shards.REPLICATES_AXIS)
        tile = functools.partial(_tile, static, size, args=args, edges=edges)

        def unless_empty(own: Any) -> Any:
            block = functools.partial(_each, tile, jax.vmap, own)
            nothing = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(block))
            _, spans, _ = own
            return lax.cond(spans[0, -1] > 0, block, nothing)

        own = jax.tree.map(lambda x: x[:, device], own)
        found = _each(unless_empty, lambda fn: functools.partial(lax.map, fn), own)
        if mesh is None:
            return found
        return lax.all_gather(found, shards.REPLICATES_AXIS, axis=1, tiled=True)

    if mesh is not None:
        whole = PartitionSpec()
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    return on_device(*operands)


def _each(fn: Callable[[Any], Any], mapped: Callable[..., Any], rows: Any) -> Any:
    """A lone row is not mapped over. A tile's test can then share its work among replicates."""
    if len(rows[0]) > 1:
        return mapped(fn)(rows)
    return jax.tree.map(lambda x: x[None], fn(jax.tree.map(lambda x: x[0], rows)))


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
        self._one = jax.tree.map(lambda x: x[0], self._own(*np.zeros((3, 1), np.int64)))
        with self._own_settings(), _explaining_tracers(group):
            self._trial = _tile.trace(self.static, _TRIAL, self._one, *self.shared)
        found, self.structure = jax.tree.flatten(self._trial.out_info, is_leaf=_is_reduced)
        self.shapes = [leaf.parts[0].shape[len(leaf.parts) == 1 :] for leaf in found]

    def outline(self) -> list[Any]:
        """Describe what a tile computes, in the same way on any number of devices."""
        shared = jax.tree.map(_without_layout, self.shared)
        with self._own_settings(), jax.set_mesh(None):
            return internals.outline(_tile.trace(self.static, _TRIAL, self._one, *shared).jaxpr)

    def compile(self, chunk_size: int | None) -> None:
        """A device's compiler refuses what does not fit, so the trace is measured before that."""
        if chunk_size:
            self._compile(min(chunk_size, _LARGEST_CHUNK // self.devices), 1)
            return
        lanes, blocks = self._lanes_and_blocks()
        self._compile(lanes, blocks)
        needed = getattr(self.step.memory_analysis(), "temp_size_in_bytes", 0)
        if needed > _CHUNK_BYTES:
            self._compile(max(lanes * _CHUNK_BYTES // (2 * needed), 1), blocks)

    def _lanes_and_blocks(self) -> tuple[int, int]:
        """Return the replicates in a block, and a device's blocks in a chunk."""
        work = internals.work_of(self._trial.jaxpr, _TRIAL)
        speed = 1 if jax.default_backend() == "cpu" else _ACCELERATOR
        # What a tile does once for all its replicates should not be most of its work.
        wanted = _TRIAL * max(speed * _USUAL_WORK, 4 * work.fixed) // work.growing
        if wanted < _FEWEST_TO_RETRACE:
            wanted = min(_TRIAL, _TRIAL * speed * _MOST_WORK // work.growing)
        setting_bytes = sum(x.nbytes for x in jax.tree.leaves(self._one))
        largest = max(work.largest_growing, setting_bytes * _TRIAL // _TILE)
        room = _TRIAL * _CHUNK_BYTES // (2 * largest)
        total = 1 << (max(min(wanted, room, LARGEST_DEFAULT), 1).bit_length() - 1)
        lanes = min(total, speed * (_OPEN_ENDED_BLOCK if work.is_open_ended else _BLOCK))
        return lanes, min(total // lanes, _MOST_BLOCKS)

    def _compile(self, lanes: int, blocks: int) -> None:
        is_tiled = bool(self.group.axes) and lanes > _TRIAL
        tile = _TILE * math.ceil(lanes * blocks * self.devices / (_TILE * _MOST_TILES))
        self.size = min(tile, lanes) if is_tiled else lanes
        self._layout = blocks, self.devices, lanes // self.size
        self.tiles = math.prod(self._layout)
        own = self._laid_out(*np.zeros((3, 0), np.int64))
        with self._own_settings():
            traced = _chunk.trace(self.static, self.size, self.mesh, own, *self.shared)
            self.step = traced.lower().compile()

    def launch(self, members: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> Any:
        """Start a chunk of these tiles."""
        with self._own_settings():
            return self.step(self._laid_out(members, starts, sizes), *self.shared)

    def fetch(self, output: Any, count: int) -> np.ndarray:
        """Return a chunk's first tiles, with an axis of parts and one of all the elements."""

        def rows(leaf: _Reduced, shape: tuple[int, ...]) -> np.ndarray:
            tiles = [x.reshape(self.tiles, *x.shape[2:])[:count] for x in leaf.parts]
            parts = np.stack(tiles, axis=1, dtype=np.float64)
            return parts.reshape(count, math.prod(parts.shape[1 : parts.ndim - len(shape)]), -1)

        leaves = jax.tree.leaves(jax.device_get(output), is_leaf=_is_reduced)
        return np.concatenate([*map(rows, leaves, self.shapes)], axis=2)

    def _laid_out(self, *tiles: np.ndarray) -> Any:
        """Fill a chunk with empty tiles after these."""
        padded = np.zeros((3, self.tiles), np.int64)
        padded[:, : tiles[0].size] = tiles
        return jax.tree.map(lambda x: x.reshape(self._layout + x.shape[1:]), self._own(*padded))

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


def _without_layout(leaf: Any) -> Any:
    if not isinstance(leaf, Array):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


@contextlib.contextmanager
def _explaining_tracers(group: Group) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        if group.axes and "trace" in str(error).lower():
            error.add_note(
                "The numbers in a grid are traced, so they cannot set a shape or decide an if. "
                "For a shape, put range(n) in the grid and take its length."
            )
        raise
