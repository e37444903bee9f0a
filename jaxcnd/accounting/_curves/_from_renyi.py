"""The best guarantee that bounds on Renyi divergences imply."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcnd._checks import NON_NEGATIVE, Domain, Real
from jaxcnd._jax import entry, meshes, precision, pytrees
from jaxcnd._jax.pytrees import Node, array_module, is_traced
from jaxcnd._math import special
from jaxcnd.accounting._curves._lines import FromLines, Lines
from jaxcnd.accounting._curves._renyi_tangents import concentrated_lines, listed_lines
from jaxcnd.tradeoffs import SteepestLine, Tradeoff, tagged

_ORDER = Domain("be above 1", lambda order: order > 1)
_SHOWN = 6


def from_zcdp(rho: Real) -> Tradeoff:
    """Return the best guarantee that every rho-zCDP mechanism has.

    Args:
        rho: The parameter of zero-concentrated DP, 0 or more.

    Returns:
        A guarantee that remembers ``rho``, so that ``compose`` adds up the rhos.

    Guarantee:
        It holds if the Renyi divergence of every order is at most ``rho * order``. It is weaker
        than ``GaussianDP(sqrt(2 rho))``, which Gaussian noise with this ``rho`` has.

    References:
        Bun and Steinke, arXiv 1605.02065, for zCDP.
        Balle et al., arXiv 1905.09982, for Renyi bounds as limits on an attack.

    Examples:
        >>> print(f"{jaxcnd.accounting.from_zcdp(0.015).epsilon_at(1e-7):.3f}")
        0.855
    """
    return concentrated(rho, 0.0)


def concentrated(rho: Real, xi: Real) -> Tradeoff:
    """Return the guarantee of the bound ``xi + rho * order``."""
    costs = NON_NEGATIVE.check("rho", rho), NON_NEGATIVE.check("xi", xi)
    arrays = array_module(costs)
    both = meshes.laid_out_alike(
        lambda *c: arrays.stack(arrays.broadcast_arrays(*c), axis=-1), *costs
    )
    return RenyiBounded(_Bounds(None, both))


def from_renyi(orders: Real, divergences: Real) -> Tradeoff:
    """Return the best guarantee of a mechanism whose Renyi divergences are at most these.

    Args:
        orders: A vector of orders above 1, which cannot be traced.
        divergences: A bound for each order, on the last axis.

    Returns:
        A guarantee that remembers the bounds. ``compose`` adds up those with the same orders.

    Guarantee:
        It holds if every bound does, whichever neighbour comes first.

    References:
        Mironov, arXiv 1702.07476, for Renyi DP.
        Balle et al., arXiv 1905.09982, for Renyi bounds as limits on an attack.

    Examples:
        >>> print(f"{jaxcnd.accounting.from_renyi([2, 32], [0.03, 0.48]).epsilon_at(1e-7):.3f}")
        0.856
    """
    if is_traced(orders):
        raise TypeError("orders must be concrete. Only the divergences can be traced.")
    listed = np.atleast_1d(np.asarray(_ORDER.check("orders", orders), np.float64))
    bounds = NON_NEGATIVE.check("divergences", divergences)
    bounds = array_module(bounds).atleast_1d(bounds)
    if listed.ndim != 1 or not listed.size or bounds.shape[-1] != listed.size:
        raise ValueError(
            "orders must be a vector as long as the last axis of divergences, got shapes "
            f"{listed.shape} and {bounds.shape}."
        )
    rising = np.argsort(listed)
    return RenyiBounded(_Bounds(listed[rising], bounds[..., rising]))


class _Bounds(Node):
    """``costs`` are the divergences at ``orders``, or ``(rho, xi)`` if there are no orders."""

    orders: Array | None
    costs: Array
    _vectors = ("orders", "costs")
    _runs_in_numpy = True

    def __init__(self, orders: Any, costs: Array) -> None:
        self.orders, self.costs = orders, costs


def _lines_of(bounds: _Bounds) -> Lines:
    def one(bounds: _Bounds) -> Lines:
        if bounds.orders is None:
            return concentrated_lines(bounds.costs)
        return listed_lines(bounds.orders, bounds.costs)

    return pytrees.map_members(one, bounds)


class RenyiBounded(FromLines):
    """A curve that remembers its bounds, which compose more tightly than it does."""

    bounds: _Bounds
    lines: Lines

    def __init__(self, bounds: _Bounds) -> None:
        self.bounds = bounds
        if is_traced(bounds):
            # Lines would not survive being rounded to float32.
            precision.require_float64()
        self.lines = entry.run(_lines_of, bounds, precision="float64", numpy_up_to=entry.FEW)

    def __repr__(self) -> str:
        orders, costs = self.bounds.orders, self.bounds.costs
        with np.printoptions(threshold=_SHOWN):
            if orders is not None or not hasattr(costs, "shape"):
                return tagged(self, f"from_renyi({orders}, {costs})")
            has_xi = is_traced(costs) or np.any(costs[..., 1])
            return tagged(
                self, f"from_zcdp({costs[..., 0]}{f', xi={costs[..., 1]}' if has_xi else ''})"
            )

    def _valid(self) -> Array:
        return jnp.all(self.bounds.costs >= 0, axis=-1)

    def _lower_half(self, like: Array) -> Lines:
        return self.lines

    def _divergence(self, order: Array) -> Array:
        """Return the least bound at this order or a higher one."""
        orders, costs = self.bounds.orders, self.bounds.costs
        if orders is None:
            return costs[1] + costs[0] * order
        return jnp.where(orders >= order, costs, jnp.inf).min()

    def _pure_epsilon(self) -> Array:
        """Return the bound at an infinite order, which the lines only come close to."""
        orders, costs = self.bounds.orders, self.bounds.costs
        if orders is None:
            return jnp.where(costs[..., 0] == 0, costs[..., 1], jnp.inf)
        return jnp.where(jnp.isinf(orders[..., -1]), costs[..., -1], jnp.inf)

    def _profile(self, epsilon: Array) -> tuple[Array, Array]:
        pure = self._pure_epsilon()
        is_past = jnp.isfinite(pure) & (epsilon >= pure)
        return (jnp.where(is_past, 0.0, self.lines.delta_at(epsilon)),) * 2

    def _epsilon_at(self, delta: Array) -> Array:
        return special.at_most(self.lines.epsilon_at(delta), self._pure_epsilon())

    def _steepest_line(self) -> SteepestLine:
        pure, (epsilon, delta) = self._pure_epsilon(), self.lines.steepest()
        is_pure = jnp.isfinite(pure)
        return SteepestLine(jnp.where(is_pure, pure, epsilon), jnp.where(is_pure, 0.0, delta))


def add_up(parts: Sequence[tuple[RenyiBounded, Array]], schedule: bool) -> list[RenyiBounded]:
    """Compose the guarantees that have the same orders, each of which comes with its count."""
    kinds: dict[Any, list[tuple[_Bounds, Array]]] = {}
    for f, times in parts:
        orders = f.bounds.orders
        key = id(orders) if orders is None or is_traced(orders) else np.asarray(orders).tobytes()
        kinds.setdefault(key, []).append((f.bounds, times))

    @np.errstate(over="ignore")
    def summed(alike: list[tuple[_Bounds, Array]]) -> RenyiBounded:
        arrays = array_module(alike)

        def cost(bounds: _Bounds, times: Array) -> Array:
            # A negative traced cost must not be made up for by the others.
            once = arrays.where(bounds.costs >= 0, arrays.asarray(bounds.costs, float), np.nan)
            return arrays.asarray(times)[..., None] * once

        spent = [cost(*part) for part in alike]
        total: Any = sum(s.reshape(-1, s.shape[-1]).sum(axis=0) if schedule else s for s in spent)
        return RenyiBounded(_Bounds(alike[0][0].orders, total))

    return [summed(alike) for alike in kinds.values()]
