"""Choose the banded Toeplitz matrix ``C`` whose inverse correlates the noise. This is host code."""

import numpy as np
import scipy

_MOST_ITERATIONS = 200
"""By then the error is within about 1e-5 of the least."""
_UNSTABLE = 1e3
"""Stands for the log of an error that has overflowed, so that a line search turns back."""


def _solve(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter([1.0], coefficients, x)


def _weights(steps: int) -> np.ndarray:
    """Return the share of the steps that come at least each lag after the first."""
    return np.arange(steps, 0, -1) / steps


@np.errstate(over="ignore", invalid="ignore")
def running_error(coefficients: np.ndarray, steps: int) -> float:
    """Return the root mean square, over the steps, of the running sum of ``C^-1 z``."""
    return float(np.sqrt(np.sum(_weights(steps) * _solve(coefficients, np.ones(steps)) ** 2)))


def best_coefficients(bands: int, steps: int) -> np.ndarray:
    """Return the first column, of norm 1, that has the least ``running_error``."""
    weights = _weights(steps)

    @np.errstate(over="ignore", invalid="ignore")
    def log_error(c: np.ndarray) -> tuple[float, np.ndarray]:
        response = _solve(c, np.ones(steps))
        squares = np.sum(weights * response**2)
        adjoint = _solve(c, (weights * response)[::-1])[::-1]
        lagged = scipy.signal.correlate(np.pad(adjoint, (0, bands - 1)), response, "valid")
        value, slopes = np.log(squares * (c @ c)) / 2, c / (c @ c) - lagged / squares
        return (value, slopes) if np.isfinite([value, *slopes]).all() else (_UNSTABLE, 0 * c)

    # The square root of the matrix of running sums is best if there are as many bands as steps.
    found = np.cumprod(np.r_[1.0, 1 - 0.5 / np.arange(1, bands)])
    if bands > 1:
        options = {"maxiter": _MOST_ITERATIONS}
        found = scipy.optimize.minimize(
            log_error, found, jac=True, method="L-BFGS-B", options=options
        ).x
    return found / np.linalg.norm(found)
