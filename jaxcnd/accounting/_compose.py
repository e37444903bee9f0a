"""Composition of any guarantees."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._numerics import Real, instance, is_traced, poison
from jaxcnd.accounting._base import require_guarantee
from jaxcnd.accounting._composed import Composed
from jaxcnd.accounting._from_renyi import RenyiBounded, add_up
from jaxcnd.accounting._rounds import TIMES, Recipe, group_alike, joined, spread_out
from jaxcnd.tradeoffs import GaussianDP, Tradeoff, common_relation, with_relation

_MOST_OPENED = 1e7
"""Past this many steps, one grid for them all is coarser than composing a composition."""


def compose(*guarantees: Tradeoff, times: Real = 1, schedule: bool = False) -> Tradeoff:
    """Return the guarantee of running mechanisms with these guarantees, all of them ``times`` over.

    A guarantee with array parameters is a batch, and gives a batch. With ``schedule=True`` its
    elements are instead the steps of one run, and ``times`` may give a count for each.

    Guarantee:
        Each mechanism may depend on earlier outputs, but its guarantee is fixed in advance.
        Gaussian guarantees compose exactly, and Renyi bounds add up. Otherwise the result is never
        stronger than the truth. Its parts must have one neighbour relation, and it holds for
        the smallest of their groups.

    >>> f = jaxcnd.accounting.compose(jaxcnd.GaussianDP(0.3), jaxcnd.GaussianDP(0.4))
    >>> print(f"{f.mu:.2f}")
    0.50
    """
    if not guarantees:
        raise ValueError("compose needs at least one guarantee.")
    times = TIMES.check("times", times)
    if schedule and not np.size(times):
        raise ValueError("A schedule must have at least one step.")
    for f in guarantees:
        instance("Each argument", f, Tradeoff, "compose(f, g, times=10) or compose(*many)")
        require_guarantee(f)
    relation = common_relation(*guarantees)
    return with_relation(_compose(guarantees, times, schedule), relation)


def _compose(guarantees: Sequence[Tradeoff], times: Array, schedule: bool) -> Tradeoff:
    gaussians = [f for f in guarantees if isinstance(f, GaussianDP)]
    bounded = [f for f in guarantees if isinstance(f, RenyiBounded)]
    others = [f for f in guarantees if not isinstance(f, GaussianDP | RenyiBounded)]
    # Each of these two kinds adds up in closed form.
    merged: list[Tradeoff] = [*add_up(bounded, times, schedule)]
    if gaussians:
        merged.append(_Gaussian(_root_sum_square([f.mu for f in gaussians], times, schedule)))
    if len(merged) == 1 and not others:
        return merged[0]
    rounds = group_alike(merged, 1.0)
    # Under a schedule, a single guarantee is used in every step that times has.
    repeats = times.sum() if schedule and np.ndim(times) else times
    whole: list[Tradeoff] = []
    for f in others:
        if _opens(f, repeats) and not (schedule and f._shape):
            rounds += [r.repeated(repeats) for r in f.recipe.rounds]
        else:
            whole.append(f.deepened() if isinstance(f, Composed) else f)
    rounds += [spread_out(f, times) for f in whole] if schedule else group_alike(whole, times)
    return Composed(Recipe(*joined(rounds)))


def _opens(f: Tradeoff, times: Array) -> TypeGuard[Composed]:
    """Whether to repeat a composition's rounds, which is tighter unless there are too many."""
    if not isinstance(f, Composed):
        return False
    counts = [r.times for r in f.recipe.rounds]
    return is_traced(counts, times) or max(map(np.max, counts)) * np.max(times) <= _MOST_OPENED


def _root_sum_square(mus: list[Array], times: Array, schedule: bool) -> Array:
    xp: Any = jnp if is_traced(mus, times) else np
    # A negative traced mu must not square into a valid one.
    squares = [times * xp.where(mu >= 0, xp.asarray(mu, float) ** 2, np.nan) for mu in mus]
    total = sum(xp.sum(s) if schedule else s for s in squares)
    root = xp.where(total == 0, 0.0, xp.sqrt(xp.where(total == 0, 1.0, total)))
    return poison(root, TIMES.contains(jnp.asarray(times)).all()) if xp is jnp else root[()]


class _Gaussian(GaussianDP):
    """A composition of Gaussians, which is read in float64 as accounting's other results are."""

    _is_accounted = True

    def _group(self, k: Array) -> "_Gaussian":
        return _Gaussian(k * self.mu)

    def _describe(self) -> str:
        return f"GaussianDP(mu={self.mu})"
