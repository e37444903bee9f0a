"""Guarantees from dp_accounting's trees of events. They are known by name, so none is imported."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxcnd._checks import (
    COUNT,
    PROBABILITY,
    describe,
    one_of,
    require_extra,
    static_count,
)
from jaxcnd._jax import entry
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._allocate import allocate_several
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._inner import with_deep_curve
from jaxcnd.accounting._composition._rounds import MOST_TIMES
from jaxcnd.accounting._curves._from_renyi import concentrated, from_renyi
from jaxcnd.accounting._disjoint import disjoint
from jaxcnd.accounting._mechanisms import _releases
from jaxcnd.accounting._mechanisms._releases import is_zero
from jaxcnd.accounting._mechanisms._sgd import Sampling, Scheme
from jaxcnd.accounting._subsample import subsample
from jaxcnd.tradeoffs import (
    RELATIONS,
    ApproxDP,
    CurveOf,
    GaussianDP,
    Relation,
    Tradeoff,
    with_relation,
)

PEER_RELATIONS = {
    "add-remove": "ADD_OR_REMOVE_ONE",
    "replace": "REPLACE_ONE",
    "zero-out": "REPLACE_SPECIAL",
}
_NOISY_SUMS = {"GaussianDpEvent", "LaplaceDpEvent"}
"""Only in these is a replacement two clipping norms, and a blank as good as absent."""
_LARGEST_MULTIPLIER = 1e100
"""The peer squares a noise multiplier. A larger one is lowered, which is safe."""


class UnsupportedEvent(ValueError):
    """An event has no guarantee here, under these neighbours."""


@usual_promotion()
@np.errstate(over="ignore")
def from_event(event: Any, *, neighbours: Any = "add-remove") -> Tradeoff:
    """Return the guarantee of a mechanism that is described by dp_accounting's events.

    Args:
        event: A ``dp_accounting.DpEvent``. One that is not supported raises ``ValueError``.
        neighbours: "add-remove", "replace" or a ``dp_accounting.NeighboringRelation``.

    Returns:
        The guarantee of the whole event. Its ``neighbours`` states the relation.

    Guarantee:
        A noise multiplier is the noise's scale over the clipping norm, so replacing an example
        moves a sum by twice that norm. The parts of an event are composed as by ``compose``.

    References:
        The ``dp_event`` module of Google's dp_accounting, which defines each event.

    Examples:
        >>> import dp_accounting
        >>> event = dp_accounting.SelfComposedDpEvent(dp_accounting.GaussianDpEvent(4.0), 16)
        >>> jaxcnd.accounting.from_event(event)
        GaussianDP(mu=1.0) [add-remove]
    """
    option = relation_option(neighbours)
    return with_relation(_guarantee_of(event, option), Relation(option))


def relation_option(neighbours: Any) -> str:
    name = getattr(neighbours, "name", None)
    option = next((ours for ours, its in PEER_RELATIONS.items() if its == name), neighbours)
    one_of("neighbours", option, RELATIONS)
    return option


def _kind(event: Any) -> str:
    """Return the name of the class of dp_accounting's that an event is or derives from."""
    if (kind := _kind_of_class(type(event))) is None:  # type: ignore[arg-type]
        raise TypeError(f"event must be a dp_accounting.DpEvent, got {describe(event)}.")
    return kind


@functools.cache
def _kind_of_class(cls: type) -> str | None:
    names = [base.__name__ for base in cls.__mro__]
    known = next((name for name in names if name in _KNOWN), names[0])
    return known if "DpEvent" in names else None


