"""Amplification by Poisson subsampling."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxcnd._checks import PROBABILITY, Real, broadcastable
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._composition._composed import Composed, ComposedByDirection, as_guarantee
from jaxcnd.accounting._composition._inner import to_build_on
from jaxcnd.accounting._curves._base import ONE_RECORD, require_add_remove, require_guarantee
from jaxcnd.accounting._curves._from_renyi import RenyiBounded
from jaxcnd.accounting._curves._pmfs import Pair
from jaxcnd.accounting._curves._sampled import SampledByDirection, SampledPair, Subsampled
from jaxcnd.tradeoffs import Profile, Tradeoff, with_relation


def subsample(f: Tradeoff, rate: Real) -> Tradeoff:
    """Return the guarantee of running an f-DP mechanism on a Poisson sample.

    Args:
        f: The mechanism's guarantee for adding or removing a record.
        rate: The chance that a record is sampled: the expected batch size over the dataset's size.

    Returns:
        A symmetric guarantee. ``compose`` still accounts for adding a record and for removing one
        separately, which is tighter.

    Guarantee:
        Neighbours differ by adding or removing one record, even if ``f`` holds for a group. Each
        record is in the sample independently, and the sample stays secret.

    References:
        Dong, Roth and Su, arXiv 1905.02383.

    Examples:
        >>> f = jaxcnd.accounting.subsample(jaxcnd.ApproxDP(1.0), 0.01)
        >>> print(f"{f.epsilon_at(0):.5f}")
        0.01704
    """
    rate = PROBABILITY.check("rate", rate, "It is the expected batch size over the dataset's size.")
    require_guarantee(f)
    require_add_remove(f, "subsample", 'For Gaussian noise, use dp_sgd with neighbours="replace".')
    if np.ndim(rate):
        broadcastable(f=f, rate=rate)
    if isinstance(f, Composed | RenyiBounded) and is_one(rate):
        # Their parts compose more tightly than their curve.
        return with_relation(f, ONE_RECORD)
    step = sampled(f, rate)
    return step if isinstance(step, Tradeoff) else with_relation(as_guarantee(step), ONE_RECORD)


def sampled(f: Tradeoff, rate: Array) -> Profile:
    """Return the profile of ``f`` on a sample, which has a curve too if that has a closed form."""
    if isinstance(f, Pair):
        return SampledPair(f, rate)
    inner = to_build_on(f)
    if isinstance(inner, ComposedByDirection):
        return SampledByDirection(inner, rate)
    return Subsampled(inner, rate)


def is_one(value: Array) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == 1)
