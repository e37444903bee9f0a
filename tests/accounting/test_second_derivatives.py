import jax
import numpy as np
import pytest

from jaxcnd import GaussianDP, LaplaceDP
from jaxcnd.accounting import compose, dp_sgd, subsample


def second_differences(fn, point, share=0.02):
    steps = np.diag(share * point)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    return np.array(
        [
            [
                sum(s * fn(point + i * a + j * b) for i, j, s in corners) / (4 * a.sum() * b.sum())
                for b in steps
            ]
            for a in steps
        ]
    )


@pytest.mark.slow
def test_the_hessian_of_epsilon_against_differences_of_values_and_of_gradients():
    def epsilon(point, steps):
        return dp_sgd(point[0], point[1], steps).epsilon_at(point[2])

    hessian, gradient = jax.jit(jax.hessian(epsilon)), jax.jit(jax.grad(epsilon))
    # At the second of these, a step's spike of loss is only a few nodes wide.
    for sigma, rate, steps in (
        (1.1, 0.004, 14e3),
        (0.7, 0.001, 1e4),
        (0.8, 0.1, 2.0),
        (4, 0.2, 30.0),
    ):
        point = np.array([sigma, rate, 1e-5])
        found = hessian(point, steps)
        exact = second_differences(lambda x, steps=steps: epsilon(x, steps), point, 0.025)
        np.testing.assert_allclose(found, exact, rtol=0.04)
        moves = np.diag(1e-3 * point)
        changes = [gradient(point + d, steps) - gradient(point - d, steps) for d in moves]
        np.testing.assert_allclose(found, changes / (2e-3 * point[:, None]), rtol=0.04)


@pytest.mark.slow
def test_the_hessian_of_delta_against_differences():
    def delta(point):
        return dp_sgd(point[0], point[1], 2000).delta_at(point[2])

    point = np.array([1.1, 0.004, 0.8])
    exact = second_differences(delta, point, 0.01)
    np.testing.assert_allclose(jax.jit(jax.hessian(delta))(point), exact, rtol=0.04)


def test_gaussians_have_it_in_closed_form():
    def delta(mu):
        return compose(GaussianDP(mu[0]), times=4).delta_at(1.0)

    exact = second_differences(delta, np.array([0.5]), 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(delta))(np.array([0.5])), exact, rtol=1e-4)


@pytest.mark.slow
def test_where_there_is_none():
    for fn, message in [
        (lambda x: compose(LaplaceDP(x), times=3).epsilon_at(1e-5), "atoms"),
        (lambda x: compose(subsample(GaussianDP(x), 0.1), times=3)(0.1), "straight lines"),
    ]:
        with pytest.raises(TypeError, match=message):
            jax.eval_shape(jax.hessian(fn), 1.0)
