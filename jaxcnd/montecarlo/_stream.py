"""Feed chunks to the devices until every cell is finished, and add up what comes back."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcnd._checks import describe, static_count
from jaxcnd._jax import internals, precision
from jaxcnd._math import bits
from jaxcnd.montecarlo import _identity
from jaxcnd.montecarlo._checkpoint import Checkpoint, Stored
from jaxcnd.montecarlo._grid import Grid
from jaxcnd.montecarlo._precision import LOOKS, is_precise
from jaxcnd.montecarlo._program import LARGEST_DEFAULT, Program
from jaxcnd.montecarlo._progress import ProgressBar
from jaxcnd.montecarlo._summaries import Moments, Summary

_MOST_REPLICATES = 2**53
"""Counts are held in float64. At a nanosecond each, this many would take over three months."""
_MOST_LAID_OUT = 1 << 32
"""A cell lays out no more at once, so that the tiles of all cells can be numbered in 64 bits."""
_PROBED_CELLS, _PROBED_REPLICATES = 4, 64
"""A checkpoint holds these results from each group, by which to recognise ``fn``."""


class Run:
    """``table`` has a row for each cell: its count of replicates, and then its flattened totals.

    A chunk changes it in one assignment, so it is whole whenever Ctrl-C arrives.
    """

    def __init__(
        self,
        fn: Any,
        keys: Array,
        replicates: int,
        grid: Grid,
        args: Any,
        summary: Summary,
        stderr: float | None = None,
    ) -> None:
        """``keys`` is one key for all the cells, or has one for each."""
        if internals.under_trace():
            raise TypeError(
                "montecarlo streams from the host, so it cannot be traced. Put jit, "
                "vmap or grad inside fn."
            )
        if not callable(fn):
            raise TypeError(f"fn must be a function of a key, got {describe(fn)}.")
        self.replicates = min(static_count("replicates", replicates, most=2**63), _MOST_REPLICATES)
        self.grid, self.args, self.summary, self.stderr = grid, tuple(args), summary, stderr
        keys = keys if keys.ndim else bits.batchable_key(bits.spent(keys))
        self.impl = jax.random.key_impl(keys)
        self.keys = np.asarray(jax.random.key_data(keys)).reshape(keys.size, -1)
        self.programs = [
            Program(fn, self.keys, self.impl, group, self.args, summary) for group in grid.groups
        ]
        self.structure, self.shapes = self.programs[0].structure, self.programs[0].shapes
        if any((p.structure, p.shapes) != (self.structure, self.shapes) for p in self.programs):
            raise ValueError("fn must return the same structure and shapes for every setting.")
        self.table = np.zeros((grid.size, 1 + summary.parts * sum(map(math.prod, self.shapes))))
        self.has_stopped = np.zeros(grid.size, bool)

    @property
    def counts(self) -> np.ndarray:
        return self.table[:, :1]

    def totals(self, rows: np.ndarray) -> np.ndarray:
        parts = self.summary.parts
        return rows[:, 1:].reshape(len(rows), parts, (rows.shape[1] - 1) // parts)

    def unflattened(self, elements: np.ndarray) -> Any:
        """Give an array of cells and elements the grid's axes and the structure of the result."""
        pieces = np.split(elements, np.cumsum([*map(math.prod, self.shapes)], dtype=int), axis=1)
        leaves = (
            piece.reshape(self.grid.shape + shape + elements.shape[2:])[()]
            for piece, shape in zip(pieces, self.shapes, strict=False)
        )
        return jax.tree.unflatten(self.structure, leaves)

    def finish(self, chunk_size: int | None, checkpoint: Any, progress: bool) -> None:
        if chunk_size is not None:
            most = max(self.replicates, LARGEST_DEFAULT)
            chunk_size = min(static_count("chunk_size", chunk_size), most)
        if not self.shapes:
            self.table[:, 0] = self.replicates  # fn returns no numbers, so there is nothing to run.
            return
        with self._resumed(checkpoint, chunk_size) as save_if_due:
            bar = ProgressBar(self._share_done, progress)
            try:
                for program in self.programs:
                    while (goals := self._goals(program.group.cells)) is not None:
                        for _ in self._advance(program, self.table, program.group.cells, goals):
                            save_if_due()
                            bar.show()
            finally:
                bar.clear()

    def _share_done(self) -> float:
        return float(np.mean(np.where(self.has_stopped, 1, self.table[:, 0] / self.replicates)))

    def _goals(self, cells: np.ndarray) -> np.ndarray | None:
        """Return the count that each cell should reach next, or None if all are finished."""
        rows, goals = self.table[cells], np.full(cells.size, self.replicates)
        counts = rows[:, 0].astype(np.int64)
        if self.stderr is not None:
            found = Moments.of(self.totals(rows))
            # More replicates cannot mend a NaN or an infinity.
            is_settled = is_precise(rows[:, :1], found, self.stderr) | ~np.isfinite(found.squares)
            self.has_stopped[cells] = stops = np.isin(counts, LOOKS) & is_settled.all(axis=1)
            next_look = LOOKS[np.searchsorted(LOOKS, counts, side="right")]
            goals = np.where(stops, counts, np.minimum(next_look, goals))
        return goals if np.any(goals > counts) else None

    def _advance(
        self, program: Program, table: np.ndarray, rows: np.ndarray, goals: np.ndarray
    ) -> Iterator[None]:
        """Bring each member's row towards its goal, yielding while the next chunk runs."""
        counts = table[rows, 0].astype(np.int64)
        needed = np.minimum(-((counts - goals) // program.size), _MOST_LAID_OUT)
        ends, running = np.cumsum(needed), None
        for first in range(0, ends[-1] + program.tiles, program.tiles):
            launched = None
            if (tiles := np.arange(first, min(first + program.tiles, ends[-1]))).size:
                members = np.searchsorted(ends, tiles, side="right")
                starts = counts[members] + program.size * (tiles - ends[members] + needed[members])
                sizes = np.minimum(goals[members] - starts, program.size)
                launched = rows[members], sizes, program.launch(members, starts, sizes)
            if running:
                self._merge(table, *running[:2], program.fetch(running[2], running[1].size))
                yield
            running = launched

    def _merge(
        self, table: np.ndarray, rows: np.ndarray, sizes: np.ndarray, tiles: np.ndarray
    ) -> None:
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        old = table[rows[firsts]]
        totals = self.summary.merge(old[:, 0], self.totals(old), firsts, sizes, tiles)
        counts = old[:, 0] + np.add.reduceat(sizes, firsts)
        table[rows[firsts]] = np.column_stack([counts, totals.reshape(len(old), -1)])

    @contextlib.contextmanager
    def _resumed(self, path: Any, chunk_size: int | None) -> Iterator[Callable[[], None]]:
        """Compile, take up the checkpoint's totals, and yield a function that saves when due."""
        checkpoint = None if path is None else Checkpoint(path)
        with checkpoint.held() if checkpoint else contextlib.nullcontext() as old:
            for program in self.programs:
                program.compile(chunk_size)
            if checkpoint is None:
                yield lambda: None
                return
            ours = Stored(self._header(), self.table, self._probe())
            if old is not None:
                if reason := self._mismatch(old, ours):
                    raise checkpoint.refusal(reason)
                self.table[:] = old.table
            checkpoint.start(ours)
            try:
                yield lambda: checkpoint.save(ours, if_due=True)
            finally:
                checkpoint.save(ours)

    def _header(self) -> dict[str, Any]:
        outputs = jax.tree.unflatten(self.structure, map(str, self.shapes))
        parts = {
            "kind of estimate": (self.summary.name, self.summary.edges),
            "key": (str(self.impl), self.keys),
            "grid": ([*self.grid.values.items()], [group.cells for group in self.grid.groups]),
            "args": self.args,
            "precision": np.dtype(precision.default_float()).name,
            "output": outputs,
        }
        return {
            "run": {name: _identity.digest(part) for name, part in parts.items()},
            "stderr": self.stderr,
            "environment": _identity.environment(),
            "code": _identity.digest([program.outline() for program in self.programs]),
        }

    def _probe(self) -> np.ndarray:
        tables = []
        for program in self.programs:
            size = program.group.cells.size
            chosen = np.unique(np.linspace(0, size - 1, _PROBED_CELLS).astype(int))
            goals, rows = np.zeros((2, size), np.int64)
            goals[chosen], rows[chosen] = _PROBED_REPLICATES, np.arange(chosen.size)
            tables.append(np.zeros((chosen.size, self.table.shape[1])))
            for _ in self._advance(program, tables[-1], rows, goals):
                pass
        return np.concatenate(tables)

    def _mismatch(self, old: Stored, ours: Stored) -> str | None:
        """Say why this run would not have arrived at the old totals."""
        try:
            was, now = old.header, ours.header
            for name, hashed in now["run"].items():
                if was["run"][name] != hashed:
                    return f"is from a run that differs in its {name}"
            if (old.table.shape, old.probe.shape) != (ours.table.shape, ours.probe.shape):
                return "is damaged"
            same_code = was["environment"] != now["environment"] or was["code"] == now["code"]
            probes = map(self.totals, (old.probe, ours.probe))
            if not (same_code and self.summary.agree(_PROBED_REPLICATES, *probes)):
                return "is from a run that differs in its fn"
            if (most := old.table[:, 0].max()) > self.replicates:
                return f"already has {most:,.0f} replicates, which is more than were asked for"
            if (self.stderr or 0) > (was["stderr"] or 0):
                return "is from a run with a smaller stderr, or with none"
        except (KeyError, TypeError):
            return "is damaged"
        return None
