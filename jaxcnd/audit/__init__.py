"""Check a mechanism, or a distribution, against a claimed guarantee, or bound what it leaks.

An audit can show that a claim is false. It cannot prove privacy: it tries some attacks, on one pair
of inputs.
"""

from jaxcnd.audit._conditions import CNDReport, check_cnd
from jaxcnd.audit._empirical import EmpiricalTradeoff, Verdict, empirical_tradeoff
from jaxcnd.audit._one_run import OneRunVerdict, one_run
from jaxcnd.audit._one_run_mu import one_run_mu

__all__ = [
    "CNDReport",
    "EmpiricalTradeoff",
    "OneRunVerdict",
    "Verdict",
    "check_cnd",
    "empirical_tradeoff",
    "one_run",
    "one_run_mu",
]
