"""Guarantees from dp_accounting's trees of events. They are known by name, so none is imported."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcnd._checks import (
    COUNT,
    NON_NEGATIVE,
    PROBABILITY,
    describe,
    one_of,
    require_extra,
    static_count,
)
from jaxcnd._jax import entry
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._composition._rounds import MOST_TIMES
from jaxcnd.accounting._curves._envelope import LARGEST_EPSILON
from jaxcnd.accounting._curves._from_renyi import concentrated, from_renyi
from jaxcnd.accounting._curves._mixtures import RandomShift
from jaxcnd.accounting._curves._pmfs import PMF, from_pmfs
from jaxcnd.accounting._mechanisms._sgd import Sampling, Scheme
from jaxcnd.tradeoffs import (
    RELATIONS,
    ApproxDP,
    GaussianDP,
    LaplaceDP,
    Relation,
    Tradeoff,
    with_relation,
)

PEER_RELATIONS = {
    "add-remove": "ADD_OR_REMOVE_ONE",
    "replace": "REPLACE_ONE",
    "zero-out": "REPLACE_SPECIAL",
}
_WIDEST_SHIFT = 10**6
"""Discrete Laplace noise has a privacy loss for each whole number up to its sensitivity."""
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
        parts.append(f if _is_zero(count - 1) else compose(f, times=count))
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
        if not _is_zero(event.count):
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


def _is_zero(value: Any) -> bool:
    return not is_traced(value) and bool(np.all(np.equal(value, 0)))


def _shift(name: str, scale: Any, neighbours: str = "add-remove") -> Any:
    """Return how far a neighbour moves a sum, in units of the noise."""
    scale, moved = NON_NEGATIVE.check(name, scale), 2 if neighbours == "replace" else 1
    with np.errstate(divide="ignore"):
        return moved / (scale if is_traced(scale) else np.asarray(scale, float)[()])


def _gaussian(event: Any, neighbours: str) -> Tradeoff:
    return GaussianDP(_shift("noise_multiplier", event.noise_multiplier, neighbours))


def _laplace(event: Any, neighbours: str) -> Tradeoff:
    return LaplaceDP(_shift("noise_multiplier", event.noise_multiplier, neighbours))


def _discrete_laplace(event: Any, neighbours: str) -> Tradeoff:
    decay = NON_NEGATIVE.check("noise_parameter", event.noise_parameter)
    arrays: Any = jnp if is_traced(decay) else np
    # As with every other event of dp_accounting's, a parameter of 0 stands for no noise.
    decay = arrays.where(decay == 0, np.inf, decay)[()]
    shift = static_count("sensitivity", event.sensitivity, most=_WIDEST_SHIFT)
    shift *= 2 if neighbours == "replace" else 1
    if not is_traced(decay) and decay * shift > LARGEST_EPSILON:
        # The pmf would underflow.
        return ApproxDP(decay * shift)
    # All outputs up to 0 have one loss, as have all from the shift on.
    is_end = np.isin(np.arange(shift + 1), [0, shift])
    scale = arrays.where(is_end, 1 / (1 + arrays.exp(-decay)), arrays.tanh(decay / 2))
    falls = arrays.append(0.0, decay * np.arange(1, shift + 1))
    pmf = arrays.where(decay > 0, scale * arrays.exp(-falls), np.nan)
    return from_pmfs(pmf, pmf[::-1])


def _randomised_response(event: Any, neighbours: str) -> Tradeoff:
    buckets = COUNT.check("num_buckets", event.num_buckets)
    stray = PROBABILITY.check("noise_parameter", event.noise_parameter) / buckets
    honest = 1 - stray * (buckets - 1)
    if neighbours == "zero-out":
        return from_pmfs([1 / buckets, 1 - 1 / buckets], [honest, stray * (buckets - 1)])
    if _is_zero(buckets - 1):
        return GaussianDP(0.0)
    rest = stray * (buckets - 2)
    return from_pmfs([stray, honest, rest], [honest, stray, rest])


def _mixture(event: Any, neighbours: str) -> Tradeoff:
    shifts = NON_NEGATIVE.check("sensitivities", list(event.sensitivities))
    weights = PMF.check("sampling_probs", list(event.sampling_probs))
    if shifts.shape != weights.shape:
        raise ValueError("sensitivities and sampling_probs must have the same length.")
    if _is_zero(event.standard_deviation):
        still = weights @ (shifts == 0)
        return from_pmfs(
            [1.0, 0.0], [still / weights.sum(), weights @ (shifts > 0) / weights.sum()]
        )
    deviation = NON_NEGATIVE.check("standard_deviation", event.standard_deviation)
    return as_guarantee(RandomShift(shifts / deviation, weights))


def _sampled(inner: Any, rate: Any, neighbours: str, sampling: Sampling) -> Tradeoff:
    """Return one step of a mechanism on a sample."""
    rate = PROBABILITY.check("sampling_probability", rate)
    kinds = {_kind(part) for part, _ in counted_events(inner, 1)}
    # Only in a noisy sum is a replacement two clipping norms, and a blank as good as absent.
    is_general = (neighbours, sampling) == ("add-remove", "poisson")
    if not is_general and not kinds <= {"GaussianDpEvent", "LaplaceDpEvent"}:
        raise UnsupportedEvent(
            f"A sample of {inner} must be a Poisson one, with add-remove neighbours."
        )
    f = with_relation(_guarantee_of(inner, "add-remove"), None)
    return _step(Scheme(_swapping(neighbours), sampling=sampling), f, rate, kinds)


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
    if any(map(_is_zero, (*sizes, event.sampling_probability))):
        return GaussianDP(0.0)
    scheme = Scheme.checked(_swapping(neighbours), 1, "poisson", *sizes)
    rate = PROBABILITY.check("sampling_probability", event.sampling_probability)
    return _step(scheme, _gaussian(event, "add-remove"), rate, {"GaussianDpEvent"})


def _tree(event: Any, neighbours: str) -> Tradeoff:
    """An example is in one node on each level of a binary tree."""
    steps = np.max(NON_NEGATIVE.check("step_counts", event.step_counts), initial=0)
    levels = math.ceil(math.log2(steps + 1))
    return compose(_gaussian(event, neighbours), times=levels) if levels else GaussianDP(0.0)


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
    if _kind(event) == "SelfComposedDpEvent" and _is_zero(event.count):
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
    "GaussianDpEvent": (_gaussian, _ANY),
    "LaplaceDpEvent": (_laplace, _ANY),
    "DiscreteLaplaceDpEvent": (_discrete_laplace, _ANY),
    "RandomizedResponseDpEvent": (_randomised_response, ("replace", "zero-out")),
    "MixtureOfGaussiansDpEvent": (_mixture, _ONE_SIDED),
    "PoissonSampledDpEvent": (_poisson, _ANY),
    "SampledWithoutReplacementDpEvent": (_without_replacement, ("add-remove", "replace")),
    "TruncatedSubsampledGaussianDpEvent": (_truncated, _ANY),
    "SingleEpochTreeAggregationDpEvent": (_tree, ("replace", "zero-out")),
    "ZCDpEvent": (lambda event, _: concentrated(event.rho, event.xi), _ANY),
    "RepeatAndSelectDpEvent": (_by_renyi, _ONE_SIDED),
}
_KNOWN = {*_BUILDERS, "NoOpDpEvent", "SelfComposedDpEvent", "ComposedDpEvent"}
