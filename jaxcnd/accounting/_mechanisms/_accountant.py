"""An accountant with the interface of dp_accounting's."""

from __future__ import annotations

import contextlib
import functools
from typing import Any, Self

import numpy as np
import scipy

from jaxcnd._checks import LEVEL, PROBABILITY, Real, require_extra, static_count
from jaxcnd._jax import precision
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._composition._inner import with_deep_curve
from jaxcnd.accounting._composition._rounds import MOST_TIMES, TIMES
from jaxcnd.accounting._mechanisms._events import (
    PEER_RELATIONS,
    UnsupportedEvent,
    counted_events,
    from_event,
    relation_option,
)
from jaxcnd.tradeoffs import Tradeoff

_GDP_RATES = np.geomspace(1e-12, 0.5, 500)
"""The rates that dp_accounting uses."""


class PrivacyAccountant:
    """Stands in for a ``dp_accounting.PrivacyAccountant``, and needs that package.

    Args:
        neighboring_relation: "add-remove", "replace" or a ``dp_accounting.NeighboringRelation``.

    Guarantee:
        That of ``from_event`` for all the recorded events. They must be fixed in advance: the
        total does not hold if an event's parameters were chosen from earlier outputs.

    References:
        The ``privacy_accountant`` module of Google's dp_accounting, which defines the interface.

    Examples:
        >>> import dp_accounting
        >>> accountant = jaxcnd.accounting.PrivacyAccountant()
        >>> event = dp_accounting.GaussianDpEvent(2.0)
        >>> print(f"{accountant.compose(event, 4).get_epsilon(1e-5):.3f}")
        4.377
    """

    _latest: Any = None
    _in_a_row: int = 0

    def __init__(self, neighboring_relation: Any = "add-remove") -> None:
        _peer().PrivacyAccountant.register(type(self))
        self._neighbours = relation_option(neighboring_relation)
        self._events = _peer().DpEventBuilder()

    @property
    def neighboring_relation(self) -> Any:
        """The relation that is accounted for, as a ``dp_accounting.NeighboringRelation``."""
        return _peer().NeighboringRelation[PEER_RELATIONS[self._neighbours]]

    @property
    def ledger(self) -> Any:
        """The event that stands for all that has been composed."""
        return self._events.build()

    @property
    def tradeoff(self) -> Tradeoff:
        """The guarantee of all that has been composed."""
        return from_event(self.ledger, neighbours=self._neighbours)

    def supports(self, event: Any) -> bool:
        """Return whether ``compose`` can account for an event.

        Args:
            event: Any object.

        Returns:
            True for a supported event whose parameters are valid, and neither batched nor traced.

        Examples:
            >>> from dp_accounting import UnsupportedDpEvent
            >>> jaxcnd.accounting.PrivacyAccountant().supports(UnsupportedDpEvent())
            False
        """
        try:
            self._require_readable(event)
        except Exception:
            return False
        return True

    def compose(self, event: Any, count: int = 1) -> Self:
        """Record an event. One that is refused raises an error, and changes nothing.

        Args:
            event: A ``dp_accounting.DpEvent``.
            count: How many times it happens.

        Returns:
            This accountant.

        Examples:
            >>> from dp_accounting import GaussianDpEvent
            >>> jaxcnd.accounting.PrivacyAccountant().compose(GaussianDpEvent(2.0), 4).tradeoff
            GaussianDP(mu=1.0) [add-remove]
        """
        # A training loop records a few events many times over, and each is checked once.
        is_plain = type(count) is int and 0 < count <= MOST_TIMES - self._in_a_row
        if is_plain and (known := self._recalled(event)) is not None:
            return self._record(known, count)
        peer = _peer()
        try:
            self._require_readable(event)
            count = static_count("count", count)
            while count and isinstance(event, peer.SelfComposedDpEvent):
                event, count = event.event, count * int(event.count)
            if not count or isinstance(event, peer.NoOpDpEvent):
                return self
            # The ledger adds up the counts of one event in a row, which have a limit.
            for part, times in counted_events(event, self._with_those_before(event, count)):
                TIMES.check("times", times)
                if part is event:
                    with contextlib.suppress(TypeError):
                        self._checked[event] = event
        except UnsupportedEvent as error:
            raise peer.UnsupportedEventError(str(error)) from None
        return self._record(event, count)

    @functools.cached_property
    def _checked(self) -> dict[Any, Any]:
        """Each recorded event that has no counts inside it and can be hashed, by its value."""
        return {}

    def _recalled(self, event: Any) -> Any:
        try:
            return self._checked.get(event)
        except TypeError:
            return None

    def _with_those_before(self, event: Any, count: int) -> int:
        return count + (self._in_a_row if event == self._latest else 0)

    def _record(self, event: Any, count: int) -> Self:
        self._events.compose(event, count)
        self._latest, self._in_a_row = event, self._with_those_before(event, count)
        return self

    def _require_readable(self, event: Any) -> None:
        f = from_event(event, neighbours=self._neighbours)
        if f._shape or is_traced(event.to_named_tuple()):
            raise UnsupportedEvent(
                "An accountant takes one concrete event. To batch or trace, build the guarantee "
                "with jaxcnd.accounting.dp_sgd or jaxcnd.accounting.compose."
            )

    def get_epsilon(self, target_delta: float) -> float:
        """Return the epsilon that the recorded events have spent.

        Args:
            target_delta: A probability, such as 1e-5.

        Returns:
            ``tradeoff.epsilon_at(target_delta)``, as a Python float.

        Examples:
            >>> jaxcnd.accounting.PrivacyAccountant().get_epsilon(1e-5)
            0.0
        """
        return float(self.tradeoff.epsilon_at(target_delta))

    def get_delta(self, target_epsilon: float) -> float:
        """Return the delta that the recorded events have spent.

        Args:
            target_epsilon: 0 or more.

        Returns:
            ``tradeoff.delta_at(target_epsilon)``, as a Python float.

        Examples:
            >>> from dp_accounting import GaussianDpEvent
            >>> accountant = jaxcnd.accounting.PrivacyAccountant().compose(GaussianDpEvent(1.0))
            >>> print(f"{accountant.get_delta(1.0):.4f}")
            0.1269
        """
        return float(self.tradeoff.delta_at(target_epsilon))

    def get_true_positive_rates(self, false_positive_rates: Real, deltas: Any = None) -> Any:
        """Return the best true-positive rate of any attack on the recorded events.

        Args:
            false_positive_rates: The attack's false-positive rate, or an array of them.
            deltas: Ignored. It is the grid from which dp_accounting builds its curve.

        Returns:
            An upper bound, as a Python float or a NumPy array.

        Examples:
            >>> from dp_accounting import GaussianDpEvent
            >>> accountant = jaxcnd.accounting.PrivacyAccountant().compose(GaussianDpEvent(1.0))
            >>> print(f"{accountant.get_true_positive_rates(0.01):.4f}")
            0.0924
        """
        rates = np.asarray(PROBABILITY.check("false_positive_rates", false_positive_rates), float)
        with precision.host_float64():
            powers = np.array(with_deep_curve(self.tradeoff).power(rates))
        return powers if powers.ndim else float(powers)

    def get_gdp_parameter_estimate(
        self, false_positive_rates: Real | None = None, deltas: Any = None
    ) -> float:
        """Return the least mu of Gaussian DP that bounds every attack at these rates.

        Args:
            false_positive_rates: Rates strictly between 0 and 1. By default they are 500 from 1e-12
                to 0.5.
            deltas: Ignored. It is the grid from which dp_accounting builds its curve.

        Returns:
            Mu, which says nothing of other rates. ``gaussian_mu`` gives a bound for all of them.

        Examples:
            >>> from dp_accounting import GaussianDpEvent
            >>> accountant = jaxcnd.accounting.PrivacyAccountant().compose(GaussianDpEvent(2.0))
            >>> print(f"{accountant.get_gdp_parameter_estimate():.3f}")
            0.500
        """
        given = _GDP_RATES if false_positive_rates is None else false_positive_rates
        rates = np.asarray(LEVEL.check("false_positive_rates", given), float)
        with precision.host_float64():
            f = with_deep_curve(self.tradeoff)
            powers, betas, floor = map(np.asarray, (f.power(rates), f(rates), f.power(0.0)))
        # As in dp_accounting, a chance of sure disclosure above the least rate leaves no mu.
        if floor > rates.min(initial=1):
            return np.inf
        ndtri = scipy.special.ndtri
        scores = np.where(powers < betas, ndtri(powers), -ndtri(betas))
        return float(np.max(scores - ndtri(rates), initial=0))


def _peer() -> Any:
    return require_extra("dp_accounting", "dp-accounting")
