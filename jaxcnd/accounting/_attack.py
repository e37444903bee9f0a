"""A guarantee in an attacker's terms, read from its corners with nothing compiled."""

from typing import NamedTuple

import numpy as np

from jaxcnd._jax import backend, precision
from jaxcnd._math import special
from jaxcnd.accounting._composed import Composed
from jaxcnd.accounting._gaussian_mu import SLACK, gaussian_mu
from jaxcnd.tradeoffs import Tradeoff

_UNDERFLOW = 1e-300
"""A corner at a smaller alpha has no normal score that can be vouched for."""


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
