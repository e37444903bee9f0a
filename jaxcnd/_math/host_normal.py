"""The normal cdf for NumPy arrays. Loading SciPy's takes as long as twenty epsilons of a run."""

import math
from typing import Any

import numpy as np

_FEW = 400
"""Up to this many, a call of Python's ``erfc`` for each is quicker than the series."""
_CENTRE, _UNDERFLOW = 3.0, 28.0
_SERIES = (
    1.0740069070883398, -0.8833944531698822, 0.5902283571040834,
    -0.3104672619007076, 0.11952776128820793, -0.0268272346202972,
    -0.0012124166447237397, 0.0030340619426476403, -0.000548309523208722,
    -0.000276777385409292, 0.00010756056294457399, 3.0395933600042993e-05,
    -1.746752460495402e-05, -4.742312628919742e-06, 2.7593436512725854e-06,
    9.850187404535528e-07, -4.011149500675881e-07, -2.1584134251948163e-07,
    4.2575172945714996e-08, 3.711758008722039e-08, -1.3625838478763073e-09,
    -2.9899720844114534e-09,
)  # fmt: skip
"""``(x + 3) exp(x^2) erfc(x)`` in powers of ``(x - 3) / (x + 3)``, constant term first. It matches
at Chebyshev's nodes for ``x`` from 0 to 28, and is within 4e-16 between them."""


def ndtr(z: Any) -> Any:
    x = np.asarray(z * -math.sqrt(0.5))
    if x.size <= _FEW:
        return np.array([*map(math.erfc, x.ravel().tolist())], x.dtype).reshape(x.shape) / 2
    size = np.minimum(np.abs(x), _UNDERFLOW)
    shifted = size + _CENTRE
    ratio, series = (size - _CENTRE) / shifted, np.zeros_like(x)
    for coefficient in _SERIES[::-1]:
        series *= ratio
        series += coefficient
    tail = series / (2 * shifted) * np.exp(-size * size)
    return np.where(x > 0, tail, 1 - tail)