def _merged(counted: Iterable[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Add up the counts of equal events, each of which would cost a transform of its own."""
    merged: list[tuple[Any, Any]] = []
    places: dict[Any, int] = {}
    for event, count in counted:
        try:
            place = (
                places.setdefault(event, len(merged))
                if isinstance(count, int | float)
                else len(merged)
            )
        except TypeError:
            # An event that holds arrays cannot be hashed.
            place = len(merged)
        if place < len(merged) and merged[place][1] + count <= MOST_TIMES:
            merged[place] = event, merged[place][1] + count
        else:
            merged.append((event, count))
    return merged


def _guarantee_of(event: Any, neighbours: str) -> Tradeoff:
    counted, parts = _merged(counted_events(event, 1)), []
    steps = [_as_sgd_step(*pair) for pair in counted]
    if sum(map(bool, steps)) > entry.FEW:
        # One schedule is built as quickly as one of its steps.
        sigmas, rates, counts = np.array([*filter(None, steps)], float).T
        f = Scheme(_swapping(neighbours)).step(GaussianDP(1 / sigmas), rates, is_gaussian=True)
        parts.append(compose(f, times=counts, schedule=True))
        counted = [pair for pair, step in zip(counted, steps, strict=True) if not step]
    for part, count in counted:
        f = _single(part, neighbours)
        parts.append(f if is_zero(count - 1) else compose(f, times=count))
    return parts[0] if len(parts) == 1 else compose(*parts or [GaussianDP(0.0)])


def _as_sgd_step(event: Any, count: Any) -> tuple[float, float, float] | None:
    """Return sigma, the rate and the count, if they are plain numbers and no edge case."""
    if _kind(event) != "PoissonSampledDpEvent" or _kind(event.event) != "GaussianDpEvent":
        return None
    sigma, rate, _ = step = event.event.noise_multiplier, event.sampling_probability, count
    is_plain = all(isinstance(x, int | float) for x in step)
    return step if is_plain and 0 < sigma < _LARGEST_MULTIPLIER and 0 < rate < 1 else None


def counted_events(event: Any, count: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each event that is not a composition, and how often it happens."""
    kind = _kind(event)
    if kind == "SelfComposedDpEvent":
        if not is_zero(event.count):
            yield from counted_events(event.event, count * COUNT.check("count", event.count))
    elif kind == "ComposedDpEvent":
        for inner in event.events:
            yield from counted_events(inner, count)
    elif kind != "NoOpDpEvent":
        yield event, count


def _single(event: Any, neighbours: str) -> Tradeoff:
    kind = _kind(event)
    if kind not in _BUILDERS:
        raise UnsupportedEvent(f"{kind} is not supported, in {event}.")
    build, allowed = _BUILDERS[kind]
    if neighbours not in allowed:
        options = " or ".join(map(repr, allowed))
        raise UnsupportedEvent(f"{kind} needs neighbours={options}, got {neighbours!r}.")
    return build(event, neighbours)


def _kinds_in(event: Any) -> set[str]:
    return {_kind(part) for part, _ in counted_events(event, 1)}


def _when_present(inner: Any, is_general: bool, complaint: str) -> Tradeoff:
    """Return the guarantee of ``inner`` for a record that it sees, against none."""
    if not is_general and not _kinds_in(inner) <= _NOISY_SUMS:
        raise UnsupportedEvent(complaint)
    return with_relation(_guarantee_of(inner, "add-remove"), None)


def _sampled(inner: Any, rate: Any, neighbours: str, sampling: Sampling) -> Tradeoff:
    """Return one step of a mechanism on a sample."""
    rate, kinds = PROBABILITY.check("sampling_probability", rate), _kinds_in(inner)
    if (neighbours, sampling) == ("replace", "fixed") and not kinds <= _NOISY_SUMS:
        # Either neighbour may come first, before sampling and after it.
        f = with_relation(_guarantee_of(inner, neighbours), None)
        return CurveOf(subsample(CurveOf(with_deep_curve(f)), rate))
    f = _when_present(
        inner,
        (neighbours, sampling) == ("add-remove", "poisson"),
        f"A sample of {inner} must be a Poisson one with add-remove neighbours, or one of a fixed "
        "size with replace neighbours.",
    )
    return _step(Scheme(_swapping(neighbours), sampling=sampling), f, rate, kinds)


def _allocated(event: Any, neighbours: str) -> Tradeoff:
    complaint = f"An allocation of {event.event} needs add-remove neighbours."
    f = _when_present(event.event, neighbours == "add-remove", complaint)
    steps, chosen = static_count("num_steps", event.num_steps), event.num_selected
    if not is_zero(chosen):
        static_count("num_selected", chosen, most=steps)
    return allocate_several(f, steps, np.asarray(chosen, float))


def _parallel(event: Any, neighbours: str) -> Tradeoff:
    parts = [with_relation(_guarantee_of(inner, neighbours), None) for inner in event.events]
    return disjoint(*parts or [GaussianDP(0.0)])


def _step(scheme: Scheme, f: Any, rate: Any, kinds: set[str]) -> Tradeoff:
    is_gaussian = kinds == {"GaussianDpEvent"}
    if is_gaussian and scheme != Scheme() and not is_traced(f):
        if np.all(np.isinf(f.mu)):
            return ApproxDP(0.0, rate)
        if not np.any(f.mu):
            return f
    return scheme.step(f, rate, is_gaussian)


def _swapping(neighbours: str) -> Any:
    return "replace" if neighbours == "replace" else "add-remove"


def _poisson(event: Any, neighbours: str) -> Tradeoff:
    return _sampled(event.event, event.sampling_probability, neighbours, "poisson")


def _without_replacement(event: Any, neighbours: str) -> Tradeoff:
    size = COUNT.check("source_dataset_size", event.source_dataset_size)
    rate = PROBABILITY.check("sample_size over source_dataset_size", event.sample_size / size)
    return _sampled(event.event, rate, neighbours, "fixed")


def _truncated(event: Any, neighbours: str) -> Tradeoff:
    sizes = event.truncated_batch_size, event.dataset_size
    if any(map(is_zero, (*sizes, event.sampling_probability))):
        return GaussianDP(0.0)
    scheme = Scheme.checked(_swapping(neighbours), 1, "poisson", *sizes)
    rate = PROBABILITY.check("sampling_probability", event.sampling_probability)
    return _step(scheme, _releases.gaussian(event, "add-remove"), rate, {"GaussianDpEvent"})


def _by_renyi(event: Any, neighbours: str) -> Tradeoff:
    """Take the divergences that dp_accounting finds."""
    peer = require_extra("dp_accounting", "dp-accounting")
    relation = peer.NeighboringRelation[PEER_RELATIONS[neighbours]]
    accountant = peer.rdp.RdpAccountant(neighboring_relation=relation)
    # The peer checks few parameters, and a negative count would take privacy loss away.
    _guarantee_of(event.event, neighbours)
    try:
        with np.errstate(invalid="ignore"):
            accountant.compose(_for_the_peer(event))
    except (peer.UnsupportedEventError, ZeroDivisionError):
        raise UnsupportedEvent(f"{_kind(event)} is not supported for {event.event}.") from None
    overflowed = np.isnan(accountant.rdp)
    return from_renyi(
        accountant.orders, np.where(overflowed, np.inf, np.maximum(accountant.rdp, 0))
    )


def _for_the_peer(event: Any) -> Any:
    """Rewrite an event so that the peer reads it rightly.

    It skips a Gaussian whose parameter is not a Python float, and counts what runs zero times.
    """
    if _kind(event) == "SelfComposedDpEvent" and is_zero(event.count):
        return require_extra("dp_accounting", "dp-accounting").NoOpDpEvent()
    attr = require_extra("attr", "dp-accounting")

    def converted(field: Any) -> Any:
        value = getattr(event, field.name)
        if field.name == "events":
            return [*map(_for_the_peer, value)]
        if field.name == "event":
            return _for_the_peer(value)
        if field.name == "noise_multiplier":
            return min(float(value), _LARGEST_MULTIPLIER)
        return float(value) if field.type is float else value

    return attr.evolve(
        event, **{field.name: converted(field) for field in attr.fields(type(event))}
    )


_ANY, _ONE_SIDED = tuple(RELATIONS), ("add-remove", "zero-out")
_BUILDERS: dict[str, tuple[Callable[[Any, str], Tradeoff], tuple[str, ...]]] = {
    "NonPrivateDpEvent": (lambda *_: GaussianDP(np.inf), _ANY),
    "EpsilonDeltaDpEvent": (lambda event, _: ApproxDP(event.epsilon, event.delta), _ANY),
    "ExponentialMechanismDpEvent": (lambda event, _: ApproxDP(event.epsilon), _ANY),
    "PermuteAndFlipDpEvent": (lambda event, _: ApproxDP(event.epsilon), _ANY),
    "GaussianDpEvent": (_releases.gaussian, _ANY),
    "LaplaceDpEvent": (_releases.laplace, _ANY),
    "DiscreteLaplaceDpEvent": (_releases.discrete_laplace, _ANY),
    "DiscreteGaussianDpEvent": (_releases.discrete_gaussian, _ANY),
    "RandomizedResponseDpEvent": (_releases.randomised_response, ("replace", "zero-out")),
    "MixtureOfGaussiansDpEvent": (_releases.mixture, _ONE_SIDED),
    "PoissonSampledDpEvent": (_poisson, _ANY),
    "SampledWithoutReplacementDpEvent": (_without_replacement, ("add-remove", "replace")),
    "RandomAllocationDpEvent": (_allocated, _ONE_SIDED),
    "ParallelComposedDpEvent": (_parallel, _ONE_SIDED),
    "TruncatedSubsampledGaussianDpEvent": (_truncated, _ANY),
    "SingleEpochTreeAggregationDpEvent": (_releases.tree, ("replace", "zero-out")),
    "ZCDpEvent": (lambda event, _: concentrated(event.rho, event.xi), _ANY),
    "RepeatAndSelectDpEvent": (_by_renyi, _ONE_SIDED),
}
_KNOWN = {*_BUILDERS, "NoOpDpEvent", "SelfComposedDpEvent", "ComposedDpEvent"}
