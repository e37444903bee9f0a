"""Sum up a guarantee in a number or two."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxcnd._checks import PROBABILITY, Real
from jaxcnd._jax import entry
from jaxcnd._math import special
from jaxcnd.accounting._allocation import with_half_the_nodes
from jaxcnd.accounting._composition import _questions
from jaxcnd.accounting._composition._composed import Composed
from jaxcnd.accounting._composition._questions import run_on_grid
from jaxcnd.accounting._composition._rounds import Recipe
from jaxcnd.accounting._composition._stacking import group_alike
from jaxcnd.accounting._curves._base import require_guarantee
from jaxcnd.accounting._curves._lines import Lines
from jaxcnd.accounting._summaries._gaussian_fit import SLACK, GaussianFit, fit_gaussian, own_fit
from jaxcnd.accounting._summaries._renyi import ORDER, divergence
from jaxcnd.tradeoffs import GaussianDP, Tradeoff, read_delta, require_tradeoff


def advantage(f: Tradeoff) -> Array:
    """Return the most by which any attack's true-positive rate can exceed its false-positive rate.

    Args:
        f: A guarantee.

    Returns:
        The advantage, from 0 to 1. It equals ``f.delta_at(0)``.

    Guarantee:
        It bounds the total variation distance between the outputs on neighbouring datasets.

    References:
        Dong, Roth and Su, arXiv 1905.02383.

    Examples:
        >>> print(f"{jaxcnd.accounting.advantage(jaxcnd.ApproxDP(1.0)):.4f}")
        0.4621
    """
    require_guarantee(f)
    return f.delta_at(0.0) if isinstance(f, Composed) else read_delta(f, 0.0, "float64")


def epsilon_error(f: Tradeoff, delta: Real) -> Array:
    """Estimate how far discretisation puts ``f.epsilon_at(delta)`` above the true epsilon.

    Args:
        f: A guarantee.
        delta: A probability, such as 1e-5.

    Returns:
        The change in epsilon when the step of a composition's grid is doubled, which is typically
        three times the error. It is zero for any other guarantee.

    Guarantee:
        This is an estimate and not a bound, so do not subtract it from an epsilon that you report.

    References:
        Doroshenko et al., arXiv 2207.04380, for the grid.

    Examples:
        >>> print(jaxcnd.accounting.epsilon_error(jaxcnd.ApproxDP(1.0), 0.1))
        0.0
    """
    require_tradeoff("f", f)
    epsilon = coarse = f.epsilon_at(delta)
    if isinstance(f, Composed):
        recipe = Recipe(*with_half_the_nodes(f.recipe.rounds))
        coarse = run_on_grid(_questions.epsilon_at, recipe, PROBABILITY.check("delta", delta), 2.0)
    return entry.run(
        _questions.distance, coarse, epsilon, precision="float64", numpy_up_to=math.inf
    )


def gaussian_mu(f: Tradeoff, slack: Real = SLACK) -> GaussianFit:
    """Return the strongest Gaussian guarantee that ``f`` implies, up to a slack.

    Args:
        f: A guarantee. A ``GaussianDP`` is its own fit.
        slack: How far the Gaussian curve may rise above ``f``. Without some, events of vanishing
            probability decide the answer: DP-SGD would get no credit for subsampling, and any
            ``f(0) < 1`` gives infinity.

    Returns:
        The least such ``mu``, which may be infinite, and the largest gap between the two curves.

    Guarantee:
        ``GaussianDP(mu)(alpha) <= f(alpha) + slack`` at every ``alpha``.

    References:
        Gomez et al., arXiv 2503.10945.

    Examples:
        >>> fit = jaxcnd.accounting.gaussian_mu(jaxcnd.GaussianDP(0.5))
        >>> print(fit.mu, fit.gap)
        0.5 0.0
    """
    require_guarantee(f)
    slack = PROBABILITY.check("slack", slack)
    if isinstance(f, GaussianDP):
        return entry.run(own_fit, f.mu, slack, precision="float64", light=True)
    return entry.run(fit_gaussian, f, slack, precision="float64", light=True)


def renyi(f: Tradeoff, order: Real) -> Array:
    """Return the Renyi divergence that a guarantee implies.

    Args:
        f: A guarantee.
        order: From 1, which gives the Kullback-Leibler divergence, to 10,000.

    Returns:
        The divergence, in the worse of its two directions. It is infinite if ``f(0) < 1``, or if
        rounding cannot rule that out, as for a curve of yours that has no ``power`` of its own.
        One that has is read down to an alpha of about 1e-230, and its divergence is finite if the
        integral has settled by then.

    Guarantee:
        The mechanism that ``f`` describes has Renyi DP with this order and divergence. A result
        of accounting knows more than its curve, so for noise made from one, pass
        ``noise.tradeoff``. Without a closed form the divergence is found by quadrature, to about
        1e-4 on either side.

    References:
        Mironov, arXiv 1702.07476, for Renyi DP.
        Dong, Roth and Su, arXiv 1905.02383, for the conversion.

    Examples:
        >>> print(f"{jaxcnd.accounting.renyi(jaxcnd.GaussianDP(2.0), 3):.3f}")
        6.000
    """
    require_guarantee(f)
    recipe = f.recipe if isinstance(f, Composed) else Recipe(*group_alike([f], 1.0))
    return entry.run(
        divergence, recipe, ORDER.check("order", order), precision="float64", light=True
    )


def corner_ratio(lines: Lines, target: Tradeoff, allowance: Array) -> Array:
    """Return the largest ratio of the run's advantage to the target's, over the run's corners.

    The target is convex, so the run's polygon is above it if its corners are.
    """
    alpha, power = jnp.append(lines.alpha, lines.c), jnp.append(lines.power, 1 - lines.c)
    allowance += special.tiny(alpha)
    ratios = (power - alpha) / (target.power(alpha) - alpha + allowance)
    # A corner whose alpha underflows is held to the target's delta at its line's epsilon.
    epsilon, delta = jnp.append(lines.epsilon, 0.0), jnp.append(lines.delta, lines.delta[-1])
    lost = (alpha == 0) & (delta > delta[0])
    ratios = jnp.where(lost, delta / (target._delta_at(epsilon) + allowance), ratios)
    # XLA's maximum may drop a NaN, which must not pass for a run that meets its target.
    return jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios))
