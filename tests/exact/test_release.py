import collections
import decimal
import itertools
import random
import secrets
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxcnd import (
    CND,
    ApproxDP,
    CustomTradeoff,
    DiscreteCND,
    GaussianDP,
    GaussianNoise,
    LaplaceDP,
    LaplaceNoise,
    Tradeoff,
    Tulap,
    accounting,
    release,
)
from jaxcnd.exact._polygon import Polygon
from jaxcnd.exact._rational import polygon_for
from tests import curves, oracles

pytestmark = pytest.mark.filterwarnings("ignore:Without norm")
HALF = Fraction(1, 2)


@pytest.fixture
def seeded(monkeypatch):
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)


def power(knots, alpha):
    """The polygon's power function on all of [0, 1], in fractions."""
    mirrored = [(1 - p, 1 - a) for a, p in knots[-2::-1]]
    for (a0, p0), (a1, p1) in itertools.pairwise([*knots, *mirrored]):
        if alpha <= a1:
            return p0 + (p1 - p0) * (alpha - a0) / (a1 - a0)
    return Fraction(1)


def exact_cdf(knots, x):
    c = knots[-1][0]
    if x < -HALF:
        return 1 - exact_cdf(knots, -x)
    return power(knots, exact_cdf(knots, x - 1)) if x > HALF else c + (1 - 2 * c) * (x + HALF)


def enumerate_outputs(polygon, centre, scale, length):
    """Run the sampler on every bit string. None collects the strings that were too short."""
    chances = collections.Counter()
    for string in itertools.product((0, 1), repeat=length):
        bits = iter(string)
        try:
            output = polygon.draw(centre, scale, lambda _, bits=bits: next(bits), chunk=1)
        except StopIteration:
            output = None
        chances[output] += Fraction(1, 2**length)
    return chances


@pytest.mark.parametrize(
    ("knots", "centre", "scale", "unsettled"),
    [
        ([(0, Fraction(1, 4)), (Fraction(1, 4), Fraction(3, 4))], Fraction(1, 4), 2, 0),
        (
            [(0, 0), (Fraction(1, 16), Fraction(1, 3)), (Fraction(2, 7), Fraction(5, 7))],
            Fraction(1, 3),
            Fraction(3, 2),
            Fraction(1, 100),
        ),
    ],
)
def test_enumerated_bit_strings_give_the_exact_probabilities(knots, centre, scale, unsettled):
    knots = [(Fraction(a), Fraction(p)) for a, p in knots]
    chances = enumerate_outputs(Polygon(knots), centre, Fraction(scale), 12)
    left = chances.pop(None, 0)
    assert left <= unsettled and len(chances) > 5
    for k in range(-12, 13):
        exact = exact_cdf(knots, (k + HALF - centre) / scale) - exact_cdf(
            knots, (k - HALF - centre) / scale
        )
        assert chances[k] <= exact <= chances[k] + min(left, Fraction(2, 2**12))


def test_the_tails_are_not_cut_off():
    chunks = iter([1] + [0] * 20 + [1 << 63])
    far = polygon_for(ApproxDP(1.0)).draw(Fraction(0), Fraction(1), lambda _: next(chunks))
    assert far == round(oracles.quantile(oracles.approx_dp(1.0), mp.mpf(2) ** -(20 * 64 + 2), 450))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "oracle"),
    [
        (ApproxDP(0.1, 1e-6), oracles.approx_dp(0.1, 1e-6)),
        (ApproxDP(0.0, 0.1), oracles.approx_dp(0.0, 0.1)),
        (GaussianDP(0.05), oracles.gaussian_dp(0.05)),
        (GaussianDP(6.0), oracles.gaussian_dp(6.0)),
        (LaplaceDP(1.0), oracles.laplace_dp(1.0)),
        (CustomTradeoff(curves.gaussian, 1.0), oracles.gaussian_dp(1.0)),
        (CustomTradeoff(curves.approx, 2.0, 0.01), oracles.approx_dp(2.0, 0.01)),
    ],
    ids=lambda x: repr(x)[:24],
)
def test_the_rational_curve_is_at_or_above_f_and_close(f, oracle, float32):
    knots, rng = polygon_for(f).knots, random.Random(0)
    slopes = [(p1 - p0) / (a1 - a0) for (a0, p0), (a1, p1) in itertools.pairwise(knots)]
    assert slopes == sorted(slopes, reverse=True) and slopes[-1] >= 1
    points = [a for a, _ in rng.sample(knots, min(len(knots), 25))]
    points += [Fraction(rng.random() ** k) for k in (1, 1, 4, 40) * 8]
    with mp.workdps(90):
        for alpha in points:
            gap = mp.mpf(1 - power(knots, alpha)) - oracle(mp.mpf(alpha))
            assert -1e-75 <= gap <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: ApproxDP(0.5, 1e-3),
        lambda: GaussianDP(1.5),
        lambda: LaplaceDP(1.0),
        lambda: curves.random_polygon(2),
        lambda: CustomTradeoff(curves.logistic, 1.0),
        lambda: accounting.compose(ApproxDP(0.3), times=5),
    ],
)
def test_goodness_of_fit(build, seeded):
    f = build()
    noise = (release(np.full(5000, 104), f, 2.5) - 104) / 2.5
    assert stats.kstest(noise, lambda x: np.asarray(CND(f).cdf(x))).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_whole_numbers_follow_the_discrete_laplace(seeded):
    discrete, peer, k = DiscreteCND(ApproxDP(0.8)), stats.dlaplace(0.8), np.arange(-6, 7)
    np.testing.assert_allclose(
        discrete.pmf([-300, -1, 0, 0.5, 300]), peer.pmf([-300, -1, 0, 0.5, 300])
    )
    for draws in (
        release(np.full(20_000, 7), ApproxDP(0.8), whole=True) - 7,
        discrete.sample(jax.random.key(0), 20_000),
    ):
        assert not np.signbit(draws[draws == 0]).any()
        counts = np.array([np.sum(draws == value) for value in k])
        expected = 20_000 * np.r_[peer.pmf(k), 2 * peer.sf(6)]
        assert stats.chisquare(np.r_[counts, 20_000 - counts.sum()], expected).pvalue > 1e-3
    wide = DiscreteCND(GaussianDP(0.5), 3)
    assert wide.pmf(4) == pytest.approx(
        float(
            oracles.cdf(oracles.gaussian_dp(0.5), 1.5)
            - oracles.cdf(oracles.gaussian_dp(0.5), 3.5 / 3)
        )
    )


