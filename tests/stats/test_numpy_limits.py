"""A count's spread, not its size, decides whether NumPy beats compiling."""

import numpy as np
import pytest

from jaxcnd import ApproxDP, DiscreteCND, Tulap, stats
from jaxcnd._jax import entry

SMOOTH, WHOLE = Tulap(1.0), DiscreteCND(ApproxDP(1.0))
EIGHT = np.ones(8)


class Chosen(Exception):
    pass


@pytest.mark.parametrize(
    ("fn", "args", "in_numpy"),
    [
        (stats.binomial_test, (1e3 * EIGHT, 1e12, 1e-9, SMOOTH), True),
        (stats.binomial_test, (5e9, 1e10, 0.5, SMOOTH), True),
        (stats.binomial_test, (np.full(16, 5e9), 1e10, 0.5, SMOOTH), False),
        (stats.binomial_test, (np.ones(10_000), 10, 0.5, SMOOTH), False),
        (stats.binomial_interval, (np.full(1000, 500), 1000, SMOOTH), True),
        (stats.binomial_interval, (np.full(2000, 500), 1000, SMOOTH), False),
        (stats.two_proportion_test, (np.ones(10_000), 10, 5, 12, SMOOTH), True),
        (stats.two_proportion_test, (np.ones(20_000), 10, 5, 12, SMOOTH), False),
        (stats.binomial_interval, (-2.0, 1e12, SMOOTH), True),
        (stats.binomial_interval, (5e10, 1e11, SMOOTH), False),
        (stats.binomial_power, (1e12, 1e-9, 2e-9, SMOOTH), True),
        (stats.binomial_power, (1e12, 1e-9, 0.5, SMOOTH), False),
        (stats.binomial_sample_size, (0.3, 0.302, SMOOTH), True),
        (stats.binomial_sample_size, (0.3, 0.301, WHOLE), False),
        (stats.binomial_sample_size, (1e-4, 2e-4, WHOLE), True),
    ],
)
def test_only_short_sums_run_in_numpy(monkeypatch, fn, args, in_numpy):
    choose = entry.choose_route

    def stop(*given):
        raise Chosen(choose(*given))

    monkeypatch.setattr(entry, "choose_route", stop)
    with pytest.raises(Chosen) as chosen:
        fn(*args)
    assert (chosen.value.args == ("numpy",)) == in_numpy
