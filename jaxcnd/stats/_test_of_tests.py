"""Plan Kazan, Shi, Groce and Bray's test of tests, which makes any test private."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, PROBABILITY, Real, describe, static_count
from jaxcnd._jax import entry, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.stats._binomial._power import binomial_power
from jaxcnd.stats._shared._arguments import CountNoise, check_noise

_LEVELS = 1 / (1 + np.exp(-np.linspace(-7, 2, 128)))
"""From 0.001 to 0.88, so close together that the best of them is about 0.003 short at most."""
_MOST_PARTS, _CHOICES = 10_000, 96
"""The numbers of parts that are tried grow by a tenth each, which takes in every one up to 10."""


class PartsPlan(NamedTuple):
    """How many parts to split the data into, each part's level, and the whole test's power."""

    parts: Array
    level: Array
    power: Array


def plan_test_of_tests(
    power: Callable[[int, np.ndarray], Real], n: int, noise: CountNoise, alpha: Real = 0.05
) -> PartsPlan:
    """Choose how to make any test private, by counting the parts of the data on which it rejects.

    ``power(size, levels)`` is that test's power on ``size`` records, for a NumPy vector of levels.
    It may be NaN where a part is too small. Split the ``n`` records at random, test each part at
    the plan's level, release the number that reject, and use
    ``binomial_test(released, parts, level, noise, "greater")``.

    Guarantee:
        Changing one record changes one part, so the count has sensitivity 1. The plan must not
        depend on the data, and a part whose test fails must count as not rejecting.
    """
    check_noise(noise, 1, "greater")
    if not callable(power):
        raise TypeError(f"power must be a function of a size and levels, got {describe(power)}.")
    n, alpha = static_count("n", n, most=10**12), LEVEL.check("alpha", alpha)
    # Of the ways to get parts of one size, the most parts is the best.
    tried = np.geomspace(1, min(n, _MOST_PARTS), _CHOICES).round().astype(np.int64)
    parts = np.unique(n // (n // tried))
    rows = [_powers(power, int(size)) for size in n // parts]
    arrays: Any = jnp if is_traced(rows) else np
    batch = (1,) * len(pytrees.batch_shape(noise, alpha))
    counts, levels = (x.reshape(-1, *batch) for x in np.meshgrid(parts, _LEVELS, indexing="ij"))
    chances = arrays.stack(rows).reshape(-1, *batch)
    if arrays is np and np.isnan(chances).all():
        raise ValueError("power is NaN for every size and level, so there is nothing to choose by.")
    chances = arrays.where(arrays.isnan(chances).all(), np.nan, arrays.nan_to_num(chances))
    powers = binomial_power(counts, levels, chances, noise, alpha, "greater")
    counts, levels = (x.ravel().astype(powers.dtype) for x in (counts, levels))
    return entry.run(_best, counts, levels, powers, precision="given")


def _powers(power: Callable[[int, np.ndarray], Real], size: int) -> Any:
    found = PROBABILITY.check("power's result", power(size, _LEVELS.copy()), nan_ok=True)
    if np.shape(found) != _LEVELS.shape:
        raise ValueError(f"power must give a number for each level, got shape {np.shape(found)}.")
    return found


def _best(parts: Array, levels: Array, powers: Array) -> PartsPlan:
    best, ok = jnp.argmax(powers, axis=0), ~jnp.isnan(powers).any(axis=0)
    return PartsPlan(*(poison(x, ok) for x in (parts[best], levels[best], powers.max(axis=0))))
