"""The guarantees and budgets, as JSON stores them.

Only what a guarantee was built from is stored. Lines that were found from that are found again.
"""

from typing import Any

import numpy as np

from jaxcnd._checks import NON_NEGATIVE, PROBABILITY, instance, static_count
from jaxcnd._jax import backend, entry
from jaxcnd._kinds import Kind, attributes, by_arguments
from jaxcnd.accounting._allocation import STEPS, Allocated
from jaxcnd.accounting._budget import Budget
from jaxcnd.accounting._compose import _Gaussian
from jaxcnd.accounting._composition._composed import Composed, ComposedByDirection
from jaxcnd.accounting._composition._inner import to_build_on, with_deep_curve
from jaxcnd.accounting._composition._rounds import TIMES, Recipe, Rounds
from jaxcnd.accounting._composition._stacking import group_alike, joined
from jaxcnd.accounting._curves._base import require_guarantee
from jaxcnd.accounting._curves._envelope import Envelope
from jaxcnd.accounting._curves._from_renyi import RenyiBounded, concentrated, from_renyi
from jaxcnd.accounting._curves._lines import Lines
from jaxcnd.accounting._curves._mixtures import (
    LARGEST_GROUP,
    BinomialShift,
    Mixture,
    RandomShift,
    ReplaceOneGaussian,
)
from jaxcnd.accounting._curves._pmfs import PMF, Pair, from_pmfs
from jaxcnd.accounting._curves._sampled import SampledByDirection, SampledPair, Subsampled
from jaxcnd.accounting._curves._worst import WorstOf
from jaxcnd.accounting._subsample import sampled
from jaxcnd.accounting._summaries._filters import Costs
from jaxcnd.tradeoffs import (
    GROUP_SIZE,
    ApproxDP,
    CurveOf,
    DiscreteGaussianDP,
    GaussianDP,
    Group,
    LaplaceDP,
    PiecewiseLinear,
    Profile,
    Symmetrized,
    Tradeoff,
    relation_in,
    require_tradeoff,
)


def _guarantee(f: Any) -> Tradeoff:
    require_guarantee(f)
    return f


def _step(name: str, f: Any) -> Profile:
    instance(name, f, Profile, 'a "GaussianDP"')
    return with_deep_curve(_guarantee(f)) if isinstance(f, Tradeoff) else f


def _proven(name: str, f: Any) -> Any:
    if not (isinstance(f, Profile) and f._is_proven):
        raise ValueError(f"{name} must be a built-in family or a result of accounting.")
    return f


def _read_group(f: Any, k: Any) -> Group:
    require_tradeoff("f", f)
    return Group(with_deep_curve(f), GROUP_SIZE.check("k", k))


def _read_symmetrized(f: Any) -> Symmetrized:
    require_tradeoff("f", f)
    return Symmetrized(f)


def _write_rounds(f: Composed | ComposedByDirection) -> dict[str, Any]:
    rows = [row for r in backend.to_numpy(f.recipe.rounds) for row in r.rows()]
    return {"times": [times for _, times in rows], "parts": [member for member, _ in rows]}


def _read_rounds(times: Any, parts: Any) -> Composed:
    is_list = isinstance(parts, list) and isinstance(times, list | np.ndarray)
    if not (is_list and len(times) == len(parts) > 0):
        raise ValueError("times and parts must be lists of one length, at least 1.")
    rounds: list[Rounds] = []
    for count, part in zip(times, parts, strict=True):
        rounds += group_alike([_step("A part", part)], TIMES.check("times", count))
    return Composed(Recipe(*joined(rounds)))


def _read_lines(epsilon: Any, delta: Any) -> Envelope:
    epsilon, delta = NON_NEGATIVE.check("epsilon", epsilon), PROBABILITY.check("delta", delta)
    is_pair = np.ndim(epsilon) == 1 and np.shape(epsilon) == np.shape(delta) and len(epsilon) > 1
    if not (
        is_pair and epsilon[-1] == 0 and all(np.diff(epsilon) < 0) and all(np.diff(delta) >= 0)
    ):
        raise ValueError("epsilon must fall to 0 and delta must rise, in lists of one length.")
    return Envelope(entry.run(Lines, epsilon, delta, precision="float64", numpy_up_to=np.inf))


def _write_renyi(f: RenyiBounded) -> dict[str, Any]:
    orders, costs = f.bounds.orders, np.asarray(f.bounds.costs)
    if orders is None:
        return {"rho": costs[..., 0], "xi": costs[..., 1]}
    return {"orders": orders, "divergences": costs}


def _read_renyi(**bounds: Any) -> Tradeoff:
    return from_renyi(**bounds) if "orders" in bounds else concentrated(**bounds)


