"""Two ways of asking for one number agree: ints and floats, batches, jit, and slopes."""

import dp_accounting as dp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import ApproxDP, CustomTradeoff, GaussianDP, LaplaceDP
from jaxcnd.accounting import (
    advantage,
    calibrate,
    compose,
    dp_sgd,
    from_event,
    from_pmfs,
    from_zcdp,
    gaussian_mu,
    renyi,
    subsample,
)
from tests import curves
from tests.events import unchecked


def coin(p):
    return jnp.stack([p, 1 - p], axis=-1)


def sampled_event(sigma, rate, count):
    step = unchecked(dp.PoissonSampledDpEvent, rate, unchecked(dp.GaussianDpEvent, sigma))
    return unchecked(dp.SelfComposedDpEvent, step, count)


CLOSED_FORMS = {
    "approximate": (lambda e, d, x: ApproxDP(e, d).epsilon_at(x), (2, 0.01, 0.1)),
    "gaussian": (lambda mu, e: GaussianDP(mu).delta_at(e), (2, 1)),
    "laplace group": (lambda e, a: LaplaceDP(e).group(2).power(a), (1, 0.03)),
    "group": (lambda e, d, a: ApproxDP(e, d).group(3)(a), (1, 0.01, 0.002)),
    "custom": (lambda s, d: CustomTradeoff(curves.logistic, s).epsilon_at(d), (2, 0.1)),
    "sample": (lambda mu, q, d: subsample(GaussianDP(mu), q).epsilon_at(d), (2, 0.1, 1e-4)),
    "sample's curve": (lambda e, q, a: subsample(LaplaceDP(e), q)(a), (2, 0.3, 0.9)),
    "advantage": (lambda e, q: advantage(subsample(ApproxDP(e), q)), (2, 0.1)),
    "sum": (lambda a, b: compose(GaussianDP(a), GaussianDP(b), times=3).epsilon_at(0.1), (20, 1)),
    "full batches": (lambda s, d: dp_sgd(s, 1, 100).epsilon_at(d), (20, 1e-5)),
    "pair": (lambda p, r, q: subsample(from_pmfs(coin(p), coin(r)), q).power(0.1), (0.3, 0.1, 0.5)),
    "zcdp": (lambda rho, d: compose(from_zcdp(rho), times=100).epsilon_at(d), (3, 1e-5)),
    "mu": (lambda e: gaussian_mu(LaplaceDP(e)).mu, (2,)),
    "divergence": (lambda mu, q, a: renyi(subsample(GaussianDP(mu), q), a), (1, 0.1, 3)),
    "calibrate": (
        lambda d, e: calibrate(lambda m: GaussianDP(m).epsilon_at(d), e, (0, 9)),
        (0.01, 2),
    ),
}
ON_A_GRID = {
    "replace": (
        lambda s, q, n, d: dp_sgd(s, q, n, neighbours="replace").epsilon_at(d),
        (2, 0.1, 200, 1e-5),
    ),
    "cut": (
        lambda s, q, e: dp_sgd(s, q, 50, max_batch_size=12, dataset_size=100).delta_at(e),
        (2, 0.1, 2),
    ),
    "event": (lambda s, q, n: from_event(sampled_event(s, q, n)).epsilon_at(1e-5), (2, 0.1, 200)),
    "mixed": (
        lambda rho, e, n: compose(from_zcdp(rho), LaplaceDP(e), times=n).epsilon_at(1e-5),
        (0.01, 1, 200),
    ),
}
CASES = CLOSED_FORMS | ON_A_GRID
QUICK = "approximate", "sum"
each_case = pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]
)


def nearby(point, count):
    """Return seeded points with a row for each argument. Whole arguments stay whole."""
    rng = np.random.default_rng(0)
    return [
        x + rng.integers(0, 3, count) * 1.0
        if isinstance(x, int)
        else x * rng.uniform(0.9, 1, count)
        for x in point
    ]


@each_case
def test_an_int_means_what_its_float_does(name, float32):
    read, point = CASES[name]
    expected = read(*map(float, point))
    for whole in int, np.int64, np.uint8, jnp.int32:
        got = read(*(whole(x) if isinstance(x, int) else x for x in point))
        np.testing.assert_allclose(got, expected, rtol=1e-6)


@each_case
def test_one_element_a_batch_and_jit_agree(name):
    read, point = CASES[name]
    columns = nearby(point, 3)
    singly = [read(*map(float, row)) for row in zip(*columns, strict=True)]
    np.testing.assert_allclose(read(*columns), singly, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(read)(*columns), singly, rtol=1e-6)


@each_case
def test_every_slope_matches_a_difference(name):
    read, point = CASES[name]
    point = np.array(point, float)
    slopes = jax.jit(jax.grad(lambda x: read(*x)))(point)
    steps = np.diag(point / (100 if name in ON_A_GRID else 1e4))
    differences = [(read(*(point + h)) - read(*(point - h))) / (2 * h.max()) for h in steps]
    np.testing.assert_allclose(slopes, differences, rtol=0.02 if name in ON_A_GRID else 2e-3)
