"""Sum up a guarantee for a model card."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxcnd._checks import PROBABILITY
from jaxcnd._jax import backend, precision
from jaxcnd._kinds import plain_numbers
from jaxcnd._math import special
from jaxcnd._version import __version__
from jaxcnd.accounting._composition._composed import Composed
from jaxcnd.accounting._composition._inner import symmetric
from jaxcnd.accounting._curves._base import require_single
from jaxcnd.accounting._read import epsilon_error, gaussian_mu
from jaxcnd.accounting._summaries._gaussian_fit import SLACK
from jaxcnd.tradeoffs import DELTA_HINT, Tradeoff, relation_of

FALSE_POSITIVE_RATES = 0.001, 0.01
_UNDERFLOW = 1e-300
"""A corner at a smaller alpha has no normal score that can be vouched for."""


def report(f: Tradeoff, delta: float) -> dict[str, Any]:
    """Return what a guarantee means, in the terms of ``jaxcnd account --json``.

    Args:
        f: One concrete guarantee.
        delta: The delta at which to state epsilon, such as 1e-5.

    Returns:
        A dict for ``json.dumps``. It has ``epsilon`` at ``delta``, with its ``epsilon_error``, the
        ``neighbours`` in words or None, the best ``attack``'s true-positive rate ``tpr`` at a
        false-positive rate ``fpr`` of 0.1% and of 1%, ``mu`` as from ``gaussian_mu``, and
        ``jaxcnd_version``. JSON has no infinity, so an infinite number is the string "inf".

    Guarantee:
        Epsilon, mu and the true-positive rates are upper bounds.

    References:
        Gomez et al., arXiv 2503.10945, for what to report.

    Examples:
        >>> card = jaxcnd.accounting.report(jaxcnd.accounting.dp_sgd(1.0, 0.01, 1000), 1e-5)
        >>> print(f"{card['epsilon']:.2f}, {card['neighbours']}")
        1.83, add or remove one example
    """
    return plain_numbers(summary(f, delta, FALSE_POSITIVE_RATES))


def summary(f: Tradeoff, delta: float, false_positive_rates: Iterable[float]) -> dict[str, Any]:
    """Return ``report`` for these rates, with every number a float."""
    require_single("report", f, delta)
    delta, levels = float(PROBABILITY.check("delta", delta, DELTA_HINT)), [*false_positive_rates]
    powers, mu = attack_terms(symmetric(f), levels)
    relation = relation_of(f)
    with precision.host_float64():
        epsilon, error = float(f.epsilon_at(delta)), float(epsilon_error(f, delta))
    return {
        "epsilon": epsilon,
        "epsilon_error": error,
        "delta": delta,
        "neighbours": relation and relation.words,
        "attack": [{"fpr": fpr, "tpr": tpr} for fpr, tpr in zip(levels, powers, strict=True)],
        "mu": mu,
        "jaxcnd_version": __version__,
    }


class AttackTerms(NamedTuple):
    true_positive_rates: list[float]
    mu: float


def attack_terms(f: Tradeoff, false_positive_rates: list[float]) -> AttackTerms:
    """Return ``f.power`` and ``gaussian_mu(f).mu``, for one concrete guarantee."""
    alpha = np.array(false_positive_rates)
    with precision.host_float64():
        if not isinstance(f, Composed):
            return AttackTerms(f.power(alpha).tolist(), float(gaussian_mu(f).mu))
        lines = backend.to_numpy(f._lower_half(np.zeros(())))  # type: ignore[arg-type]
    with backend.in_numpy():
        c = lines.c
        corners, powers = np.append(lines.alpha, c), np.append(lines.power, 1 - c)
        # The upper half is the lower one's mirror image.
        whole = np.r_[corners, 1 - powers[::-1], 1], np.r_[powers, 1 - corners[::-1], 1]
        # A Gaussian curve is convex, so it is below the polygon if it is below the corners.
        seen = powers > SLACK
        scores = special.ndtri(np.stack([powers[seen] - SLACK, corners[seen]]))  # type: ignore[arg-type]
        mu = (
            np.inf
            if np.any(corners[seen] < _UNDERFLOW)
            else np.max(scores[0] - scores[1], initial=0)
        )
    return AttackTerms(np.interp(alpha, *whole).tolist(), float(mu))