def _read_replace_one(mu: Any, rate: Any) -> ReplaceOneGaussian:
    return ReplaceOneGaussian(NON_NEGATIVE.check("mu", mu), PROBABILITY.check("rate", rate))


def _read_binomial(mu: Any, rate: Any, size: Any) -> BinomialShift:
    mu, rate = NON_NEGATIVE.check("mu", mu), PROBABILITY.check("rate", rate)
    return BinomialShift(mu, rate, static_count("size", size, most=LARGEST_GROUP))


def _read_shifts(shifts: Any, weights: Any) -> RandomShift:
    shifts, weights = NON_NEGATIVE.check("shifts", shifts), PMF.check("weights", weights)
    if np.shape(shifts)[-1:] != np.shape(weights)[-1:]:
        raise ValueError("shifts and weights must have the same length.")
    return RandomShift(shifts, weights)


def _read_mixture(usual: Any, rare: Any, chance: Any) -> Mixture:
    usual, rare = _proven("usual", usual), _proven("rare", rare)
    if any(isinstance(f, Allocated | Composed) for f in (usual, rare)):
        raise ValueError("usual and rare must be single steps.")
    return Mixture(usual, rare, PROBABILITY.check("chance", chance))


def _read_disjoint(parts: Any) -> WorstOf:
    if not (isinstance(parts, list) and parts):
        raise ValueError("parts must be a list of at least one guarantee.")
    return WorstOf(*(to_build_on(_guarantee(f)) for f in parts))


def _write_budget(budget: Budget) -> dict[str, Any]:
    total, relation = budget._state
    return {
        "target": budget.target,
        "spent": total.counted,
        "spent_at_any_order": total.overall,
        "spent_on": relation and relation.words,
    }


def _read_budget(target: Any, spent: Any, spent_at_any_order: Any, spent_on: Any) -> Budget:
    budget, totals = Budget(target), {"spent": spent, "spent_at_any_order": spent_at_any_order}
    total = Costs(*(float(NON_NEGATIVE.check(*item)) for item in totals.items()))
    if total.overall < total.counted:
        raise ValueError(f"spent_at_any_order must be at least {spent}, got {spent_at_any_order}.")
    budget._state = total, budget._state[1] if spent_on is None else relation_in(spent_on)
    return budget


KINDS = [
    by_arguments(ApproxDP, "epsilon", "delta"),
    by_arguments(GaussianDP, "mu"),
    by_arguments(LaplaceDP, "epsilon"),
    by_arguments(PiecewiseLinear, "alpha", "beta"),
    Kind(
        "discrete_gaussian_curve",
        (DiscreteGaussianDP,),
        attributes("sigma", "shift"),
        DiscreteGaussianDP,
    ),
    Kind("group", (Group,), attributes("f", "k"), _read_group),
    Kind("symmetrize", (Symmetrized,), attributes("f"), _read_symmetrized),
    Kind("curve_of", (CurveOf,), attributes("f"), lambda f: CurveOf(_guarantee(_proven("f", f)))),
    Kind("composed_gaussians", (_Gaussian,), attributes("mu"), _Gaussian),
    Kind("compose", (Composed, ComposedByDirection), _write_rounds, _read_rounds),
    Kind(
        "subsample",
        (Subsampled, SampledPair, SampledByDirection),
        attributes("rate", "f"),
        lambda f, rate: sampled(_guarantee(f), PROBABILITY.check("rate", rate)),
    ),
    Kind(
        "allocate",
        (Allocated,),
        attributes("steps", "f"),
        lambda f, steps: Allocated(to_build_on(_guarantee(f)), STEPS.check("steps", steps)),
    ),
    Kind("disjoint", (WorstOf,), attributes("parts"), _read_disjoint),
    Kind("from_pmfs", (Pair,), attributes("without", "with_record"), from_pmfs),
    Kind(
        "from_profile", (Envelope,), lambda f: attributes("epsilon", "delta")(f.lines), _read_lines
    ),
    Kind("renyi_bounds", (RenyiBounded,), _write_renyi, _read_renyi),
    Kind(
        "replace_one_gaussian", (ReplaceOneGaussian,), attributes("mu", "rate"), _read_replace_one
    ),
    Kind("binomial_gaussians", (BinomialShift,), attributes("mu", "rate", "size"), _read_binomial),
    Kind("mixed_gaussians", (RandomShift,), attributes("shifts", "weights"), _read_shifts),
    Kind("mixture", (Mixture,), attributes("chance", "usual", "rare"), _read_mixture),
    Kind("Budget", (Budget,), _write_budget, _read_budget),
]
