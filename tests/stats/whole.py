"""Tests on counts with two-sided geometric noise, by enumeration. Rates are exact fractions."""

from fractions import Fraction

import numpy as np
from scipy import stats

from tests.stats import direct


def law(n, rate, epsilon=1.0):
    """Return every likely value of the noisy count, and its chance."""
    counts, pmf = direct.binomial_window(n, float(rate), 9)
    offsets = np.arange(-int(36 / epsilon), int(36 / epsilon) + 1)
    pmf = np.convolve(pmf, stats.dlaplace.pmf(offsets, epsilon))
    return counts[0] + offsets[0] + np.arange(pmf.size), pmf


def pvalues(seen, n, p, alternative="two-sided", epsilon=1.0):
    """``p`` is a Fraction or a string, so that ties are found in whole numbers."""
    p, (values, pmf) = Fraction(p), law(n, Fraction(p), epsilon)

    def score(z):
        gap = np.asarray(z, np.int64) * p.denominator - n * p.numerator
        return {"less": -gap, "greater": gap, "two-sided": abs(gap)}[alternative]

    order = np.argsort(score(values))
    beyond = np.r_[np.cumsum(pmf[order][::-1])[::-1], 0]
    return beyond[np.searchsorted(score(values)[order], score(seen))]


def power(n, p, true_p, alternative="two-sided", epsilon=1.0, alpha=0.05):
    values, pmf = law(n, true_p, epsilon)
    return pmf @ (pvalues(values, n, p, alternative, epsilon) <= alpha)
