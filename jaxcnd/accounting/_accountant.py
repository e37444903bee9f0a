"""An accountant with the interface of dp_accounting's."""

from typing import Any, Self

from jaxcnd._numerics import require_extra
from jaxcnd.accounting._events import PEER_RELATIONS, UnsupportedEvent, from_event, relation_option
from jaxcnd.tradeoffs import Tradeoff


class PrivacyAccountant:
    """Stands in for a ``dp_accounting.PrivacyAccountant``, and needs that package.

    >>> import dp_accounting
    >>> accountant = jaxcnd.accounting.PrivacyAccountant()
    >>> print(f"{accountant.compose(dp_accounting.GaussianDpEvent(2.0), 4).get_epsilon(1e-5):.3f}")
    4.377
    """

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
        try:
            from_event(event, neighbours=self._neighbours)
        except UnsupportedEvent:
            return False
        return True

    def compose(self, event: Any, count: int = 1) -> Self:
        """Record an event ``count`` times. One that is refused changes nothing."""
        try:
            from_event(event, neighbours=self._neighbours)
        except UnsupportedEvent as error:
            raise _peer().UnsupportedEventError(str(error)) from None
        self._events.compose(event, count)
        return self

    def get_epsilon(self, target_delta: float) -> float:
        return float(self.tradeoff.epsilon_at(target_delta))

    def get_delta(self, target_epsilon: float) -> float:
        return float(self.tradeoff.delta_at(target_epsilon))


def _peer() -> Any:
    return require_extra("dp_accounting", "dp-accounting")
