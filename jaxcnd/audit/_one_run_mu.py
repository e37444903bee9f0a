"""A lower bound on mu from the canaries' scores in one run."""

from __future__ import annotations

import functools
import math
import statistics

import numpy as np
import scipy

from jaxcnd._checks import Domain, Real
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.audit._arguments import single_confidence, vector
from jaxcnd.audit._one_run import rules_out

_COIN = Domain("hold only True and False, or 1 and 0", lambda x: (x == 0) | (x == 1))
_UNFAIR = 1e-9
"""Coins this unlikely were not fair. An honest audit is refused once in a billion."""
_FEWEST = 8
"""Fewer guesses than this are all right by luck too often to pay for trying them."""
_LARGEST_MU, _HALVINGS = 16.0, 24
"""The bisection's range, which perfect scores for 1e9 canaries do not reach, and its steps, which
leave an error of 1e-6."""
_normal_quantile = statistics.NormalDist().inv_cdf
"""On one number, this is several times as fast as SciPy's."""


def one_run_mu(scores: Real, included: Real, confidence: float = 0.95) -> float:
    """Bound a mechanism's mu from below, from attack scores in one run, such as one trained model.

    It guesses "in" for the highest scores, "out" for the lowest, or both, for a half, a quarter,
    an eighth and so on of the canaries. Each try is tested as in ``one_run``, with an equal share
    of ``1 - confidence``. Ties are broken by a shuffle with a fixed seed. It runs on the host, and
    cannot be traced.

    Args:
        scores: A score for each canary, higher if it seems to be in. They may depend on the run's
            output in any way, but not otherwise on ``included``.
        included: Whether each canary was in the data, on its own toss of a fair coin.
        confidence: The confidence of the bound.

    Returns:
        The bound, which is 0 if the scores show nothing. It does not prove privacy.

    Guarantee:
        If the mechanism is ``GaussianDP(mu)``, the bound exceeds ``mu`` with chance at most
        ``1 - confidence``. The scores need not be normal or independent. Converting it with
        ``GaussianDP(bound).epsilon_at(delta)`` bounds epsilon only if the mechanism's curve is
        Gaussian, which that of subsampled training need not be.

    References:
        Mahloujifar, Melis and Chaudhuri, arXiv 2410.22235, with a Bonferroni correction.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> included = rng.random(10_000) < 0.5
        >>> scores = included + rng.normal(size=10_000)  # The true mu is 1.
        >>> print(f"{jaxcnd.audit.one_run_mu(scores, included):.2f}")
        0.54
    """
    scores = vector("scores", scores, "numbers, one for each canary")
    coins = _fair_coins(included, scores.size)
    confidence = single_confidence(confidence)
    # Canaries often come sorted by their coins, and then ties left in order would give those away.
    shuffle = np.random.default_rng(coins.size).permutation(coins.size)
    tries = _tries(coins[shuffle[np.argsort(scores[shuffle])]])
    mu = 0.0
    for correct, guesses in tries:
        mu = _raised(mu, correct, guesses, coins.size, (1 - confidence) / len(tries))
    return mu


def _fair_coins(included: Real, canaries: int) -> np.ndarray:
    if is_traced(included):
        raise TypeError("An audit runs on the host, so included cannot be traced.")
    coins = np.asarray(_COIN.check("included", included)) == 1
    if coins.shape != (canaries,):
        raise ValueError(
            f"included must have one entry for each of the {canaries:,} scores, got shape "
            f"{coins.shape}."
        )
    heads = int(coins.sum())
    if 2 * scipy.special.bdtr(min(heads, canaries - heads), canaries, 0.5) < _UNFAIR:
        raise ValueError(
            f"included must come from fair coins, but {heads:,} of {canaries:,} canaries are in. "
            "For scores from independent runs, use empirical_tradeoff."
        )
    return coins


def _tries(coins: np.ndarray) -> list[tuple[int, int]]:
    """Return the right guesses and all guesses of each try, from coins in order of rising score.

    The numbers of guesses depend only on the number of canaries, so they are fixed before the run.
    """
    tries = []
    for halvings in range(1, coins.size.bit_length()):
        each = coins.size >> halvings
        top, bottom = int(coins[-each:].sum()), each - int(coins[:each].sum())
        tries += [(top + bottom, 2 * each), (top, each), (bottom, each)]
    return [(correct, guesses) for correct, guesses in tries if guesses >= _FEWEST]


def _raised(mu: float, correct: int, guesses: int, canaries: int, chance: float) -> float:
    """Return the largest mu that one try rules out, or ``mu`` if that is larger."""

    def is_ruled_out(claim: float) -> bool:
        return rules_out(correct, guesses, canaries, chance, functools.partial(_least_wrong, claim))

    if not is_ruled_out(mu):
        return mu
    low, high = mu, _LARGEST_MU
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_ruled_out(middle) else (low, middle)
    return low


def _least_wrong(mu: float, right: float) -> float:
    """Return the least type I error at which ``GaussianDP(mu)`` allows the power ``right``."""
    return math.erfc((mu - _normal_quantile(right)) / math.sqrt(2)) / 2
