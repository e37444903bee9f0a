"""An accountant with the interface of dp_accounting's."""

from typing import Any, Self

from jaxcnd._checks import require_extra, static_count
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._composition._rounds import TIMES
from jaxcnd.accounting._mechanisms._events import (
    PEER_RELATIONS,
    UnsupportedEvent,
    counted_events,
    from_event,
    relation_option,
)
from jaxcnd.tradeoffs import Tradeoff


class PrivacyAccountant:
    """Stands in for a ``dp_accounting.PrivacyAccountant``, and needs that package.

    ``neighboring_relation`` is what ``from_event`` takes as ``neighbours``.

    >>> import dp_accounting
    >>> accountant = jaxcnd.accounting.PrivacyAccountant()
    >>> print(f"{accountant.compose(dp_accounting.GaussianDpEvent(2.0), 4).get_epsilon(1e-5):.3f}")
    4.377
    """

    _latest: Any = None
    _in_a_row = 0

    def __init__(self, neighboring_relation: Any = "add-remove") -> None:
        _peer().PrivacyAccountant.register(type(self))
        self._neighbours = relation_option(neighboring_relation)
        self._events = _peer().DpEventBuilder()

    @property
    def neighboring_relation(self) -> Any:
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
        """Whether ``event``, which may be anything, has a guarantee here."""
        try:
            self._require_readable(event)
        except Exception:
            return False
        return True

    def compose(self, event: Any, count: int = 1) -> Self:
        """Record ``event`` as happening ``count`` times. One that is refused changes nothing."""
        peer = _peer()
        try:
            self._require_readable(event)
            count = static_count("count", count)
            while count and isinstance(event, peer.SelfComposedDpEvent):
                event, count = event.event, count * int(event.count)
            if not count or isinstance(event, peer.NoOpDpEvent):
                return self
            # The ledger adds up the counts of one event in a row, which have a limit.
            in_a_row = count + (self._in_a_row if event == self._latest else 0)
            for _, times in counted_events(event, in_a_row):
                TIMES.check("times", times)
        except UnsupportedEvent as error:
            raise peer.UnsupportedEventError(str(error)) from None
        self._events.compose(event, count)
        self._latest, self._in_a_row = event, in_a_row
        return self

    def _require_readable(self, event: Any) -> None:
        f = from_event(event, neighbours=self._neighbours)
        if f._shape or is_traced(event.to_named_tuple()):
            raise UnsupportedEvent(
                "An accountant takes one concrete event. Use from_event to batch or trace."
            )

    def get_epsilon(self, target_delta: float) -> float:
        return float(self.tradeoff.epsilon_at(target_delta))

    def get_delta(self, target_epsilon: float) -> float:
        return float(self.tradeoff.delta_at(target_epsilon))


def _peer() -> Any:
    return require_extra("dp_accounting", "dp-accounting")
