"""The one-run audit of Mahloujifar, Melis and Chaudhuri (arXiv 2410.22235)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcnd._checks import COUNT, LEVEL, Domain, Real, broadcastable
from jaxcnd._jax import precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.tradeoffs import Tradeoff, require, require_tradeoff

_WHOLE = Domain(
    "be a whole number from 0 to 1e9", lambda n: ((n == 0) | COUNT.contains(n)) & (n <= 1e9)
)
_SHARES = np.r_[0, np.geomspace(1e-24, 0.5, 8191), 1 - np.geomspace(0.5, 1e-12, 2048)]
"""The deltas of the claim's lines, from its least to its advantage. They are 0.7% apart."""
_SETTLED = 1e-12
"""Once a round adds this little, all the rest cannot change the verdict."""


class OneRunVerdict(NamedTuple):
    """The result of ``one_run``.

    Attributes:
        violated: Whether so many right guesses rule out the claim: a bool, or an array for a batch.
        confidence: The confidence that was asked for.
    """

    violated: Any
    confidence: Any

    def __str__(self) -> str:
        if np.ndim(self.violated):
            return repr(self)
        if not self.violated:
            return "No violation found. This does not prove privacy."
        return f"Violation, at {100 * self.confidence:g}% confidence: too many guesses are right."


def one_run(
    correct: Real, guesses: Real, canaries: Real, f: Tradeoff, confidence: Real = 0.95
) -> OneRunVerdict:
    """Test a claimed guarantee from one run of a mechanism, such as one trained model.

    Each of some test records, the canaries, is put in the data on its own toss of a fair coin. An
    attacker sees the output, and guesses "in" or "out" for some of them. The arguments broadcast,
    and cannot be traced.

    Args:
        correct: The number of right guesses.
        guesses: The number of guesses, fixed before the run.
        canaries: The number of canaries, whether in or out.
        f: The claimed guarantee.
        confidence: The confidence with which to reject it.

    Returns:
        A verdict. Finding no violation does not prove privacy.

    Guarantee:
        A true claim is rejected with chance at most ``1 - confidence``.

    References:
        Mahloujifar, Melis and Chaudhuri, arXiv 2410.22235.

    Examples:
        >>> jaxcnd.audit.one_run(1429, 1500, 100_000, jaxcnd.GaussianDP([0.78, 0.79])).violated
        array([ True, False])
    """
    require_tradeoff("f", f)
    if is_traced(correct, guesses, canaries, f, confidence):
        raise TypeError("An audit runs on the host, so its arguments cannot be traced.")
    require(f, "audit this curve", waive=("symmetric", "nontrivial"))
    given = {"correct": correct, "guesses": guesses, "canaries": canaries}
    counts = {name: np.asarray(_WHOLE.check(name, n), float) for name, n in given.items()}
    confidence = np.asarray(LEVEL.check("confidence", confidence), float)[()]
    broadcastable(**counts, f=f, confidence=confidence)
    for fewer, more in ("correct", "guesses"), ("guesses", "canaries"):
        if np.any(counts[fewer] > counts[more]):
            raise ValueError(
                f"{fewer} must be at most {more}, got {given[fewer]} of {given[more]}."
            )
    test = np.vectorize(_rules_out_lines, otypes=[bool], signature="(),(),(),(),(k),(k)->()")
    violated = test(*counts.values(), 1 - confidence, *_lines(f))
    return OneRunVerdict(violated if np.ndim(violated) else bool(violated), confidence)


def _lines(f: Tradeoff) -> tuple[np.ndarray, np.ndarray]:
    """Return deltas and ``exp(-epsilon)``, on a last axis, that ``f`` has in both orders."""
    with precision.host_float64():
        # The base class reads a composition's stored curve, and lays no grid for each point.
        ends = np.reshape([np.inf, 0.0], (2,) + (1,) * len(f._shape))
        least, most = np.asarray(Tradeoff.delta_at(f, ends))
        delta = least + np.multiply.outer(_SHARES, np.maximum(most - least, 0))
        epsilon = np.asarray(Tradeoff.epsilon_at(f, np.minimum(delta, 1)))
    if np.isnan(epsilon).any():
        raise ValueError("f is NaN at some alpha, so it cannot be audited.")
    return np.moveaxis(delta, 0, -1), np.moveaxis(np.exp(-epsilon), 0, -1)


def _rules_out_lines(
    correct: float, guesses: float, canaries: float, chance: float, delta: Any, shrink: Any
) -> bool:
    def least_wrong(right: float) -> float:
        return np.max((right - delta) * shrink)

    return rules_out(correct, guesses, canaries, chance, least_wrong)


def rules_out(
    correct: float,
    guesses: float,
    canaries: float,
    chance: float,
    least_wrong: Callable[[float], float],
) -> bool:
    """Suppose that this score has this chance, and see if the lower scores then need more than 1.

    ``right`` and ``wrong`` are lower bounds on the chance that one canary is guessed so, and the
    score is at least the current one. The claim's ``least_wrong`` ties the second to the first.
    """
    if not correct:
        return False
    right, wrong = chance * correct / canaries, chance * (guesses - correct) / canaries
    for score in range(int(correct) - 1, -1, -1):
        more = max(least_wrong(right) - wrong, 0.0)
        right, wrong = right + more * score / (guesses - score), wrong + more
        if right + wrong > guesses / canaries:
            return True
        if more <= _SETTLED * wrong:
            break
    return False
