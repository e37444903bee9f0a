"""The four conditions that define a canonical noise distribution, and the doubling lemma."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcnd import CND, CustomTradeoff, GaussianDP, GaussianNoise, LaplaceDP, LaplaceNoise, Tulap
from tests import curves

scales, seeds = st.floats(0.2, 4.0), st.integers(0, 10_000)
NOISES = {
    "tulap": st.builds(Tulap, scales, st.sampled_from([0.0, 1e-3, 0.2])),
    "gaussian": st.builds(lambda mu: CND(GaussianDP(mu)), scales),
    "laplace": st.builds(lambda e: CND(LaplaceDP(e)), scales),
    "smooth gaussian": st.builds(GaussianNoise, scales),
    "smooth laplace": st.builds(LaplaceNoise, scales),
    "callable": st.builds(lambda s: CND(CustomTradeoff(curves.logistic, s)), scales),
    "polygon": st.builds(
        lambda s, d: CND(curves.random_polygon(s, d)), seeds, st.sampled_from([0, 0.05])
    ),
}
ALPHA = np.linspace(0.001, 0.999, 200)


def best_attack(noise, shift):
    """Neyman-Pearson by brute force: sort narrow bins by their likelihood ratio."""
    reach = float(-noise.quantile(1e-7)) + 2
    edges = np.r_[-np.inf, np.linspace(-reach, reach, 20_001), np.inf]
    null, other = np.diff(noise.cdf(edges)), np.diff(noise.cdf(edges - shift))
    order = np.argsort(np.arctan2(null, other))
    return np.interp(ALPHA, np.cumsum(null[order]), 1 - np.cumsum(other[order]))


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
@given(data=st.data(), shift=st.floats(0.01, 1.0))
def test_the_four_conditions_and_the_doubling_lemma(name, data, shift):
    noise = data.draw(NOISES[name])
    beta = np.asarray(noise.tradeoff(ALPHA))
    assert np.all(best_attack(noise, shift) >= beta - 1e-8)
    np.testing.assert_allclose(best_attack(noise, 1.0), beta, atol=2e-3)
    threshold = noise.quantile(1 - ALPHA)
    np.testing.assert_allclose(noise.cdf(threshold - 1), beta, atol=1e-11)
    np.testing.assert_allclose(noise.cdf(threshold) + noise.cdf(-threshold), 1, atol=1e-15)

    twice = np.asarray(noise.tradeoff.group(2)(ALPHA))
    np.testing.assert_allclose(noise.cdf(threshold - 2), twice, atol=1e-11)
    assert np.all(best_attack(noise, 2 * shift) >= twice - 1e-8)
