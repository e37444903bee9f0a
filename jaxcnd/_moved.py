"""Classes that users can hold, under the module names by which older pickles know them."""

import sys
import types

from jaxcnd import accounting, stats

_MOVED: dict[str, list[type]] = {
    "jaxcnd.accounting._readings": [accounting.GaussianFit],
    "jaxcnd.stats._common": [stats.TestResult],
    "jaxcnd.stats._design": [stats.UnbiasedRule],
}
"""Only modules that are gone. One that remains imports the classes that left it."""

for _name, _classes in _MOVED.items():
    _module = sys.modules[_name] = types.ModuleType(_name)
    vars(_module).update({cls.__name__: cls for cls in _classes})
