"""The most powerful private test on a small sample space, as a convex program."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxcnd._checks import LEVEL, Real, real
from jaxcnd._jax import precision
from jaxcnd._jax.promotion import jit
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.stats._rules._is_private import adjacent_pairs
from jaxcnd.stats._shared._arguments import PMF
from jaxcnd.tradeoffs import Tradeoff, check_tradeoff, power_and_slope, require

_MAX_POINTS, _MAX_ROUNDS = 10_000, 100
"""Limits on the time: each round solves a program that has a variable for each point."""
_TOLERANCE, _HIGHS_TOLERANCE = 5e-10, 1e-10
"""Half of the slack in ``is_private``, and the finest that HiGHS accepts."""
_OFF_THE_END, _STEEPEST = 1e-13, 1e9
"""Tangents stay this far from a vertical one, which would ruin the program's scaling."""


def most_powerful_rule(
    null_pmf: Real,
    true_pmf: Real,
    f: Tradeoff,
    alpha: float = 0.05,
    *,
    exact_size: bool = False,
    neighbours: Real | None = None,
) -> np.ndarray:
    """Return the f-DP test function of level ``alpha`` with the most power under ``true_pmf``.

    It solves linear programs with SciPy's HiGHS, adding tangents of ``f`` as constraints until the
    solution is private. So its arguments cannot be traced.

    Args:
        null_pmf: The chance of each point under the null, in the shape of ``true_pmf``. Leading
            axes list the members of a composite null.
        true_pmf: The chance of each point under the alternative, for at most 10,000 points.
        f: The guarantee, a single curve.
        alpha: The test's level.
        exact_size: Whether the chance of rejecting must equal ``alpha`` under each null, as an
            unbiased test's does on the boundary of the null.
        neighbours: The points that differ in one person, as in ``is_private``.

    Returns:
        A NumPy array in the shape of ``true_pmf``: the chance of rejecting at each point.

    Guarantee:
        The result passes ``is_private``, and is optimal up to the solver's tolerance. No data are
        read, so no privacy is spent.

    References:
        Awan and Vadhan (2023), Proposition B.1 in the supplement.

    Examples:
        >>> null, truth = [0.25, 0.5, 0.25], [0.01, 0.18, 0.81]
        >>> print(jaxcnd.stats.most_powerful_rule(null, truth, jaxcnd.ApproxDP(1.0)).round(3))
        [0.014 0.039 0.107]
    """
    from scipy import optimize, sparse

    if is_traced(null_pmf, true_pmf, f, alpha):
        raise TypeError("most_powerful_rule runs on the host, so its arguments cannot be traced.")
    require(f, "solve for the most powerful test", waive=("symmetric", "nontrivial"))
    if not np.all(check_tradeoff(f).findings["symmetric"].ok):
        # Only for a symmetric curve does a bound on rejecting also bound not rejecting.
        f = f.symmetrize()
    shape = np.shape(real("true_pmf", true_pmf))
    gain = np.asarray(PMF.check("true_pmf", true_pmf, len(shape)), np.float64).ravel()
    null = np.asarray(PMF.check("null_pmf", null_pmf, len(shape)), np.float64)
    if null.shape[-len(shape) :] != shape or f._shape:
        raise ValueError(
            f"null_pmf must end in the shape {shape}, got {null.shape}, and f must be one curve."
        )
    if gain.size > _MAX_POINTS:
        raise ValueError(
            f"true_pmf must have at most {_MAX_POINTS:,} points. For sums, use exchangeable_rule."
        )
    null = null.reshape(-1, gain.size)
    sizes = np.full(len(null), float(LEVEL.check("alpha", alpha)))
    here, there = adjacent_pairs(shape, neighbours)
    identity = sparse.identity(gain.size, format="csr")

    rows, limits = [sparse.csr_matrix(null)], [sizes]
    equalities = {"A_eq": null, "b_eq": sizes} if exact_size else {}
    options = {f"{side}_feasibility_tolerance": _HIGHS_TOLERANCE for side in ("primal", "dual")}
    for _ in range(_MAX_ROUNDS):
        matrix, bound = sparse.vstack(rows), np.concatenate(limits)
        solution = optimize.linprog(
            -gain, matrix, bound, bounds=(0, 1), options=options, **equalities
        )
        if not solution.success:
            raise RuntimeError(f"HiGHS could not solve the program: {solution.message}")
        phi = np.clip(solution.x, 0, 1)
        with precision.host_float64():
            power, slope, intercept = map(
                np.asarray, _tangents(precision.cast(f, np.float64), phi[there])
            )
        broken = phi[here] > power + _TOLERANCE
        if not broken.any():
            return phi.reshape(shape)
        rows.append(identity[here[broken]] - sparse.diags(slope[broken]) @ identity[there[broken]])
        limits.append(intercept[broken])
    raise RuntimeError(
        f"The cutting planes did not converge in {_MAX_ROUNDS} rounds. Use fewer points."
    )


@jit
def _tangents(f: Tradeoff, phi: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the power at ``phi`` and a tangent near it. The one at zero may be vertical."""
    touch = jnp.clip(phi, _OFF_THE_END, 1 - _OFF_THE_END)
    power, slope = power_and_slope(f, touch)
    return power, jnp.minimum(slope, _STEEPEST), power - slope * touch
