import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    GaussianDP,
    LaplaceDP,
    PiecewiseLinear,
    check_tradeoff,
)
from tests import curves


def failures(f):
    return {name for name, finding in check_tradeoff(f).findings.items() if not finding.ok}


@pytest.mark.slow
def test_valid_curves_pass(precision):
    scales = np.array([1e-3, 0.1, 1, 5, 20, 50])
    families = ApproxDP(scales, [[0], [1e-5], [0.9]]), GaussianDP(scales), LaplaceDP(scales)
    for f in (
        *families,
        CustomTradeoff(curves.gaussian, scales[:4]),
        curves.random_polygon(0, 0.1),
    ):
        assert np.all(check_tradeoff(f).ok), check_tradeoff(f)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "broken", "where"),
    [
        ([1, 0.5, 0.45, 0.1, 0], "convex", 0.5),
        ([1, 0.1, 0.05, 0.15, 0], "decreasing", 0.5),
        ([1, 0.9, 0.4, 0.2, 0], "bounded", 0.25),
        ([1, 0.3, 0.2, 0.1, 0], "symmetric", None),
        ([1, 0.75, 0.5, 0.25, 0], "nontrivial", None),
    ],
)
def test_report_says_what_failed_and_where(beta, broken, where):
    f = PiecewiseLinear(np.linspace(0, 1, 5), beta)
    report = check_tradeoff(f)
    assert report.ok is False and broken in failures(f)
    if where is not None:
        assert where <= report.findings[broken].alpha <= where + 0.25 * (broken == "decreasing")
    with pytest.raises(ValueError, match="Cannot build canonical noise"):
        CND(f)
    assert np.isnan(jax.jit(lambda f: CND(f).cdf(0.2))(f))


@pytest.mark.usefixtures("usual_promotion")
def test_gradients_reveal_a_ripple_that_the_grid_values_miss():
    def rippled(alpha):
        inside = (alpha > 0.2) & (alpha < 0.6)
        return curves.logistic(alpha, 1.0) + inside * 1e-6 * jnp.sin(2048 * jnp.pi * alpha)

    assert "convex" in failures(CustomTradeoff(rippled))


def test_a_power_that_disagrees_with_the_curve_is_caught():
    f = CustomTradeoff(curves.logistic, 1.0, power=lambda a, s: curves.logistic_power(a, 2 * s))
    assert failures(f) == {"power"}


def test_the_advice_on_asymmetry_tells_noise_from_reporting():
    advice = str(check_tradeoff(PiecewiseLinear([0, 0.4, 1], [1, 0.2, 0])))
    assert re.search(r"make noise.*f\.symmetrize\(\).*report.*accounting\.compose\(f\)", advice)
