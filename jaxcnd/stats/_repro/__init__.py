"""Search a box for the parameters whose simulations an observed release blends into.

``_search`` runs the stages: ``_scan`` gives starts, ``_descent`` follows slopes from those,
``_walk`` goes out to an interval's ends, and ``_evolution`` climbs the ranks themselves. All of it
works on points, which are measured in widths of the box. docs/repro.md has the method.
"""

from jaxcnd.stats._repro._model import Depth, Model, Simulate
from jaxcnd.stats._repro._search import accepted_bounds, highest_rank

__all__ = ["Depth", "Model", "Simulate", "accepted_bounds", "highest_rank"]
