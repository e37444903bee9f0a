"""``help()`` on a public name says what goes in, what comes out, what holds, and who showed it."""

import dataclasses
import importlib
import inspect
import re

import pytest

PACKAGES = "accounting audit kernels montecarlo numpyro plot stats stats.comparators training"
MODULES = ["jaxcnd", *(f"jaxcnd.{name}" for name in PACKAGES.split())]
CLAIM_NOTHING = ("jaxcnd.montecarlo", "jaxcnd.plot")
"""These know nothing of privacy, so they have no guarantee and no theorem."""
LONGEST_SIGNATURE = 400

PUBLIC = {
    f"{module}.{name}": thing
    for module in MODULES
    for name in importlib.import_module(module).__all__
    if inspect.isfunction(thing := getattr(importlib.import_module(module), name))
    or inspect.isclass(thing)
}


def members(cls):
    """Yield the public methods and properties that we wrote, inherited or not."""
    for name, member in inspect.getmembers(cls):
        fn = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(fn) and fn.__module__.startswith("jaxcnd")
        if is_ours and (name == "__call__" or not name.startswith("_")):
            yield name, member


def sections(thing):
    parts = re.split(r"^([A-Z]\w+):\n", inspect.getdoc(thing) or "", flags=re.M)
    assert parts[0].strip(), "no summary"
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def explained(section):
    return re.findall(r"^    \*{0,2}(\w+): \S", section, re.M)


def assert_explains_its_call(thing):
    signature, found = inspect.signature(thing), sections(thing)
    assert len(str(signature)) <= LONGEST_SIGNATURE
    assert explained(found.get("Args", "")) == [p for p in signature.parameters if p != "self"]
    assert ">>>" in found.get("Examples", "")


def result_fields(cls):
    """Return the fields of a class that only our functions build, or None for any other."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
    return list(cls._fields) if issubclass(cls, tuple) else None


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_explained(name):
    thing = PUBLIC[name]
    found = sections(thing)
    if inspect.isclass(thing) and "Attributes" in found and "Args" not in found:
        # A result or a base class, which a user does not call.
        attributes = explained(found["Attributes"])
        assert attributes and set(result_fields(thing) or []) <= set(attributes)
        assert len(str(inspect.signature(thing))) <= LONGEST_SIGNATURE
        return
    assert_explains_its_call(thing)
    assert inspect.isclass(thing) or "Returns" in found
    assert name.startswith(CLAIM_NOTHING) or {"Guarantee", "References"} <= found.keys()


METHODS = {
    f"{name}.{attribute}": member
    for name, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for attribute, member in members(cls)
}


@pytest.mark.parametrize("name", {member: name for name, member in METHODS.items()}.values())
def test_a_public_method_is_explained(name):
    if isinstance(METHODS[name], property):
        assert inspect.getdoc(METHODS[name])
    else:
        assert_explains_its_call(METHODS[name])
