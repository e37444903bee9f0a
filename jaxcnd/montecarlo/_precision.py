"""Standard errors and intervals, and when a cell is precise enough to stop."""

import numpy as np
import scipy

from jaxcnd.montecarlo._summaries import Moments

LOOKS = np.ceil(2 ** (10 + np.arange(16 * 52) / 16)).astype(np.int64)
"""The counts at which a cell may stop, on any devices. They are 4.4% apart. At 19% apart, the cells
that stop a look early, because their rate seems low, would bring coverage under 94%."""
_FEWEST_HITS = 200
"""With fewer values that are not 0, a rare event's mean is too skewed for a t interval."""
_PRIOR_HITS = 2
"""Added to an indicator's hits and misses, so that a cell does not stop on a run of bad luck."""


@np.errstate(invalid="ignore", divide="ignore")
def mean_and_stderr(count: np.ndarray, found: Moments) -> tuple[np.ndarray, np.ndarray]:
    # An indicator's count is exact, where its sum has been rounded.
    total = np.where(found.hits == found.ones, found.ones, found.total)
    return total / count, np.sqrt(np.maximum(found.squares, 0) / (count - 1) / count)


def successes(found: Moments) -> np.ndarray:
    """Return the number of ones where every value was 0 or 1, and elsewhere NaN."""
    return np.where(found.hits == found.ones, found.ones, np.nan)


def is_precise(count: np.ndarray, found: Moments, stderr: float) -> np.ndarray:
    """Return whether each element has reached ``stderr``, and has varied enough to show it."""
    ones, (_, measured) = successes(found), mean_and_stderr(count, found)
    rate = (ones + _PRIOR_HITS) / (count + 2 * _PRIOR_HITS)
    as_indicator = (ones > 0) & (ones < count) & (rate * (1 - rate) <= stderr**2 * count)
    as_any = (found.hits >= _FEWEST_HITS) & (measured > 0)
    return (measured <= stderr) & np.where(np.isnan(ones), as_any, as_indicator)


@np.errstate(invalid="ignore")
def interval(
    mean: np.ndarray, stderr: np.ndarray, count: np.ndarray, ones: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Clopper and Pearson's interval where ``ones`` is not NaN, and elsewhere Student's."""
    tail = (1 - confidence) / 2
    reach = -scipy.special.stdtrit(count - 1, tail) * stderr
    low = np.where(ones == 0, 0.0, scipy.special.betaincinv(ones, count - ones + 1, tail))
    high = np.where(ones == count, 1.0, scipy.special.betainccinv(ones + 1, count - ones, tail))
    is_other = np.isnan(ones)
    return np.where(is_other, mean - reach, low)[()], np.where(is_other, mean + reach, high)[()]
