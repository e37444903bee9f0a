"""Classes that users can hold, under the names by which older pickles know them."""

import sys
import types

from jaxcnd import accounting, noise, stats

_MOVED: dict[str, dict[str, type]] = {
    "jaxcnd.accounting._readings": {"GaussianFit": accounting.GaussianFit},
    "jaxcnd.noise._series": {"Series": noise.Series},
    "jaxcnd.noise._table": {"Table": noise.Table, "TabulatedNoise": noise.TabulatedNoise},
    "jaxcnd.stats._binomial_umpu": {"UnbiasedRule": stats.UnbiasedRule},
    "jaxcnd.stats._common": {"TestResult": stats.TestResult},
    "jaxcnd.stats._design": {"UnbiasedRule": stats.UnbiasedRule},
}

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, types.ModuleType(_name))).update(_classes)
