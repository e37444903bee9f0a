"""Seeded searches for a guarantee that breaks what every guarantee must satisfy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcnd import ApproxDP, GaussianDP, LaplaceDP
from jaxcnd.accounting import compose, subsample


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


RATES = st.sampled_from([0.0, 1.0]) | decades(-8, 0)
STEPS = st.just(1) | decades(0, 5).map(round)
DELTAS = decades(-30, -0.3)
FAMILIES = {
    "gaussian": decades(-6, 2).map(GaussianDP),
    "pure": decades(-7, 3).map(ApproxDP),
    "laplace": decades(-7, 3).map(LaplaceDP),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def assert_inverse_and_monotone(f, delta, slack, floor=0.0):
    epsilon = float(f.epsilon_at(delta))
    assert 0 <= epsilon < np.inf
    step = epsilon * slack + floor
    below, above = f.delta_at([max(epsilon - step, 0), epsilon + step])
    assert above <= delta * (1 + slack) and (epsilon == 0 or below >= delta * (1 - slack))
    assert f.epsilon_at(delta / 10) + step >= epsilon


@pytest.mark.slow
@each_family
@settings(max_examples=60)
@given(data=st.data(), rate=RATES, delta=DELTAS)
def test_closed_form_readings_invert_each_other(family, data, rate, delta):
    f = data.draw(family)
    assert_inverse_and_monotone(f, delta, 1e-7)
    assert_inverse_and_monotone(subsample(f, rate), delta, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@settings(max_examples=10)
@given(data=st.data(), rate=RATES, steps=STEPS, delta=DELTAS)
def test_a_compositions_readings_invert_each_other(family, data, rate, steps, delta):
    step = subsample(data.draw(family), rate)
    f = compose(step, times=steps)
    assert_inverse_and_monotone(f, delta, 2e-3, floor=1e-12)
    # More steps never help, and no run is worse than its steps' epsilons added up.
    one, summed = step.epsilon_at(delta), steps * step.epsilon_at(delta / steps)
    assert one * (1 - 1e-9) <= f.epsilon_at(delta) <= summed * 1.002 + 1e-12


@each_family
@given(data=st.data(), delta=decades(-60, -0.3))
def test_the_default_precision_rounds_float64_up(family, data, delta):
    f = data.draw(family)
    epsilon = float(f.epsilon_at(delta))
    exact = np.array([epsilon, f.delta_at(epsilon / 2)])
    with jax.enable_x64(False):
        narrow = np.array([f.epsilon_at(delta), f.delta_at(epsilon / 2)], np.float64)
    assert np.all((narrow >= exact) & (narrow <= exact * (1 + 2e-7) + 2e-45))


def apply(f, epsilon, operation, rate, count):
    """Return the new guarantee, and the pure epsilon that the textbook gives it."""
    if operation == "s":
        with np.errstate(divide="ignore"):
            return subsample(f, rate), np.logaddexp(np.log1p(-rate), np.log(rate) + epsilon)
    return (compose(f, times=count) if operation == "c" else f.group(count)), count * epsilon


# Each pair of operations comes first once, and last once.
NESTINGS = ["ccs", "csc", "cgg", "scg", "sss", "sgc", "gcc", "gsg", "ggs"]


@pytest.mark.slow
@pytest.mark.parametrize("nesting", NESTINGS)
@settings(max_examples=6)
@given(epsilon=decades(-5, 2.5), rate=RATES, count=st.sampled_from([2, 3, 20]))
def test_pure_dp_stays_pure_through_any_nesting(nesting, epsilon, rate, count):
    f = ApproxDP(epsilon)
    for operation in nesting:
        f, epsilon = apply(f, epsilon, operation, rate, count)
    assert f.epsilon_at(0) == pytest.approx(epsilon, rel=1e-8, abs=1e-15)
    assert f.delta_at(epsilon * (1 + 1e-8) + 1e-15) == 0
