"""Compose privacy-loss distributions on a grid. docs/methods.md derives every bound used here.

A question goes through ``_survey`` (a coarse look at each round), ``_plan`` (a window and a tilt),
``_discretise`` (each round on the grid) and ``_convolve``, and is answered in ``_readings`` or
``_profile``. Arrays have an axis for the two directions: removing a record, then adding one.
"""

from jaxcnd.accounting._grid._plan import TOLERANCE
from jaxcnd.accounting._grid._profile import profile
from jaxcnd.accounting._grid._readings import delta_at, epsilon_at
from jaxcnd.accounting._grid._routes import TOGETHER
from jaxcnd.accounting._grid._sweep import sweep_epsilons

__all__ = ["TOGETHER", "TOLERANCE", "delta_at", "epsilon_at", "profile", "sweep_epsilons"]
