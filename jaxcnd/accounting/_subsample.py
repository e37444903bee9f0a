"""Amplification by Poisson subsampling."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxcnd._checks import PROBABILITY, Real, broadcastable
from jaxcnd._jax import internals
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import (
    Composed,
    ComposedByDirection,
    as_guarantee,
    deepened,
)
from jaxcnd.accounting._curves._base import Asymmetric, require_guarantee, ungrouped
from jaxcnd.accounting._curves._from_renyi import RenyiBounded
from jaxcnd.accounting._curves._pmfs import Pair
from jaxcnd.accounting._curves._sampled import (
    ONE_RECORD,
    SampledByDirection,
    SampledPair,
    Subsampled,
)
from jaxcnd.tradeoffs import (
    Tradeoff,
    check_tradeoff,
    relation_of,
    with_relation,
)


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
    if (relation := relation_of(f)) and relation.option != ONE_RECORD.option:
        raise ValueError(
            f'subsample adds or removes a record, but f is about "{f.neighbours}". '
            'For Gaussian noise, use dp_sgd with neighbours="replace".'
        )
    if np.ndim(rate):
        broadcastable(f=f, rate=rate)
    if isinstance(f, Composed | RenyiBounded) and is_one(rate):
        # Their parts compose more tightly than their curve.
        return with_relation(f, ONE_RECORD)
    if isinstance(f, Pair):
        return SampledPair(f, rate)
    if not _is_symmetric(f):
        f = compose(f)
    if not isinstance(f, Composed):
        return Subsampled(f, rate)
    if _has_two_known_directions(f):
        step = SampledByDirection(ComposedByDirection(f), rate)
        return with_relation(as_guarantee(step), ONE_RECORD)
    return Subsampled(deepened(f), rate)


def _is_symmetric(f: Tradeoff) -> bool:
    """A traced curve passes here, and gives NaN later if it is not symmetric."""
    if f._is_proven or is_traced(f):
        return True
    with internals.eval_context():
        return bool(np.all(check_tradeoff(ungrouped(f)).findings["symmetric"].ok))


def _has_two_known_directions(f: Composed) -> bool:
    """Whether adding a record may be the worse direction, and every round's order is known."""
    members = [r.members for r in f.recipe.rounds]
    return all(m._is_proven for m in members) and any(isinstance(m, Asymmetric) for m in members)


def is_one(value: Array) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and bool(value == 1)
