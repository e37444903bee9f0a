"""Check a distribution against the four conditions that make it canonical for a guarantee."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcnd._checks import POSITIVE, describe, require_unmasked
from jaxcnd._jax import precision
from jaxcnd.tradeoffs import Tradeoff, require

_SHIFTS, _BINS, _WIDEST = 16, 1 << 18, 1 << 16
"""Shifts that are tried, bins across the distribution, and the reach that those can cover."""
_NEGLECTED, _OFF_THE_END = 1e-12, 1e-8
"""The mass left off the grid. Nearer the ends than the second, rounding looks like a fault."""
_FAILURES = {
    "private": "1: some shift of at most 1 is easier to detect than f allows",
    "tight": "2: the tradeoff at a shift of 1 is not f",
    "threshold": "3: the best attack on a shift of 1 is not a threshold",
    "symmetric": "4: the distribution is not symmetric about zero",
}


class Condition(NamedTuple):
    ok: bool
    violation: float


@dataclasses.dataclass(frozen=True)
class CNDReport:
    """The result of ``check_cnd``.

    It is true if all four conditions hold, and it prints those that fail. Each condition has
    ``ok``, and its largest ``violation`` in probability.

    Attributes:
        private: No shift of at most 1 is easier to detect than ``f`` allows.
        tight: The tradeoff at a shift of 1 is ``f``.
        threshold: The best attack on a shift of 1 is a threshold.
        symmetric: The distribution is symmetric about zero.
    """

    private: Condition
    tight: Condition
    threshold: Condition
    symmetric: Condition

    @property
    def ok(self) -> bool:
        """Whether all four conditions hold."""
        return all(getattr(self, name).ok for name in _FAILURES)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        failed = {text: getattr(self, name) for name, text in _FAILURES.items()}
        lines = [
            f"Fails condition {text} (off by {c.violation:.3g})."
            for text, c in failed.items()
            if not c.ok
        ]
        return "\n".join(lines) or "All four conditions hold, on the grid that was checked."


def check_cnd(distribution: Any, f: Tradeoff, tolerance: float = 1e-6) -> CNDReport:
    """Check numerically whether a distribution is a canonical noise distribution for ``f``.

    Args:
        distribution: A cdf that takes arrays, or anything with such a ``cdf`` method. All but 1e-12
            of its mass must lie within 65,536 of zero.
        f: The guarantee.
        tolerance: The largest violation, in probability, that still passes.

    Returns:
        A report on each of the definition's four conditions.

    Guarantee:
        A pass is not a proof. Only shifts of 1/16, 2/16, ..., 1 are tried, and the attacks on them
        rank narrow bins by their likelihood ratio, so structure finer than a bin escapes the check.

    References:
        Awan and Vadhan, Annals of Statistics 51(2), 2023, Definition 3.1.

    Examples:
        >>> print(jaxcnd.audit.check_cnd(jaxcnd.LaplaceNoise(1.0), jaxcnd.ApproxDP(1.0)))
        Fails condition 2: the tradeoff at a shift of 1 is not f (off by 0.073).
    """
    cdf = getattr(distribution, "cdf", distribution)
    if not callable(cdf):
        raise TypeError(f"distribution must be a cdf or have a cdf method, got {describe(cdf)}.")
    require(f, "check a distribution against this curve", waive=("symmetric", "nontrivial"))
    tolerance = float(POSITIVE.check("tolerance", tolerance))

    def read(x: np.ndarray) -> np.ndarray:
        require_unmasked("The cdf", values := cdf(x))
        return np.asarray(values, np.float64)

    with precision.host_float64():
        values, per_unit = _on_grid(read)
        alpha = 1 - values
        claim = np.asarray(f(np.clip(alpha, 0, 1)))
    inner = (alpha > _OFF_THE_END) & (alpha < 1 - _OFF_THE_END)
    inner[values.size // 2] = True

    def attacks(bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the type II errors of the threshold attacks, and of the best ones."""
        shifted = np.r_[np.zeros(bins), values[:-bins]]
        null, other = (np.maximum(np.diff(v, prepend=0, append=1), 0) for v in (values, shifted))
        order = np.argsort(np.arctan2(null, other))
        ranked = np.interp(
            alpha[inner], np.cumsum(np.r_[0, null[order]]), 1 - np.cumsum(np.r_[0, other[order]])
        )
        return shifted[inner], np.minimum(ranked, shifted[inner])

    curves = [attacks(per_unit * k // _SHIFTS) for k in range(1, _SHIFTS + 1)]
    threshold, best = curves[-1]
    violations = (
        max(np.max(claim[inner] - curve) for _, curve in curves),
        np.abs(best - claim[inner]).max(),
        np.max(threshold - best),
        np.abs(values + values[::-1] - 1).max(),
    )
    return CNDReport(*(Condition(bool(v <= tolerance), max(float(v), 0.0)) for v in violations))


def _on_grid(cdf: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, int]:
    """Return the cdf on a symmetric grid with nearly all its mass, and its points per unit."""
    reaches = 2.0 ** np.arange(1, _WIDEST.bit_length())
    covered = np.maximum(cdf(-reaches), 1 - cdf(reaches)) < _NEGLECTED
    if not covered.any():
        raise ValueError(
            f"The distribution must have all but 1e-12 of its mass within {_WIDEST:,} of zero."
        )
    reach = 2 * int(reaches[np.argmax(covered)])
    per_unit = max(_SHIFTS, _BINS // (2 * reach))
    values = cdf(np.arange(-reach * per_unit, reach * per_unit + 1) / per_unit)
    if not np.all(np.diff(values) >= -_NEGLECTED):
        raise ValueError("The cdf must be increasing, and never NaN.")
    return values, per_unit