def test_large_integers_and_other_exact_types():
    nearly_none, big = ApproxDP(np.inf), 2**70 + 1
    assert release(big, nearly_none, whole=True) == big
    assert release([2**53 + 1, 4.0], nearly_none, whole=True).tolist() == [2**53 + 1, 4]
    assert release(np.array([2**62 + 1]), nearly_none, whole=True).tolist() == [2**62 + 1]
    for value in Fraction(7, 2), decimal.Decimal("3.5"), np.float32(3.5), jnp.array(3.5):
        noisy = release(value, nearly_none)
        assert isinstance(noisy, float) and abs(noisy - 3.5) <= 0.5 and (noisy * 2**32).is_integer()
    assert release([], nearly_none).shape == (0,)
    assert release(0, ApproxDP(1.0)) != release(0, ApproxDP(1.0))


def test_guarantees_broadcast(seeded):
    spread = release(np.zeros((2000, 2)), ApproxDP([0.1, 10.0])).std(axis=0)
    np.testing.assert_allclose(spread, [14.14, 0.289], rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([31337, np.nan], ApproxDP(1)), {}, "value must be finite"),
        ((np.inf, ApproxDP(1)), {}, "value must be finite"),
        ((31337, ApproxDP(1), 0), {}, "sensitivity must be positive"),
        ((31337.5, ApproxDP(1)), {"whole": True}, "whole number"),
        (("31337", ApproxDP(1)), {}, "must be a real number"),
        ((31337 * 10**400, ApproxDP(1)), {}, "too large for a float"),
        ((31337, ApproxDP(0)), {}, "trivial"),
        ((31337, ApproxDP(1e-9)), {}, "millions of steps"),
    ],
)
def test_errors_never_show_the_value(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        release(*arguments, **options)
    assert "31337" not in str(error.value)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_any_trace_is_refused(transform):
    with pytest.raises(TypeError, match="cannot run under jit"):
        transform(lambda x: x + release(1.0, ApproxDP(1)))(jnp.ones(2))


SETTINGS = {}


def reads_a_global(alpha):
    return curves.approx(alpha, SETTINGS["epsilon"], 0.0)


class ReadsAGlobal(Tradeoff):
    def __call__(self, alpha):
        return compiled_once(alpha)


compiled_once = jax.jit(reads_a_global)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: CustomTradeoff(reads_a_global),
        ReadsAGlobal,
        lambda: accounting.subsample(CustomTradeoff(reads_a_global), 1.0),
        lambda: accounting.compose(CustomTradeoff(reads_a_global)),
        lambda: accounting.subsample(
            accounting.compose(
                accounting.subsample(CustomTradeoff(reads_a_global), 1.0),
                accounting.from_pmfs([0.5, 0.5], [0.5, 0.5]),
            ),
            1 - 1e-9,
        ),
    ],
)
def test_a_release_never_uses_a_stale_curve(build, float32):
    for epsilon in 5.0, 0.1:
        SETTINGS["epsilon"] = epsilon
        deviation = np.sqrt(0.5 / np.sinh(epsilon / 2) ** 2 + 1 / 12)
        # The draws have no seed, and this tolerance is over ten standard errors.
        assert release(np.zeros(4000), build()).std() == pytest.approx(deviation, rel=0.2)


@pytest.mark.parametrize(
    "noise, name", [(LaplaceNoise(10), "laplace"), (GaussianNoise(10), "norm")]
)
def test_smooth_noise_is_released_as_itself(noise, name, monkeypatch):
    monkeypatch.setattr(secrets, "randbits", random.Random(0).getrandbits)
    assert (
        stats.kstest(release(np.full(4000, 7), noise, 3), getattr(stats, name)(7, 0.3).cdf).pvalue
        > 0.01
    )
    with pytest.raises(ValueError, match="no noise at all"):
        release(7, type(noise)(np.inf))


def test_a_canonical_noise_stands_for_its_guarantee(seeded):
    noise = release(np.zeros(4000, int), Tulap(0.7), whole=True)
    observed = np.bincount(np.clip(noise, -3, 3) + 3)
    expected = np.diff(np.r_[0, stats.dlaplace.cdf(np.arange(-3, 3), 0.7), 1])
    assert stats.chisquare(observed, 4000 * expected).pvalue > 0.01
    with pytest.raises(TypeError, match=r"got DiscreteCND.*whole=True"):
        release(0, DiscreteCND(ApproxDP(1.0)))
