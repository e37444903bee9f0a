"""Privacy filters: the sums that stay valid when each term is chosen after seeing earlier outputs.

docs/methods.md says why each holds. Everything here takes one concrete guarantee, in float64.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from jaxcnd.accounting._allocation import Allocated
from jaxcnd.accounting._composition._composed import Composed, ComposedByDirection
from jaxcnd.accounting._composition._inner import symmetric
from jaxcnd.accounting._composition._members import steepest_line
from jaxcnd.accounting._curves._from_renyi import RenyiBounded, from_renyi, from_zcdp
from jaxcnd.accounting._curves._mixtures import (
    BinomialShift,
    Mixture,
    RandomShift,
    ReplaceOneGaussian,
)
from jaxcnd.accounting._curves._sampled import SampledProfile
from jaxcnd.accounting._curves._worst import WorstOf
from jaxcnd.accounting._read import gaussian_mu, renyi
from jaxcnd.accounting._summaries._renyi import ORDER
from jaxcnd.tradeoffs import ApproxDP, CurveOf, DiscreteGaussianDP, GaussianDP, Profile, Tradeoff

_ORDERS = 1 + np.geomspace(1e-4, 1e9, 3001)
"""Any order gives a valid filter, and the best of these is within 0.01% of the best of all."""
_QUADRATURE_MARGIN = 1 + 3e-4
"""``renyi`` may be 1e-4 too low."""
_SEARCH_MARGIN = 1 + 1e-6
"""``gaussian_mu`` may be 1e-7 too low."""
_LEAST_SQUARE = 1e-300
"""A tiny parameter must not square to no cost."""
_NO_FLOOR = (
    "A guarantee with a delta above 0 at every epsilon has none: use Gaussian or pure noise."
)


class Costs(NamedTuple):
    """What a filter counts, and the same with rho taken over every order and not just one."""

    counted: float
    overall: float


class Filter(NamedTuple):
    """The ``counted`` costs of all spends may add up to ``limit``."""

    unit: str
    limit: float
    costs: Callable[[Tradeoff], Costs]
    guarantee: Callable[[Costs], Tradeoff]
    hint: str = _NO_FLOOR


def filter_for(target: Tradeoff) -> Filter:
    if isinstance(target, GaussianDP):
        return _plain("mu^2", float(target.mu) ** 2, _mu_squared, lambda x: GaussianDP(x**0.5))
    if isinstance(target, ApproxDP) and target.delta == 0:
        pure = _plain("epsilon", float(target.epsilon), _epsilon, ApproxDP)
        return pure._replace(hint="Spend pure DP, or give the target a delta.")
    if isinstance(target, ApproxDP):
        return _at_one_order(float(target.epsilon), float(target.delta))
    if isinstance(target, RenyiBounded) and target.bounds.orders is None:
        return _plain("rho", float(target.bounds.costs[0]), _rho, from_zcdp)
    raise ValueError(
        "target must be a GaussianDP, an ApproxDP or a result of from_zcdp, since no filter is "
        f"proved for other curves, got {target!r}."
    )


def _plain(
    unit: str, limit: float, cost: Callable[[Profile], float], build: Callable[[float], Tradeoff]
) -> Filter:
    if not math.isfinite(limit):
        raise ValueError(f"target must have a finite {unit}, got {limit}.")
    return Filter(unit, limit, lambda f: Costs(*[cost(f)] * 2), lambda total: build(total.counted))


def _at_one_order(epsilon: float, delta: float) -> Filter:
    """Return the filter on rho, measured at the order that turns the most of it into this pair."""
    if not math.isfinite(epsilon) or delta == 1:
        raise ValueError(f"target must limit something, got epsilon {epsilon} and delta {delta}.")
    divergences = epsilon - np.log1p(-1 / _ORDERS) + np.log(delta * _ORDERS) / (_ORDERS - 1)
    best = np.argmax(divergences / _ORDERS)
    order, limit = float(_ORDERS[best]), max(float(divergences[best] / _ORDERS[best]), 0.0)
    return Filter("rho", limit, partial(_rho_at, order), partial(_guarantee_at, order))


def _rho_at(order: float, f: Tradeoff) -> Costs:
    overall = _rho(f)
    if isinstance(f, RenyiBounded):
        return Costs(min(float(f._divergence(order)) / order, overall), overall)  # type: ignore[arg-type]
    if isinstance(f, GaussianDP) or not ORDER.contains(order):
        return Costs(overall, overall)
    return Costs(min(float(renyi(f, order)) * _QUADRATURE_MARGIN / order, overall), overall)


def _guarantee_at(order: float, total: Costs) -> Tradeoff:
    if total.counted == total.overall:
        return from_zcdp(total.overall)
    # A divergence is at most that of any higher order.
    orders = np.union1d(_ORDERS[::20], order)
    at_order = np.where(orders <= order, order * total.counted, np.inf)
    return from_renyi(orders, np.minimum(at_order, orders * total.overall))


def _squared(x: float) -> float:
    return max(x * x, _LEAST_SQUARE) if x else 0.0


def _over_rounds(cost: Callable[[Profile], float], f: Composed | ComposedByDirection) -> float:
    return math.fsum(float(n) * cost(member) for r in f.recipe.rounds for member, n in r.rows())


def _epsilon(f: Profile) -> float:
    """Return the least epsilon of pure DP that is known to hold."""
    if isinstance(f, Tradeoff):
        return float(f.epsilon_at(0.0))
    epsilon, delta = steepest_line(None, f).tolist()
    return math.inf if delta else epsilon


def _mu_squared(f: Profile) -> float:
    """Return the square of the least mu of Gaussian DP that is known to hold, with no slack."""
    if isinstance(f, GaussianDP):
        return _squared(float(f.mu))
    if isinstance(f, Composed | ComposedByDirection):
        return _over_rounds(_mu_squared, f)
    if isinstance(f, WorstOf):
        return max(map(_mu_squared, f.parts))
    if isinstance(f, Mixture):
        return max(_mu_squared(f.usual), _mu_squared(f.rare))
    if isinstance(f, ReplaceOneGaussian):
        return _squared(2 * float(f.mu))
    if isinstance(f, BinomialShift | RandomShift):
        return _squared(float(f.shifts.max() if isinstance(f, RandomShift) else f.size * f.mu))
    # Beyond where alpha underflows, only a bounded loss is sure to stay under a Gaussian's.
    if math.isfinite(epsilon := _epsilon(f)):
        return _squared(_mu_of_pure(f, epsilon))
    # Far in its tail, a sample of a mechanism is as leaky as the mechanism.
    return _mu_squared(f.f) if isinstance(f, SampledProfile | Allocated | CurveOf) else math.inf


def _mu_of_pure(f: Profile, epsilon: float) -> float:
    """The Gaussian curve that passes through the corner of epsilon-DP is below all of it."""
    if epsilon < 1:
        at_corner = math.sqrt(8) * scipy.special.erfinv(math.tanh(epsilon / 2))
    else:
        at_corner = -2 * scipy.special.ndtri_exp(scipy.special.log_expit(-epsilon))
    if isinstance(f, ApproxDP) or not isinstance(f, Tradeoff):
        return float(at_corner)
    return min(float(at_corner), float(gaussian_mu(symmetric(f), 0.0).mu) * _SEARCH_MARGIN)


def _rho(f: Profile) -> float:
    """Return the least rho of zCDP that is known to hold."""
    if isinstance(f, RenyiBounded) and f.bounds.orders is None:
        return float(f.bounds.costs.sum())
    if isinstance(f, Composed | ComposedByDirection):
        return _over_rounds(_rho, f)
    if isinstance(f, WorstOf):
        return max(map(_rho, f.parts))
    if isinstance(f, DiscreteGaussianDP):
        return _squared(float(f.shift) / float(f.sigma)) / 2
    is_gaussian = isinstance(f, GaussianDP)
    if not is_gaussian and math.isfinite(epsilon := _epsilon(f)):
        return _squared(epsilon) / 2
    return _rho(f.f) if isinstance(f, SampledProfile | Allocated) else _mu_squared(f) / 2
