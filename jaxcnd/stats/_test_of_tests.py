"""Plan Kazan, Shi, Groce and Bray's test of tests, which makes any test private."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import LEVEL, PROBABILITY, Real, describe, static_count
from jaxcnd._jax import entry, pytrees
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import array_module
from jaxcnd.stats._binomial._power import binomial_power
from jaxcnd.stats._shared._arguments import CountNoise, check_noise

_LEVELS = 1 / (1 + np.exp(-np.linspace(-7, 2, 128)))
"""From 0.001 to 0.88, so close together that the best of them is about 0.003 short at most."""
_MOST_PARTS, _CHOICES = 10_000, 96
"""The numbers of parts that are tried grow by a tenth each, which takes in every one up to 10."""


class PartsPlan(NamedTuple):
    """How to run a test of tests.

    Attributes:
        parts: The number of parts to split the records into.
        level: The level at which to test each part.
        power: The power of the whole private test.
    """

    parts: Array
    level: Array
    power: Array


def plan_test_of_tests(
    power: Callable[[int, np.ndarray], Real], n: int, noise: CountNoise, alpha: Real = 0.05
) -> PartsPlan:
    """Plan how to make any test private, by counting the parts of the data on which it rejects.

    To follow the plan, split the records at random into ``parts`` parts, test each at ``level``,
    and release the number that reject. Then call
    ``binomial_test(released, parts, level, noise, "greater")``.

    Args:
        power: ``power(size, levels)`` is the ordinary test's power on ``size`` records, at each of
            a NumPy vector of levels. It may be NaN where a part is too small.
        n: The number of records.
        noise: The noise that will be added to the count. For an integer release, its
            whole noise.
        alpha: The private test's level.

    Returns:
        The ``PartsPlan`` with the most power, from a grid of levels and numbers of parts.

    Guarantee:
        Changing one record changes one part, so the count has sensitivity 1. The plan must not
        depend on the data, and a part whose test cannot be computed must count as not rejecting.

    References:
        Kazan, Shi, Groce and Bray (2023), *The Test of Tests: A Framework for Differentially
        Private Hypothesis Testing*.

    Examples:
        A two-sided z-test, of an effect of half a standard deviation:

        >>> from scipy.stats import chi2, ncx2
        >>> power = lambda size, levels: ncx2.sf(chi2.isf(levels, 1), 1, size / 4)
        >>> plan = jaxcnd.stats.plan_test_of_tests(power, 100, jaxcnd.Tulap(1.0))
        >>> print(f"{plan.parts:.0f} {plan.level:.2f} {plan.power:.2f}")
        10 0.16 0.72
    """
    check_noise(noise, 1, "greater")
    if not callable(power):
        raise TypeError(f"power must be a function of a size and levels, got {describe(power)}.")
    n, alpha = static_count("n", n, most=10**12), LEVEL.check("alpha", alpha)
    # Of the ways to get parts of one size, the most parts is the best.
    tried = np.geomspace(1, min(n, _MOST_PARTS), _CHOICES).round().astype(np.int64)
    parts = np.unique(n // (n // tried))
    rows = [_powers(power, int(size)) for size in n // parts]
    arrays = array_module(rows)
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
