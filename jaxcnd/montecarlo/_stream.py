"""Stream chunks of replicates through every device."""

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxcnd._checks import describe, prng_key, static_count
from jaxcnd._jax import internals, platforms, shards
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._math import bits

_DEFAULT_CHUNK, _LARGEST_CHUNK, _CHUNK_BYTES = 1 << 20, 1 << 30, 1 << 28
"""Enough replicates to hide a dispatch, few enough for a 32-bit count, and their memory."""
_QUIET_SECONDS, _REDRAW_SECONDS = 1.0, 0.1

Reducer = Callable[[Array, Array, Any], Any]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _chunk(
    fn: Any,
    reduce: Reducer,
    size: int,
    mesh: Mesh | None,
    impl: Any,
    key_data: Array,
    span: Array,
    args: Any,
    extra: Any,
) -> Any:
    """Reduce ``size`` replicates on each device. ``span`` is a 64-bit start, and a count."""

    def on_device(key_data: Array, span: Array, args: Any, extra: Any) -> Any:
        offset = lax.iota(np.uint32, size)
        if mesh is not None:
            offset += np.uint32(size) * lax.axis_index(shards.REPLICATES_AXIS).astype(np.uint32)
        low = span[1] + offset
        high = span[0] + (low < offset).astype(np.uint32)
        keys = bits.indexed_keys(jax.random.wrap_key_data(key_data, impl=impl), high, low)

        @usual_promotion()
        def summarise(values: Array) -> Any:
            if jnp.iscomplexobj(values):
                raise TypeError("fn must return real numbers. Return the two parts separately.")
            kept = values.dtype if values.dtype in (np.float32, np.float64) else float
            mask = (offset < span[2]).reshape(-1, *[1] * (values.ndim - 1))
            parts = reduce(lax.optimization_barrier(values.astype(kept)), mask, extra)
            return jax.tree.map(
                lambda x: x[None] if mesh is None else lax.all_gather(x, shards.REPLICATES_AXIS),
                parts,
            )

        return jax.tree.map(
            lambda x: _Summary(summarise(x)), jax.vmap(lambda key: fn(key, *args))(keys)
        )

    if mesh is not None:
        on_device = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
    return on_device(key_data, span, args, extra)


class _Summary(NamedTuple):
    parts: Any


def _is_summary(node: Any) -> bool:
    return isinstance(node, _Summary)


class Run:
    """One compiled chunk, and the loop on the host that feeds it."""

    def __init__(
        self,
        fn: Any,
        key: Array,
        replicates: int,
        args: Any,
        chunk_size: int | None,
        reduce: Reducer,
        extra: Any,
    ) -> None:
        if internals.under_trace():
            raise TypeError(
                "montecarlo streams from the host, so it cannot be traced. Put jit, "
                "vmap or grad inside fn."
            )
        if not callable(fn):
            raise TypeError(f"fn must be a function of a key, got {describe(fn)}.")
        key, self.replicates = prng_key(key), static_count("replicates", replicates, most=2**63)
        self.devices = jax.device_count()
        mesh = (
            Mesh(np.array(jax.devices()), (shards.REPLICATES_AXIS,)) if self.devices > 1 else None
        )
        self.mesh, key = mesh, bits.batchable_key(bits.spent(key))
        self.key_data = np.asarray(jax.random.key_data(key))
        self.operands = jax.tree.map(self._on_every_device, (tuple(args), extra))

        def trace(size: int) -> Any:
            self.size = max(
                1, min(size, -(-self.replicates // self.devices), _LARGEST_CHUNK // self.devices)
            )
            static = fn, reduce, self.size, mesh, jax.random.key_impl(key)
            return _chunk.trace(*static, self.key_data, np.zeros(3, np.uint32), *self.operands)

        with self._own_settings():
            if chunk_size is None:
                self.step = self._compile_to_fit(trace)
            else:
                self.step = trace(static_count("chunk_size", chunk_size)).lower().compile()
        self.structure: Any = jax.tree.structure(self.step.out_info, is_leaf=_is_summary)

    def _compile_to_fit(self, trace: Callable[[int], Any]) -> Any:
        """A device's compiler refuses what does not fit, so the trace is measured before that."""
        traced = trace(_DEFAULT_CHUNK)
        if (largest := internals.largest_array(traced.jaxpr)) > _CHUNK_BYTES:
            traced = trace(self.size * _CHUNK_BYTES // (2 * largest))
        step = traced.lower().compile()
        needed = getattr(step.memory_analysis(), "temp_size_in_bytes", 0)
        if needed > _CHUNK_BYTES:
            return trace(self.size * _CHUNK_BYTES // (2 * needed)).lower().compile()
        return step

    @contextlib.contextmanager
    def _own_settings(self) -> Iterator[None]:
        with jax.set_mesh(self.mesh), jax.disable_jit(False), platforms.local_platform():
            yield

    def _on_every_device(self, leaf: Any) -> Any:
        if self.mesh is None or not (isinstance(leaf, Array) and leaf.committed):
            return leaf
        return jax.device_put(leaf, jax.NamedSharding(self.mesh, PartitionSpec()))

    def _launch(self, start: int) -> tuple[int, Any]:
        count = min(self.size * self.devices, self.replicates - start)
        span = np.array([start >> 32, start & 0xFFFFFFFF, count], np.uint32)
        with self._own_settings():
            return count, self.step(self.key_data, span, *self.operands)

    def results(self, progress: bool) -> Iterator[tuple[int, list[Any]]]:
        """Yield each device's replicate count and summaries, while the next chunk runs."""
        bar = _ProgressBar(self.replicates, progress)
        done, running = 0, self._launch(0)
        try:
            while done < self.replicates:
                count, output = running
                done += count
                if done < self.replicates:
                    running = self._launch(done)
                summaries = [
                    s.parts for s in jax.tree.leaves(jax.device_get(output), is_leaf=_is_summary)
                ]
                for device, start in enumerate(range(0, count, self.size)):
                    yield (
                        min(self.size, count - start),
                        jax.tree.map(lambda x, d=device: x[d], summaries),
                    )
                bar.show(done)
        finally:
            bar.clear()

    def summed(self, progress: bool) -> list[np.ndarray]:
        totals: list[Any] = [np.int64(0)] * self.structure.num_leaves
        for _, counts in self.results(progress):
            totals = [
                total + count.astype(np.int64) for total, count in zip(totals, counts, strict=True)
            ]
        return totals


class _ProgressBar:
    def __init__(self, total: int, wanted: bool) -> None:
        self.total, self.started, self.drawn = total, time.monotonic(), False
        visible = (
            wanted and sys.stderr is not None and sys.stderr.isatty() and jax.process_index() == 0
        )
        self.due = self.started + _QUIET_SECONDS if visible else math.inf

    def show(self, done: int) -> None:
        now, share = time.monotonic(), done / self.total
        if now >= self.due:
            self.due, self.drawn = now + _REDRAW_SECONDS, True
            left = (now - self.started) * (1 / share - 1)
            print(
                f"\r[{'#' * int(30 * share):<30}] {share:4.0%}, {left:.0f} s left\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )

    def clear(self) -> None:
        if self.drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
