"""Classes that users can hold, under the names by which older pickles know them."""

import pkgutil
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

# Each row has an old module, where its classes are now, and their old names.
_BY_PATH = [
    ("accounting._accountant", "accounting._mechanisms._accountant", "PrivacyAccountant"),
    ("accounting._base", "tradeoffs._accounted", "CurveOf"),
    ("accounting._compose", "accounting._composition._composed", "Composed Recipe"),
    ("accounting._composed", "accounting._composition._composed", "Composed"),
    ("accounting._envelope", "accounting._curves._envelope", "Envelope Lines"),
    ("accounting._from_renyi", "accounting._curves._from_renyi", "RenyiBounded _Bounds"),
    ("accounting._gaussian_mu", "accounting._summaries._gaussian_fit", "GaussianFit"),
    ("accounting._lines", "accounting._curves._lines", "Lines"),
    ("accounting._mixtures", "accounting._curves._mixtures", "BinomialShift Opposed RandomShift"),
    ("accounting._pmfs", "accounting._curves._pmfs", "Pair"),
    ("accounting._rounds", "accounting._composition._rounds", "Recipe Rounds"),
    ("accounting._steps", "accounting._curves._mixtures", "Sometimes"),
    ("accounting._subsample", "accounting._curves._sampled", "Subsampled"),
    ("tradeoffs._base", "tradeoffs._base", "_Group"),
]
_RENAMED = {"Opposed": "ReplaceOneGaussian", "Sometimes": "Mixture", "_Group": "Group"}

for _old, _new, _names in _BY_PATH:
    for _name in _names.split():
        _class = pkgutil.resolve_name(f"jaxcnd.{_new}:{_RENAMED.get(_name, _name)}")
        _MOVED.setdefault(f"jaxcnd.{_old}", {})[_name] = _class

for _name, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_name, types.ModuleType(_name))).update(_classes)
