"""Classes that users can hold, under the names by which older pickles know them."""

import importlib
import sys
import types

_MOVED = [
    # The old module, the new one, and the old names of the classes that went there.
    ("accounting._accountant", "accounting._mechanisms._accountant", "PrivacyAccountant"),
    ("accounting._base", "tradeoffs._accounted", "CurveOf"),
    ("accounting._compose", "accounting._composition._composed", "Composed"),
    ("accounting._compose", "accounting._composition._rounds", "Recipe"),
    ("accounting._composed", "accounting._composition._composed", "Composed"),
    ("accounting._envelope", "accounting._curves._envelope", "Envelope"),
    ("accounting._envelope", "accounting._curves._lines", "Lines"),
    ("accounting._from_renyi", "accounting._curves._from_renyi", "RenyiBounded _Bounds"),
    ("accounting._gaussian_mu", "accounting._summaries._gaussian_fit", "GaussianFit"),
    ("accounting._lines", "accounting._curves._lines", "Lines"),
    ("accounting._mixtures", "accounting._curves._mixtures", "BinomialShift Opposed RandomShift"),
    ("accounting._pmfs", "accounting._curves._pmfs", "Pair"),
    ("accounting._readings", "accounting._summaries._gaussian_fit", "GaussianFit"),
    ("accounting._rounds", "accounting._composition._rounds", "Recipe Rounds"),
    ("accounting._steps", "accounting._curves._mixtures", "Sometimes"),
    ("accounting._subsample", "accounting._curves._sampled", "Subsampled"),
    ("noise._series", "noise._tabulate._series", "Series"),
    ("noise._table", "noise._tabulate._table", "Table"),
    ("noise._table", "noise._tabulated", "TabulatedNoise"),
    ("stats._binomial_umpu", "stats._binomial._umpu", "UnbiasedRule"),
    ("stats._common", "stats._shared._result", "TestResult"),
    ("stats._design", "stats._binomial._umpu", "UnbiasedRule"),
    ("tradeoffs._base", "tradeoffs._base", "_Group _Symmetrized"),
]
_RENAMED = {
    "Opposed": "ReplaceOneGaussian",
    "Sometimes": "Mixture",
    "_Group": "Group",
    "_Symmetrized": "Symmetrized",
}


def _leave_aliases() -> None:
    for old, new, names in _MOVED:
        # An old module that still exists is loaded with the new one, and so is not replaced.
        home = importlib.import_module(f"jaxcnd.{new}")
        former = sys.modules.setdefault(f"jaxcnd.{old}", types.ModuleType(f"jaxcnd.{old}"))
        for name in names.split():
            setattr(former, name, getattr(home, _RENAMED.get(name, name)))


_leave_aliases()
