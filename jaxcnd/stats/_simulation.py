"""Tests and intervals for any release that can be simulated: Awan and Wang's repro samples."""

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
    """The largest p-value that was found in the null, and the parameter that has it."""

    pvalue: Array
    theta: Array


class SimulationInterval(Node):
    """An interval for each parameter, which all hold together. It unpacks as ``(low, high)``.

    Attributes:
        at_edge: For each parameter, whether an end is the box's own, so that the box set it.
        empty: Whether every parameter was rejected. The ends are then NaN.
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
    """Test whether the parameter behind ``observed`` lies in the box ``bounds = (low, high)``.

    ``simulate(key, theta)`` makes data, clamps, adds noise and returns the release. At each theta
    it runs on ``jax.random.split(key, replicates)``, and ``p(theta)`` is the share of that pool,
    with ``observed``, that is no deeper than ``observed``. The p-value is the largest in the box.
    ``depth(release, pool, theta)`` replaces Mahalanobis depth, and must ignore the pool's order.

    Guarantee:
        This is post-processing. It is valid at any sample size if ``key`` is independent of the
        release and the search finds the largest ``p(theta)``.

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
    """Return each parameter's range over the thetas in ``bounds`` that are not rejected.

    The arguments, ``p(theta)`` and the guarantee are those of ``simulation_test``.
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
