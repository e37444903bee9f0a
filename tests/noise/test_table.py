import jax
import numpy as np
import pytest

from jaxcnd import CND, ApproxDP, CustomTradeoff, GaussianDP, LaplaceDP, Tulap, accounting
from tests import curves

U = np.r_[np.random.default_rng(0).uniform(size=100_000), np.logspace(-30, -1, 2000)]


def kinked(alpha):
    return jax.numpy.maximum(curves.approx(alpha, 1.0, 0.0), curves.approx(alpha, 0.3, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        GaussianDP(0.02),
        GaussianDP(1.0),
        GaussianDP(8.0),
        LaplaceDP(1.0),
        ApproxDP(0.1, 1e-6),
        ApproxDP(np.inf),
        curves.random_polygon(3),
        accounting.subsample(GaussianDP(1.0), 0.3),
        CustomTradeoff(curves.logistic, 0.5),
        CustomTradeoff(kinked),
    ],
    ids=repr,
)
def test_the_reported_error_bounds_the_true_one(f):
    exact = CND(f)
    table = exact.tabulate()
    x = table.quantile(U)
    assert np.abs(exact.cdf(x) - U).max() <= max(table.error, 1e-14) <= 1e-9
    np.testing.assert_allclose(table.cdf(x), U, rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(table.support(), exact.support())


@pytest.mark.slow
def test_a_table_has_every_method():
    exact, x = CND(GaussianDP(1.0)), np.array([-11.2, -3.3, 0.1, 2.6])
    table = exact.tabulate()
    np.testing.assert_allclose(table.logcdf(x), exact.logcdf(x), rtol=1e-6)
    np.testing.assert_allclose(table.pdf(x), exact.pdf(x), rtol=1e-4)
    assert table.variance() == pytest.approx(float(exact.variance()), rel=1e-8)
    assert exact.logcdf(-30.0) < table.logcdf(-30.0) < -200


@pytest.mark.slow
def test_tolerance_is_met_or_reported(float32):
    noise = CND(GaussianDP(1.0))
    table = noise.tabulate()
    assert np.abs(noise.cdf(table.quantile(U)) - U).max() < 1e-6
    with pytest.warns(UserWarning, match="reached an error"):
        assert noise.tabulate(1e-12).error > 1e-9


def test_what_cannot_be_tabulated_is_refused():
    with pytest.raises(ValueError, match="too wide"):
        Tulap(1e-7).tabulate()
    with pytest.raises(ValueError, match="one guarantee"):
        Tulap([1.0, 2.0]).tabulate()


@pytest.mark.slow
def test_a_long_draw_from_a_table_is_the_short_one_continued(precision):
    table, key = CND(curves.random_polygon(3)).tabulate(), jax.random.key(2)
    np.testing.assert_allclose(table.sample(key, 100_000)[:99], table.sample(key, 99), atol=1e-6)
