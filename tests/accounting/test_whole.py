import jax
import numpy as np
import pytest

from jaxcnd import GaussianDP
from jaxcnd.accounting import calibrate, compose, dp_sgd


def test_the_most_steps_within_a_budget(precision):
    def epsilon(steps):
        return dp_sgd(1.0, 0.01, steps).epsilon_at(1e-5)

    steps = calibrate(epsilon, 3.0, (1, 10**6), whole=True)
    assert len(range(steps)) in (2665, 2666)
    assert epsilon(steps) <= 3 < epsilon(steps + 1)


@pytest.mark.parametrize("bounds", [(0, 1000), (1000, 1), (-5, 2**53)])
def test_either_direction_and_a_batch_of_targets(bounds):
    targets = np.array([1.0, 8.0, 26.9, 27.0, 1e9])
    rising = calibrate(lambda n: n**3, targets, bounds, whole=True)
    falling = calibrate(lambda n: -(n**3), -targets, bounds, whole=True)
    assert rising.tolist() == [1, 2, 2, 3, 1000] and falling.tolist() == [1, 2, 3, 3, 1000]


def test_under_jit_and_vmap_it_is_a_float_that_may_be_nan():
    def steps(mu):
        return calibrate(lambda n: compose(GaussianDP(mu), times=n).mu, 1.0, (1, 1e4), whole=True)

    np.testing.assert_array_equal(
        jax.jit(jax.vmap(steps))(np.array([0.3, 0.07, 2])), [11, 204, np.nan]
    )
    with pytest.raises(TypeError, match="A whole root has no derivative"):
        jax.grad(steps)(0.3)


def test_bad_bounds():
    with pytest.raises(ValueError, match="bounds must be whole"):
        calibrate(lambda n: n, 3.0, (0.5, 10), whole=True)
    with pytest.raises(ValueError, match="must bracket"):
        calibrate(lambda n: n, 30.0, (1, 10), whole=True)
    with pytest.raises(ValueError, match="NaN between"):
        calibrate(lambda n: np.where((n > 1) & (n < 10), np.nan, n), 3.0, (1, 10), whole=True)
