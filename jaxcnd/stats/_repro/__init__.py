"""Search a box for the parameters whose simulations an observed release blends into.

A scan of the box gives starts, ``_descent`` follows slopes from those, and ``_evolution`` climbs
the ranks themselves. All of it works on points, which are measured in widths of the box.
docs/repro.md has the method.
"""

from jaxcnd.stats._repro._evolution import furthest_accepted, most_typical
from jaxcnd.stats._repro._model import Depth, Model, Simulate

__all__ = ["Depth", "Model", "Simulate", "furthest_accepted", "most_typical"]
