import functools
import json
import lzma

import jax
import numpy as np
import pytest

import jaxcnd
from jaxcnd import CND, ApproxDP, GaussianDP, accounting, from_json, to_json
from jaxcnd._json._objects import _BY_CLASS, _BY_NAME
from tests import curves
from tests.stored.things import FIXTURE, QUICK, THINGS, readings, run

NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in THINGS]


@functools.cache
def fixture():
    return json.loads(lzma.decompress(FIXTURE.read_bytes()))


@pytest.mark.parametrize("name", NAMES)
def test_it_reads_back_identical_and_version_1_still_opens(name):
    thing = THINGS[name]()
    text, expected = to_json(thing), readings(thing)
    back = from_json(text)
    assert type(back) is type(thing) and to_json(back) == text
    assert getattr(back, "neighbours", None) == getattr(thing, "neighbours", None)
    assert readings(back) == expected
    old_text, old_readings = fixture()[name]
    np.testing.assert_allclose(readings(from_json(old_text)), old_readings, rtol=1e-3, atol=1e-12)


def test_every_kind_is_in_the_fixture():
    texts = "".join(text for text, _ in fixture().values())
    assert [name for name in _BY_NAME if f'"kind": "{name}"' not in texts] == []


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def test_every_guarantee_and_noise_has_a_kind_or_a_reason_not_to():
    classes = descendants(jaxcnd.tradeoffs.Profile) | descendants(jaxcnd.Noise)
    classes |= descendants(jaxcnd.noise.WholeNoise)
    concrete = {c for c in classes if c.__module__.startswith("jaxcnd.") and not c.__subclasses__()}
    holds_code = {"CustomTradeoff"}
    never_returned = {"_Prepared", "_TangentTable", "AllocationTable", "RecursiveCND", "Rounded"}
    never_returned |= {"_CheckedCND", "_CheckedLogConcave", "_SpreadGaussian", "FromTail"}
    assert {c.__name__ for c in concrete - _BY_CLASS.keys()} == holds_code | never_returned


@pytest.mark.slow
def test_a_float32_program_loses_nothing(float32):
    for thing in run(), jaxcnd.Tulap(0.1), CND(GaussianDP(0.5)).tabulate():
        assert readings(from_json(to_json(thing))) == readings(thing)


def test_a_stored_budget_goes_on_from_where_it_was():
    budget = accounting.Budget(GaussianDP(1.0))
    budget.spend(accounting.dp_sgd(2.5, 1, 1, neighbours="replace"))
    later = from_json(to_json(budget))
    with pytest.raises(ValueError, match="earlier spends"):
        later.spend(accounting.dp_sgd(100, 1, 1))
    with pytest.raises(ValueError, match=r"only 0\.36"):
        later.spend(GaussianDP(0.61))


def reordered(value):
    if isinstance(value, dict):
        return {name: reordered(value[name]) for name in reversed(value)}
    return [*map(reordered, value)] if isinstance(value, list) else value


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: json.dumps(reordered(json.loads(text))),
        lambda text: text.replace("30.0", "30"),
    ],
)
def test_other_ways_of_saving_it_read_alike(change):
    assert to_json(from_json(change(to_json(run())))) == to_json(run())


def test_text_that_is_cut_anywhere_is_refused():
    text = to_json(run())
    for end in range(len(text)):
        with pytest.raises(ValueError, match="cut short"):
            from_json(text[:end])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"jaxcnd_format": 1', '"jaxcnd_format": 2', "version 2.*Upgrade"),
        ('"jaxcnd_format": 1', '"jaxcnd_format": true', "must be the number 1"),
        ('"jaxcnd_format": 1,', "", "not from to_json"),
        ("GaussianDP", "os.system", r"'os.system', at parts\[0\].f, is unknown"),
        ('"mu": 0.5', '"mu": -0.5', r"parts\[0\].f is not valid: mu must be at least 0"),
        ('"mu": 0.5', '"mu": NaN', "JSON has no NaN"),
        ('"mu": 0.5', '"mu": true', "must hold numbers"),
        ('"mu": 0.5', '"mu": "0.5"', "mu must be a real number"),
        ('"mu": 0.5', '"mu": 0.5, "mu": 0.1', "'mu' twice"),
        ('"mu": 0.5', '"sigma": 0.5', r"fields must be \['mu'\]"),
        ('"mu": 0.5', '"mu": [[0.5], [0.5, 1]]', "not valid"),
        ("[30.0]", "[30.5]", "whole number"),
        ("[30.0]", "[]", "one length"),
        ('"rate": 0.1', '"rate": 1.1', r"rate must lie in \[0, 1\]"),
        ("add or remove one", "add one", "neighbours must be words"),
    ],
)
def test_damage_is_named(old, new, message):
    text = to_json(run())
    assert old in text
    with pytest.raises(ValueError, match=message):
        from_json(text.replace(old, new))


def test_a_lost_delta_is_not_taken_for_zero():
    fields = json.loads(to_json(ApproxDP(1.0, 0.1)))
    del fields["delta"]
    with pytest.raises(ValueError, match="its fields must be"):
        from_json(json.dumps(fields))


@pytest.mark.slow
def test_a_table_for_another_curve_is_refused():
    text = to_json(CND(GaussianDP(0.5)).tabulate())
    with pytest.raises(ValueError, match="not for this curve"):
        from_json(text.replace('"mu": 0.5', '"mu": 0.4'))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: " " * (2**26 + 1), "64 MB"),
        (lambda: "[" * 10**6, "100 deep"),
        (lambda: '{"a":' * 101 + "1" + "}" * 101, "100 deep"),
        (lambda: '"' + '\\"' * 10**6, "cut short"),
        (lambda: json.dumps("[" * 200), "not from to_json"),
        (lambda: b"\x89PNG\xff", "not Unicode"),
    ],
)
def test_limits(build, message):
    with pytest.raises(ValueError, match=message):
        from_json(build())


@pytest.mark.slow
def test_code_is_refused_with_a_way_round_that_is_safe():
    f = jaxcnd.CustomTradeoff(curves.logistic, 0.7)
    for thing in f, f.group(2), jaxcnd.LogConcaveCND(lambda t: GaussianDP(t)):
        with pytest.raises(TypeError, match=r"accounting.from_profile\(e, f.delta_at\(e\)\)"):
            to_json(thing)
    e, alpha = np.linspace(0, 20, 2001), np.linspace(0, 1, 1001)
    gap = f(alpha) - from_json(to_json(accounting.from_profile(e, f.delta_at(e))))(alpha)
    assert gap.min() >= -1e-15 and gap.max() < 1e-4


def test_what_would_not_read_back_is_not_written():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda mu: to_json(GaussianDP(mu)))(1.0)
    with pytest.raises(ValueError, match="would not read back"):
        to_json(jax.tree.map(np.negative, GaussianDP(1.0)))
    with pytest.raises(TypeError, match="got dict"):
        to_json({"mu": 1})
