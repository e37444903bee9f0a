import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from jaxcnd import GaussianDP, GaussianNoise, audit, plot


def test_curves_land_on_the_callers_axes():
    left, middle, right = Figure().subplots(1, 3)
    assert plot.tradeoff(GaussianDP([1.0, 2.0]), labels=["two"], ax=left) is left
    alpha, beta = left.lines[-1].get_data()
    np.testing.assert_allclose(beta, stats.norm.cdf(stats.norm.isf(alpha) - 2), atol=1e-12)
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["two"]
    for draw, ax, peer in (plot.density, middle, stats.norm.pdf), (plot.cdf, right, stats.norm.cdf):
        x, y = draw(GaussianNoise(1.0), ax=ax).lines[0].get_data()
        np.testing.assert_allclose(y, peer(x))


def test_an_audit_marks_its_violation():
    first, second = np.random.default_rng(0).normal(size=(2, 5000))
    ax = plot.audit(
        audit.empirical_tradeoff(first, second + 2), GaussianDP(1.0), ax=Figure().subplots()
    )
    assert "worst violation" in ax.get_legend_handles_labels()[1]


def test_an_audit_needs_no_claim():
    curve = audit.empirical_tradeoff(*np.random.default_rng(0).normal([[0], [1]], size=(2, 500)))
    for log_roc in False, True:
        ax = plot.audit(curve, log_roc=log_roc, ax=Figure().subplots(), color="red")
        assert ax.get_legend_handles_labels()[1] == ["best attack found", "95% band"]
        assert ax.lines[-1].get_color() == "red"
    with pytest.raises(TypeError, match="curve must come from"):
        plot.audit(GaussianDP(1.0))
    with pytest.raises(TypeError, match="log_roc must be True or False"):
        plot.audit(curve, log_roc="no")


def test_an_audit_as_a_roc_curve_on_log_axes():
    curve = audit.empirical_tradeoff(*np.random.default_rng(0).normal([[0], [2]], size=(2, 500)))
    ax = plot.audit(curve, GaussianDP(1.0), log_roc=True, ax=Figure().subplots())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.get_xlim() == pytest.approx((1e-3, 1))
    _, (alpha, claim), (_, found), (x, y) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(claim, stats.norm.cdf(stats.norm.ppf(alpha) + 1))
    np.testing.assert_allclose(found, 1 - np.interp(alpha, curve.alpha, curve.beta))
    assert y - stats.norm.cdf(stats.norm.ppf(x) + 1) == pytest.approx(
        curve.verdict(GaussianDP(1.0)).shortfall
    )


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.tradeoff(GaussianDP(1.0))
