"""A record of what has been spent, which refuses to pass a target."""

from __future__ import annotations

import math
import threading
from typing import NoReturn

from jaxcnd._jax import internals, precision
from jaxcnd.accounting._curves._base import require_single
from jaxcnd.accounting._implies import require_covers
from jaxcnd.accounting._summaries._filters import Costs, filter_for
from jaxcnd.tradeoffs import Relation, Tradeoff, relation_of, with_relation

_ROUNDING = 1e-10
"""The share by which a total may pass the limit, so that three spends of 0.1 fit in 0.3."""


class Budget:
    """Records guarantees one at a time, and refuses any that would take the total past a target.

    Threads may share one. It cannot be copied or pickled, since each copy could spend the rest.
    To keep it for a later process, use ``jaxcnd.to_json``.

    Args:
        target: The guarantee that all the spends together must have. It chooses what is added up:
            ``mu^2`` for a ``GaussianDP``, epsilon for a pure ``ApproxDP``, and rho for
            ``from_zcdp`` or an ``ApproxDP`` with a delta.

    Guarantee:
        The spends together have ``target``, even if each was chosen after seeing earlier outputs.
        Checking a running ``compose`` does not give that.

    References:
        Smith and Thakurta, arXiv 2210.17520, for Gaussian DP.
        Feldman and Zrnic, arXiv 2008.11193, for Renyi divergences.
        Tran et al., arXiv 2602.06756, for why ``compose`` will not do.

    Examples:
        >>> budget = jaxcnd.accounting.Budget(jaxcnd.GaussianDP(1.0))
        >>> budget.spend(jaxcnd.GaussianDP(0.6))
        >>> print(f"{budget.remaining.mu:.1f}")
        0.8
    """

    def __init__(self, target: Tradeoff) -> None:
        require_single("Budget", target, name="target")
        with precision.host_float64():
            self._filter = filter_for(target)
        self._target, self._lock = target, threading.Lock()
        self._state = Costs(0.0, 0.0), relation_of(target)

    @property
    def target(self) -> Tradeoff:
        """The guarantee that holds for all the spends together, however they were chosen."""
        return self._target

    @property
    def spent(self) -> Tradeoff:
        """The total so far. If the spends depended on outputs, report ``target`` and not this."""
        total, relation = self._state
        return with_relation(self._filter.guarantee(total), relation)

    @property
    def remaining(self) -> Tradeoff:
        """A guarantee that would use up all that is left."""
        total, relation = self._state
        left = max(self._filter.limit - total.counted, 0.0)
        return with_relation(self._filter.guarantee(Costs(left, left)), relation)

    def spend(self, f: Tradeoff) -> None:
        """Record a guarantee, or raise ``ValueError`` and record nothing.

        Call it before the mechanism runs, and outside ``jit``, which would record only once.

        Args:
            f: One concrete guarantee, about the same neighbours as the target and earlier spends.

        Examples:
            >>> budget = jaxcnd.accounting.Budget(jaxcnd.ApproxDP(1.0))
            >>> budget.spend(jaxcnd.LaplaceDP(0.25))
            >>> print(budget.spent.epsilon)
            0.25
        """
        require_single("spend", f)
        if internals.under_trace():
            raise TypeError(
                "spend must be called outside jit, vmap, grad and loops of lax, which would record "
                "it once however often the mechanism ran."
            )
        require_covers(relation_of(f), relation_of(self._target), "f", "The target")
        with precision.host_float64():
            costs = self._filter.costs(f)
        with self._lock:
            total, relation = self._state
            relation = _shared(relation, relation_of(f))
            after = Costs(*map(_sum_rounded_up, total, costs))
            if not after.counted <= self._filter.limit * (1 + _ROUNDING):
                raise ValueError(self._refusal(f, costs.counted, total.counted))
            self._state = after, relation

    def _refusal(self, f: Tradeoff, cost: float, spent: float) -> str:
        unit, limit = self._filter.unit, self._filter.limit
        if not math.isfinite(cost):
            return (
                f"This budget adds up {unit}, and {f!r} has no finite {unit} that is known, so "
                f"nothing was spent. {self._filter.hint}"
            )
        return (
            f"{f!r} costs {cost:.6g} in {unit}, but only {max(limit - spent, 0):.6g} of the "
            f"budget's {limit:.6g} is left, so nothing was spent."
        )

    def __repr__(self) -> str:
        spent, unit, limit = self._state[0].counted, self._filter.unit, self._filter.limit
        return f"Budget({self._target!r}, {unit} spent: {spent:.6g} of {limit:.6g})"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Budget cannot be copied or pickled, since each copy could spend all that is left. "
            "To move it to another process, use jaxcnd.to_json."
        )


def _shared(before: Relation | None, new: Relation | None) -> Relation | None:
    """Return the relation that holds for the spends so far and a new one."""
    if before and new and before.option != new.option:
        raise ValueError(
            f'f is about "{new.words}", but earlier spends are about "{before.words}".'
        )
    return min(filter(None, (before, new)), default=None)


def _sum_rounded_up(total: float, cost: float) -> float:
    """A cost that is rounded away could be spent without end."""
    rounded = total + cost
    is_low = math.isfinite(rounded) and math.fsum([total, cost, -rounded]) > 0
    return math.nextafter(rounded, math.inf) if is_low else rounded
