"""Power can dip as a study grows. A sample size is the one from which on it never falls short."""

import jax
import numpy as np
import pytest

from jaxcnd import ApproxDP, DiscreteCND, Tulap, stats
from tests.stats import whole

D = DiscreteCND(ApproxDP(1.0))


def after_the_last_dip(sizes, powers, wanted):
    assert powers[0] < wanted
    return np.max(sizes[np.asarray(powers) < wanted]) + 1


def test_a_size_lies_past_the_last_dip(float32):
    sizes = np.arange(90, 200)
    powers = [whole.power(n, "0.02", 0.08, "greater") for n in sizes]
    assert powers[101 - 90] > 0.8 > powers[107 - 90]
    assert after_the_last_dip(sizes, powers, 0.8) == 115
    assert stats.binomial_sample_size(0.02, 0.08, D, 0.8, 0.05, "greater") == 115
    assert stats.binomial_sample_size(0.98, 0.92, D, 0.8, 0.05, "less") == 115


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_sizes_with_whole_noise_by_enumeration(alternative, float32):
    designs = [("0.5", 0.35, 5.0), ("0.3", 0.2, 1.0), ("0.99", 0.95, 2.0), ("0.05", 0.0, 0.5)]
    sizes = np.arange(1, 500)
    for p, true_p, epsilon in designs:
        powers = [whole.power(n, p, true_p, alternative, epsilon) for n in sizes]
        noise = DiscreteCND(ApproxDP(epsilon))
        for wanted in 0.3, 0.8:
            found = stats.binomial_sample_size(float(p), true_p, noise, wanted, 0.05, alternative)
            assert int(found) == after_the_last_dip(sizes, powers, wanted)


@pytest.mark.slow
def test_two_sided_power_dips_with_sharp_noise_too():
    sizes, noise = np.arange(1, 500), Tulap(10.0)
    powers = np.asarray(stats.binomial_power(sizes, 0.1, 0.05, noise))
    dips = powers[:-1][(np.diff(powers) < -1e-4) & (powers[:-1] > 0.2)]
    assert dips.size
    wanted = dips[:: -(-dips.size // 8)] - 1e-5
    expected = [after_the_last_dip(sizes, powers, power) for power in wanted]
    np.testing.assert_array_equal(stats.binomial_sample_size(0.1, 0.05, noise, wanted), expected)


@pytest.mark.slow
def test_a_traced_size_lies_past_the_last_dip(float32):
    size = jax.jit(lambda p: stats.binomial_sample_size(p, 0.08, D, 0.8, 0.05, "greater"))
    assert size(0.02) == 115


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates, epsilon, allocation", [((0.3, 0.615), 10.0, 1), ((0.02, 0.165), 5.0, 0.25)]
)
def test_a_size_for_two_groups_lies_past_the_last_dip(rates, epsilon, allocation):
    noise, sizes = DiscreteCND(ApproxDP(epsilon)), np.arange(5, 110)
    designs = ((n, rates[0], np.ceil(allocation * n), rates[1]) for n in sizes)
    powers = np.array([stats.two_proportion_power(*d, noise, 0.05, "less") for d in designs])
    for wanted in powers[:-1][(np.diff(powers) < -0.005) & (powers[:-1] > 0.3)][:3] - 1e-3:
        found = stats.two_proportion_sample_size(
            *rates, noise, wanted, 0.05, "less", allocation=allocation
        )
        assert int(found) == after_the_last_dip(sizes, powers, wanted) > sizes[powers >= wanted][0]
