"""Prepare a guarantee to go inside another, such as a sample or an allocation of it."""

import numpy as np

from jaxcnd._jax import internals
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._composition._composed import (
    Composed,
    ComposedByDirection,
    as_guarantee,
    deepened,
)
from jaxcnd.accounting._curves._base import Asymmetric, ungrouped
from jaxcnd.tradeoffs import Tradeoff, check_tradeoff, relation_of, with_relation


def to_build_on(f: Tradeoff) -> Tradeoff | ComposedByDirection:
    """Return ``f`` with a profile that holds far into the tail, and has its directions in order."""
    if not isinstance(f := symmetric(f), Composed):
        return f
    return ComposedByDirection(f) if _has_two_known_directions(f) else deepened(f)


def with_deep_curve(f: Tradeoff) -> Tradeoff:
    """Return the same guarantee, with a curve that holds far into the tail."""
    return deepened(f) if isinstance(f, Composed) else f


def symmetric(f: Tradeoff) -> Tradeoff:
    """Return the guarantee that ``f`` gives whichever neighbour comes first."""
    return f if _is_symmetric(f) else with_relation(as_guarantee(f), relation_of(f))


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
