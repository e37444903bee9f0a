"""A plan, as JSON stores it. Its noise is stored, and not searched for again."""

import math
from typing import Any, get_args

import numpy as np

from jaxcnd._checks import FINITE, POSITIVE, one_of, static_count
from jaxcnd._kinds import Kind
from jaxcnd.accounting import require_single
from jaxcnd.training._plan import Plan
from jaxcnd.training._planning import MOST_EXAMPLES, MOST_STEPS
from jaxcnd.training._sampler import PlanSampling, Sampler
from jaxcnd.training._targets import SLACK, share_spent

_ROUNDING = 1e-12
_ACCOUNTING_ERROR = 1e-3
"""Another release may report this much more for the same run."""


def _write(plan: Plan) -> dict[str, Any]:
    fields = plan._sampler._asdict()
    del fields["groups"]
    return {"target": plan.target, **fields, "sigma": plan.sigma, "coefficients": plan.coefficients}


def _read(
    target: Any,
    sampling: Any,
    dataset_size: Any,
    batch_size: Any,
    steps: Any,
    slots: Any,
    sigma: Any,
    coefficients: Any,
) -> Plan:
    require_single("A plan", target, batch_size, sigma, name="target")
    one_of("sampling", sampling, get_args(PlanSampling))
    column = np.asarray(FINITE.check("coefficients", coefficients))
    if column.ndim != 1 or not column[:1].any() or not np.linalg.norm(column) <= 1 + _ROUNDING:
        raise ValueError("coefficients must have a norm of at most 1, and a first that is not 0.")
    sampler = Sampler(
        sampling,
        static_count("dataset_size", dataset_size, most=MOST_EXAMPLES),
        float(POSITIVE.check("batch_size", batch_size)),
        static_count("steps", steps, most=MOST_STEPS),
        column.size,
        static_count("slots", slots),
    )
    turns, whole = sampler.dataset_size / sampler.batch_size / column.size, sampler.turns_per_epoch
    is_even = math.isclose(turns, whole, rel_tol=_ROUNDING) and not steps % (whole * column.size)
    if turns < 1 - _ROUNDING or (sampling == "allocation" and not is_even):
        raise ValueError("batch_size, steps and the number of coefficients do not fit an epoch.")
    plan = Plan(target, float(POSITIVE.check("sigma", sigma)), tuple(column.tolist()), sampler)
    if not share_spent(target, SLACK)(plan.guarantee()) <= 1 + _ACCOUNTING_ERROR:
        raise ValueError("its run does not meet its target.")
    return plan


KINDS = [Kind("Plan", (Plan,), _write, _read)]
