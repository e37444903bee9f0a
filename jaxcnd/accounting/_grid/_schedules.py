"""Add up many Gaussian steps at the few frequencies that their sum keeps. This is for NumPy alone.

No step's spectrum exceeds 1 in size, so a frequency that some of the steps silence stays silent.
A long run keeps a few dozen, and those cost less to sum directly than a step's FFT does.
"""

import functools
from typing import Any

import numpy as np

from jaxcnd.accounting._composition._blocks import blocks
from jaxcnd.accounting._grid._discretise import Nodes
from jaxcnd.accounting._grid._plan import Grid
from jaxcnd.accounting._grid._spectra import UNHEARD, Discretised, Totals, block_size, transform

_WAVE_COST = 5
"""One frequency at one node costs about as much as this many points of an FFT."""
_MOST_WAVES = 1 << 20
"""Keeps a table of frequencies by nodes to some 50 MB."""


def schedule_totals(rows: tuple[Any, ...], grid: Grid, points: int) -> Totals:
    """Return the totals of one kind's ``rows``, which come from ``by_kind``."""
    size, angle = np.zeros((2, 2, points // 2 + 1))
    rest, heard = np.zeros((3, 2)), np.arange(points // 2 + 1)
    for f, times, tops, either_order in blocks(*rows, size=block_size(grid, points)):
        steps, times = Discretised.of(f, tops, either_order, grid, points), times[:, 0]
        bound = size[:, heard]
        if heard.size * steps.losses.size * _WAVE_COST > points:
            bound += times.sum() * log_bound(steps)[:, heard]
        heard = heard[~np.all(bound < UNHEARD, axis=0)]
        once = steps.totals(spectra(steps, heard))
        size[:, heard] += np.einsum("r,drk->dk", times, once.log_spectrum_size)
        angle[:, heard] += np.einsum("r,drk->dk", times, once.spectrum_angle)
        rest += np.stack(once[2:]) @ times
    kept = np.full_like(size, -np.inf)
    kept[:, heard] = size[:, heard]
    return Totals(kept, angle, *rest)  # type: ignore[arg-type]


def log_bound(steps: Discretised) -> Any:
    """Bound the size of every step's spectrum, by that of their common mass plus all the rest."""
    least = Nodes(*(side.min(axis=1) for side in steps.tilted))
    common = transform(least, steps.tilt.nodes, steps.points)
    return np.log(np.abs(common) + np.maximum(1 - common[:, :1].real, 0.0))


def spectra(steps: Discretised, heard: Any) -> Any:
    """Return each step's spectrum at the frequencies ``heard``."""
    (up, down), nodes, points = steps.tilted, steps.tilt.nodes, steps.points
    if heard.size * nodes.size > min(up.shape[1] * points // _WAVE_COST, _MOST_WAVES):
        each = (Nodes(up[:, i], down[:, i]) for i in range(up.shape[1]))
        return np.stack([transform(one, nodes, points)[:, heard] for one in each], axis=1)
    waves = roots_of_unity(points)[heard[:, None] * nodes % points]
    # Unlike a matrix product this starts no threads, which would cost more than they save.
    summed = functools.partial(np.einsum, "drn,kn->drk")
    # A power magnifies the rounding of a spectrum near 1, so only its distance from 1 is summed.
    real = np.sum(up + down, axis=-1, keepdims=True) + summed(up + down, waves.real - 1)
    return real - 1j * summed(up - down, waves.imag.copy())


@functools.lru_cache(maxsize=2)
def roots_of_unity(points: int) -> Any:
    return np.exp(2j * np.pi * np.fft.fftfreq(points))
