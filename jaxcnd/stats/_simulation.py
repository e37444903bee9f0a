"""Tests and intervals for any release that can be simulated: Awan and Wang's repro samples."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import (
    FINITE,
    LEVEL,
    Real,
    broadcastable,
    describe,
    finite_bounds,
    prng_key,
    static_count,
    traceable,
)
from jaxcnd._jax import derivatives, entry, precision
from jaxcnd._jax.derivatives import poison
from jaxcnd._jax.pytrees import Node, is_traced
from jaxcnd._math import bits
from jaxcnd.stats._repro import Depth, Model, Simulate, accepted_bounds, highest_rank

_MOST_PARAMETERS, _MOST_REPLICATES = 20, 10**6
"""An interval's cost grows as the square of the first. Float32 must count past the second."""


class SimulationResult(NamedTuple):
    """The outcome of ``simulation_test``.

    Attributes:
        pvalue: The largest p-value that was found in the null.
        theta: The parameters that have it.
    """

    pvalue: Array
    theta: Array


class SimulationInterval(Node):
    """An interval for each parameter, which all hold together. It unpacks as ``(low, high)``.

    Attributes:
        low: Each parameter's lower end.
        high: Each parameter's upper end.
        at_edge: For each parameter, whether an end is on ``bounds``, so that the data did not set
            it.
        empty: Whether every ``theta`` was rejected. The ends are then NaN.
    """

    low: Array
    high: Array
    at_edge: Array
    empty: Array

    def __init__(self, low: Array, high: Array, at_edge: Array, empty: Array) -> None:
        self.low, self.high, self.at_edge, self.empty = low, high, at_edge, empty

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low, self.high))

    def __getitem__(self, index: int) -> Array:
        return (self.low, self.high)[index]


class _Method(NamedTuple):
    simulate: Simulate
    depth: Depth | None
    replicates: int


def simulation_test(
    key: Array,
    observed: Real,
    simulate: Simulate,
    bounds: tuple[Real, Real],
    *,
    replicates: int = 200,
    depth: Depth | None = None,
) -> SimulationResult:
    """Test whether the parameters behind any release that you can simulate lie within ``bounds``.

    At each ``theta``, ``simulate`` runs on ``jax.random.split(key, replicates)``. Those releases
    and ``observed`` form a pool, and ``p(theta)`` is the share of the pool whose depth is at most
    that of ``observed``. The p-value is the largest ``p(theta)`` within ``bounds``.

    Args:
        key: A JAX random key, chosen once and independently of the release.
        observed: The values that were released.
        simulate: ``simulate(key, theta)`` draws data for the parameters ``theta``, clamps them,
            adds noise and returns the release. JAX must be able to trace it.
        bounds: The null hypothesis, as ``(low, high)``: two numbers, or vectors of up to 20.
        replicates: The number of simulations at each ``theta``.
        depth: ``depth(release, pool, theta)`` is lower for a release that is more unusual in the
            pool, and must ignore the pool's order. By default, Mahalanobis depth.

    Returns:
        A ``SimulationResult``.

    Guarantee:
        The p-value is valid at any sample size if the search finds the largest ``p(theta)``, which
        no search can promise for every simulator. This is post-processing, so it spends no privacy.

    References:
        Awan and Wang, *Simulation-based, Finite-sample Inference for Privatized Data*.

    Examples:
        >>> simulate = lambda key, theta: theta + jaxcnd.Tulap(1.0).sample(key)
        >>> result = jaxcnd.stats.simulation_test(jax.random.key(0), 20.0, simulate, (0, 1))
        >>> print(f"{result.pvalue:.3f}")
        0.005
    """
    args, method = _checked(key, observed, simulate, bounds, replicates, depth)
    return entry.run(_test, *args, precision="given", method=method)


def simulation_interval(
    key: Array,
    observed: Real,
    simulate: Simulate,
    bounds: tuple[Real, Real],
    confidence: Real = 0.95,
    *,
    replicates: int = 200,
    depth: Depth | None = None,
) -> SimulationInterval:
    """Return confidence intervals for the parameters behind any release that you can simulate.

    Args:
        key: A JAX random key, chosen once and independently of the release.
        observed: The values that were released.
        simulate: ``simulate(key, theta)`` draws data for the parameters ``theta``, clamps them,
            adds noise and returns the release. JAX must be able to trace it.
        bounds: The region to search, as ``(low, high)``: two numbers, or vectors of up to 20.
        confidence: The least chance that all the intervals hold.
        replicates: The number of simulations at each ``theta``.
        depth: ``depth(release, pool, theta)`` is lower for a release that is more unusual in the
            pool, and must ignore the pool's order. By default, Mahalanobis depth.

    Returns:
        A ``SimulationInterval``: each parameter's range over the thetas whose ``p(theta)``, as
        ``simulation_test`` defines it, is above ``1 - confidence``.

    Guarantee:
        The intervals hold together with chance at least ``confidence``, at any sample size, if the
        true parameters are within ``bounds`` and the search finds the furthest such thetas. This is
        post-processing, so it spends no privacy.

    References:
        Awan and Wang, *Simulation-based, Finite-sample Inference for Privatized Data*.

    Examples:
        >>> simulate = lambda key, theta: theta + jax.random.normal(key)
        >>> args = jax.random.key(0), 3.0, simulate, (-10, 10)
        >>> low, high = jaxcnd.stats.simulation_interval(*args)
        >>> print(f"{low:.0f} {high:.0f}")
        1 5
    """
    args, method = _checked(key, observed, simulate, bounds, replicates, depth)
    alpha = 1 - LEVEL.check("confidence", confidence)
    if np.ndim(alpha):
        raise ValueError(f"confidence must be one number, got shape {np.shape(alpha)}.")
    # A level such as 1 - 0.95 may have been rounded to just below a p-value that it means.
    rounding = float(jnp.finfo(jnp.result_type(alpha)).eps)
    if not is_traced(alpha) and _rank_needed(np.asarray(alpha) + rounding, method.replicates) < 1:
        raise ValueError(
            f"With {replicates} replicates no p-value is as low as {alpha:.3g}, so nothing could "
            f"be rejected. Use at least {np.ceil(np.round(1 / alpha, 3)) - 1:.0f}."
        )
    alpha = precision.following(alpha, 0.0)
    return entry.run(_interval, *args, alpha, precision="given", method=method, rounding=rounding)


