"""Mechanisms that run on separate records.

Runs in NumPy or JAX.
"""

from __future__ import annotations

import functools

from jax import Array

from jaxcnd._checks import broadcastable, instance
from jaxcnd._jax import entry
from jaxcnd._jax.backend import xp
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._composition._inner import to_build_on
from jaxcnd.accounting._curves._base import ONE_RECORD, require_guarantee
from jaxcnd.accounting._curves._from_renyi import RenyiBounded, concentrated
from jaxcnd.accounting._curves._worst import WorstOf
from jaxcnd.tradeoffs import GaussianDP, Relation, Tradeoff, common_relation, with_relation


@usual_promotion()
def disjoint(*guarantees: Tradeoff) -> Tradeoff:
    """Return the guarantee of several mechanisms, of which only one sees any given record.

    Args:
        *guarantees: One for each mechanism, for adding or removing a record in its own part.

    Returns:
        The guarantee whose delta at each epsilon is the largest of theirs. If every part is a
        ``GaussianDP``, or every part is zCDP, so is the result.

    Guarantee:
        Neighbours differ by adding or removing one record, or by blanking one if the guarantees
        say so. A record's part must not depend on other records or on any output. A replaced
        record could leave one part and join another, as could a group: take ``group(2)`` of the
        result for that.

    References:
        Dong, Roth and Su, arXiv 1905.02383, for a curve as its (epsilon, delta) pairs.

    Examples:
        >>> f = jaxcnd.accounting.disjoint(jaxcnd.ApproxDP(1.0), jaxcnd.GaussianDP(0.6))
        >>> print(f"{f.epsilon_at(1e-5):.3f}")
        2.445
    """
    if not guarantees:
        raise ValueError("disjoint needs at least one guarantee.")
    for f in guarantees:
        instance("Each argument", f, Tradeoff, "disjoint(f, g) or disjoint(*many)")
        require_guarantee(f)
    broadcastable(**{f"guarantee {i}": f for i, f in enumerate(guarantees, 1)})
    option = (common_relation(*guarantees) or ONE_RECORD).option
    if option == "replace":
        raise ValueError(
            "disjoint cannot take guarantees about replacing a record, which may move it to "
            "another part. Give them for adding or removing one, and take group(2) of the result."
        )
    if mus := [f.mu for f in guarantees if isinstance(f, GaussianDP)]:
        mu = entry.run(_largest, *mus, precision="float64", numpy_up_to=entry.FEW, light=True)
        guarantees = (*(f for f in guarantees if not isinstance(f, GaussianDP)), GaussianDP(mu))
    if all(isinstance(f, RenyiBounded) and f.bounds.orders is None for f in guarantees):
        # Bounds on divergences compose more tightly than their curves.
        costs = (vars(f)["bounds"].costs for f in guarantees)
        most = entry.run(_largest, *costs, precision="float64", numpy_up_to=entry.FEW, light=True)
        guarantees = (concentrated(most[..., 0], most[..., 1]),)
    if len(guarantees) == 1:
        return with_relation(compose(*guarantees), Relation(option))
    worst = WorstOf(*map(to_build_on, guarantees))
    return with_relation(as_guarantee(worst), Relation(option))


def _largest(*costs: Array) -> Array:
    # A negative traced one must not hide behind a larger.
    return functools.reduce(xp.maximum, (xp.where(x >= 0, x, xp.nan) for x in costs))
