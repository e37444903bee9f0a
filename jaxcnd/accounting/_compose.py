"""Composition of any guarantees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxcnd._checks import Real, instance
from jaxcnd._jax import pytrees
from jaxcnd._jax.derivatives import poison_outside
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import array_module, is_traced
from jaxcnd.accounting._composition._composed import Composed, deepened
from jaxcnd.accounting._composition._rounds import (
    FRACTION_HINT,
    TIMES,
    TRACED_TIMES,
    Recipe,
    Rounds,
)
from jaxcnd.accounting._composition._stacking import group_alike, joined, repeated, spread_out
from jaxcnd.accounting._curves._base import require_guarantee
from jaxcnd.accounting._curves._from_renyi import RenyiBounded, add_up
from jaxcnd.tradeoffs import (
    GaussianDP,
    ReadInFloat64,
    Tradeoff,
    common_relation,
    grouped,
    tagged,
    with_relation,
)

_ADDS_UP = GaussianDP, RenyiBounded
"""The kinds of guarantee that compose in closed form."""
_LEAST_MU = 1e-150
"""The square of a much smaller mu underflows."""


@usual_promotion()
def compose(*guarantees: Tradeoff, times: Real = 1, schedule: bool = False) -> Tradeoff:
    """Return the guarantee of running several mechanisms on the same data.

    Args:
        *guarantees: One for each mechanism. One with array parameters is a batch, and gives a
            batch.
        times: How often all of them are run, from 1 to 1e9. A traced count may be fractional, and
            the result then lies between those of whole counts.
        schedule: Whether the elements of a batch are instead the steps of one run. ``times`` may
            then give a count for each.

    Returns:
        The total guarantee. If every part is a ``GaussianDP``, so is the result.

    Guarantee:
        Each mechanism may depend on earlier outputs, but its guarantee is fixed in advance.
        Gaussian guarantees compose exactly, and Renyi bounds add up. Otherwise the result is never
        stronger than the truth. Its parts must have one neighbour relation, and it holds for
        the smallest of their groups.

    References:
        Dong, Roth and Su, arXiv 1905.02383, for composition.
        Doroshenko et al., arXiv 2207.04380, for the grid that it is computed on.

    Examples:
        >>> f = jaxcnd.accounting.compose(jaxcnd.GaussianDP(0.3), jaxcnd.GaussianDP(0.4))
        >>> print(f"{f.mu:.2f}")
        0.50
    """
    if not guarantees:
        raise ValueError("compose needs at least one guarantee.")
    times = TIMES.check("times", times, FRACTION_HINT)
    if is_traced(times):
        times = poison_outside(times, TRACED_TIMES.contains)
    if schedule and not np.size(times):
        raise ValueError("A schedule must have at least one step.")
    for f in guarantees:
        instance("Each argument", f, Tradeoff, "compose(f, g, times=10) or compose(*many)")
        require_guarantee(f)
    relation = common_relation(*guarantees)
    return with_relation(_closed_form_or_grid(guarantees, times, schedule), relation)


def _closed_form_or_grid(guarantees: Sequence[Tradeoff], times: Array, schedule: bool) -> Tradeoff:
    parts: list[tuple[Tradeoff, Array]] = []
    rounds: list[Rounds] = []
    whole: list[Tradeoff] = []
    for f in guarantees:
        if isinstance(f, _ADDS_UP):
            parts.append((f, times))
        elif not isinstance(f, Composed):
            whole.append(f)
        else:
            # A composition is taken apart, so that nesting changes nothing.
            counts = times * np.ones(f._shape) if schedule and f._shape else times
            for r in f.recipe.rounds:
                if isinstance(r.members, _ADDS_UP):
                    parts += [(member, own * counts) for member, own in r.rows()]
            rest = [r for r in f.recipe.rounds if not isinstance(r.members, _ADDS_UP)]
            if _too_many(rest, counts, schedule):
                rest = group_alike([deepened(Composed(Recipe(*rest)))], 1.0)
            rounds += [new for r in rest for new in repeated(r, counts, schedule)]
    rounds += [spread_out(f, times) for f in whole] if schedule else group_alike(whole, times)
    if is_traced(times):
        rounds = [pytrees.replace(r, is_fractional=True) for r in rounds]

    merged = _added_up(parts, schedule)
    if len(merged) == 1 and not rounds:
        return merged[0]
    return Composed(Recipe(*joined([*group_alike(merged, 1.0), *rounds])))


def _too_many(rounds: Sequence[Rounds], times: Array, schedule: bool) -> bool:
    """Whether repeating these rounds would pass the largest count that one grid takes."""
    counts = [r.times for r in rounds]
    if not rounds or is_traced(counts, times):
        return False
    repeats = np.sum(times) if schedule else np.max(times)
    return not TRACED_TIMES.contains(max(map(np.max, counts)) * repeats)


def _added_up(parts: Sequence[tuple[Tradeoff, Array]], schedule: bool) -> list[Tradeoff]:
    """Compose the Renyi bounds, and the Gaussians, each of which comes with its count."""
    merged: list[Tradeoff] = [
        *add_up([(f, times) for f, times in parts if isinstance(f, RenyiBounded)], schedule)
    ]
    if gaussians := [(f.mu, times) for f, times in parts if isinstance(f, GaussianDP)]:
        merged.append(_Gaussian(_root_sum_square(gaussians, schedule)))
    return merged


@np.errstate(over="ignore")
def _root_sum_square(gaussians: list[tuple[Array, Array]], schedule: bool) -> Array:
    arrays = array_module(gaussians)

    def square(mu: Array) -> Array:
        # A tiny mu must not square to no loss, nor a negative traced one into a valid one.
        raised = arrays.where((mu > 0) & (mu < _LEAST_MU), _LEAST_MU, mu)
        return arrays.where(mu >= 0, raised**2, np.nan)

    squares = [times * square(arrays.asarray(mu, float)) for mu, times in gaussians]
    total = sum(arrays.sum(s) if schedule else s for s in squares)
    return arrays.where(total == 0, 0.0, arrays.sqrt(arrays.where(total == 0, 1.0, total)))[()]


class _Gaussian(GaussianDP, ReadInFloat64):
    """A composition of Gaussians, which is read in float64 as accounting's other results are."""

    def group(self, k: Real) -> Tradeoff:
        return grouped(self, k, lambda k: _Gaussian(k * self.mu))

    def __repr__(self) -> str:
        return tagged(self, f"GaussianDP(mu={self.mu})")