def _rank_needed(alpha: Any, replicates: int) -> Any:
    """Return how many simulations put a p-value above ``alpha``."""
    return alpha * (replicates + 1) // 1


def _checked(
    key: Array, observed: Real, simulate: Simulate, bounds: Any, replicates: int, depth: Any
) -> tuple[tuple[Array, ...], _Method]:
    for name, fn in [("simulate", simulate)] + [("depth", depth)] * (depth is not None):
        if not (callable(fn) and isinstance(fn, Hashable)):
            raise TypeError(
                f"{name} must be a function, or a callable that can be hashed, got {describe(fn)}."
            )
    low, high = finite_bounds(bounds)
    broadcastable(low=low, high=high)
    shape = np.broadcast_shapes(np.shape(low), np.shape(high))
    if len(shape) > 1 or not 0 < np.prod(shape) <= _MOST_PARAMETERS:
        raise ValueError(
            f"bounds must be vectors of 1 to {_MOST_PARAMETERS} parameters, got shape {shape}."
        )
    if not is_traced(low, high) and np.any(np.greater(low, high)):
        raise ValueError(f"bounds must be (low, high) with low <= high, got {low} and {high}.")
    replicates = static_count("replicates", replicates, most=_MOST_REPLICATES)
    arrays = FINITE.check("observed", observed), low, high
    # A search runs in JAX's default precision, so float32 data must not round the bounds.
    if precision.default_float() == np.float64:
        arrays = precision.widen(arrays)
    return (bits.spent(prng_key(key)), *arrays), _Method(simulate, depth, replicates)


def _refuse_derivatives(tree: Any) -> Any:
    """Refuse derivatives: of the arguments, and of a result for what ``simulate`` closes over."""
    return derivatives.not_differentiable(
        tree, "A search over simulations", "anything that it is given"
    )


def _model(key: Array, *arrays: Array, method: _Method) -> tuple[Model, Array]:
    """Return the model, and whether its traced arguments are valid."""
    simulate, depth, replicates = method
    observed, *bounds = _refuse_derivatives(arrays)
    low, high = jnp.broadcast_arrays(*bounds)
    with traceable("simulate"):
        shape = jax.eval_shape(lambda theta: jnp.asarray(simulate(key, theta)), low).shape
    if shape != observed.shape or not observed.size:
        raise ValueError(
            f"observed must have the shape of simulate's release, {shape}, got {observed.shape}. "
            "For several releases, use jax.vmap."
        )
    if depth is not None:
        pool = jnp.broadcast_to(observed, (replicates + 1, *shape))
        with traceable("depth"):
            found = jax.eval_shape(lambda *a: jnp.asarray(depth(*a)), observed, pool, low).shape
        if found:
            raise ValueError(f"depth must give one number for a release, got shape {found}.")
    ok = jnp.isfinite(observed).all() & jnp.all(jnp.isfinite(high - low) & (low <= high))
    keys = jax.random.split(bits.batchable_key(key), replicates)
    return Model.of(simulate, keys, depth, observed, low, high), ok


def _test(
    key: Array, observed: Array, low: Array, high: Array, method: _Method
) -> SimulationResult:
    model, ok = _model(key, observed, low, high, method=method)
    count, theta = highest_rank(model)
    pvalue = (1 + count) / (method.replicates + 1)
    return _refuse_derivatives(SimulationResult(poison(pvalue, ok), poison(theta, ok)))


def _interval(
    key: Array,
    observed: Array,
    low: Array,
    high: Array,
    alpha: Array,
    method: _Method,
    rounding: float,
) -> SimulationInterval:
    model, ok = _model(key, observed, low, high, method=method)
    needed = _rank_needed(_refuse_derivatives(alpha) + rounding, method.replicates)
    ok &= (needed >= 1) & (alpha < 1)
    low, high = _refuse_derivatives(accepted_bounds(model, needed))
    at_edge = ((low <= model.low) | (high >= model.high)) & (model.low < model.high)
    return SimulationInterval(
        poison(low, ok), poison(high, ok), at_edge & ok, jnp.isnan(low).any() & ok
    )
