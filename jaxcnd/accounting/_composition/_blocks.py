"""Read many Gaussian steps together, a block of them at a time. This is for NumPy alone."""

import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcnd._jax import backend, entry, pytrees
from jaxcnd.accounting._curves._mixtures import Mixture, ReplaceOneGaussian
from jaxcnd.accounting._curves._sampled import Subsampled
from jaxcnd.tradeoffs import CurveOf, GaussianDP, Profile

BLOCK = 32
"""Enough steps to hide Python's overhead, and few enough for their arrays to stay in the cache."""


def is_elementwise(f: Profile) -> bool:
    """Whether the loss has a density, and the profile broadcasts over ``f``'s parameters."""
    if isinstance(f, Subsampled | CurveOf):
        return is_elementwise(f.f)
    if isinstance(f, Mixture):
        return is_elementwise(f.usual) and is_elementwise(f.rare)
    is_gaussian = isinstance(f, GaussianDP | ReplaceOneGaussian)
    return is_gaussian and not pytrees.holds_user_curve(jax.tree.structure(f))


def goes_in_blocks(f: Profile, rounds: int) -> bool:
    """Whether steps like ``f`` are read in blocks, in a composition of this many rounds."""
    return backend.is_numpy() and rounds > entry.FEW and is_elementwise(f)


def blocks(
    members: Profile, times: Any, *others: Any, size: int = BLOCK
) -> Iterator[tuple[Any, ...]]:
    """Yield the arguments a block at a time, as columns that broadcast against a row of losses."""
    for start in range(0, len(times), size):
        column = operator.itemgetter(np.s_[start : start + size, None])
        yield jax.tree.map(column, (members, times, *others))
