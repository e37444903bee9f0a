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


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.tradeoff(GaussianDP(1.0))
