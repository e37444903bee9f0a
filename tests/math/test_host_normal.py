"""The normal cdf that the NumPy route uses."""

import mpmath as mp
import numpy as np
import pytest

from jaxcnd._math.host_normal import ndtr


@pytest.mark.parametrize("count", [50, 1000])
def test_the_lower_tail_keeps_its_relative_accuracy(count):
    z = np.linspace(-37, 8, count)
    exact = np.array([float(mp.ncdf(mp.mpf(float(v)))) for v in z])
    # Rounding z itself moves the tail by z^2 epsilons.
    assert np.all(np.abs(ndtr(z) / exact - 1) < np.finfo(float).eps * (4 + 2 * z**2))


@pytest.mark.parametrize("copies", [1, 500])
def test_the_ends(copies):
    z = np.tile([-np.inf, -1e300, 50, np.inf, np.nan], (copies, 1))
    np.testing.assert_array_equal(ndtr(z), np.tile([0, 0, 1, 1, np.nan], (copies, 1)))
