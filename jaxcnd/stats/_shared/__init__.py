"""What the tests share: their arguments, their precision, their result and threshold rules."""

from jaxcnd.stats._shared._arguments import (
    ALTERNATIVES,
    Alternative,
    check_groups,
    check_pmf,
    check_size,
    check_test,
    largest_size,
    valid_pmf,
    valid_size,
    warn_if_out_of_reach,
)
from jaxcnd.stats._shared._precision import (
    analyse,
    analyse_groups,
    fold_rate,
    rounded_outward,
    rounded_result,
)
from jaxcnd.stats._shared._result import TestResult, from_tails, summed
from jaxcnd.stats._shared._thresholds import (
    BATCH,
    batch_size_for,
    critical_distance,
    cuts,
    rejection,
)

__all__ = [
    "ALTERNATIVES",
    "BATCH",
    "Alternative",
    "TestResult",
    "analyse",
    "analyse_groups",
    "batch_size_for",
    "check_groups",
    "check_pmf",
    "check_size",
    "check_test",
    "critical_distance",
    "cuts",
    "fold_rate",
    "from_tails",
    "largest_size",
    "rejection",
    "rounded_outward",
    "rounded_result",
    "summed",
    "valid_pmf",
    "valid_size",
    "warn_if_out_of_reach",
]
