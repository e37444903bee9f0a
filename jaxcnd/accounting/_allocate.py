"""Amplification by random allocation."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcnd._checks import Real, broadcastable
from jaxcnd._jax import derivatives
from jaxcnd._jax.derivatives import poison_outside
from jaxcnd._jax.promotion import usual_promotion
from jaxcnd._jax.pytrees import is_traced
from jaxcnd.accounting._allocation import Allocated
from jaxcnd.accounting._compose import compose
from jaxcnd.accounting._composition._composed import as_guarantee
from jaxcnd.accounting._composition._inner import to_build_on
from jaxcnd.accounting._composition._rounds import TIMES
from jaxcnd.accounting._curves._base import ONE_RECORD, require_add_remove, require_guarantee
from jaxcnd.tradeoffs import Tradeoff, with_relation


@usual_promotion()
def allocate(f: Tradeoff, steps: Real) -> Tradeoff:
    """Return the guarantee of ``steps`` steps, of which each record joins one at random.

    Args:
        f: The guarantee of one step, for adding or removing a record that is in it.
        steps: The number of steps, such as the batches of an epoch: a whole number from 1 to 1e9.

    Returns:
        A symmetric guarantee, which is differentiable once in ``f``. To account for several
        epochs, each with fresh choices, ``compose`` it.

    Guarantee:
        Neighbours differ by adding or removing one record, even if ``f`` holds for a group. Each
        record chooses its step uniformly, in secret, and independently of the others. Shuffling
        into batches of equal size does not do that.

    References:
        Feldman and Shenfeld, arXiv 2602.17284.

    Examples:
        >>> f = jaxcnd.accounting.allocate(jaxcnd.GaussianDP(1.0), 1000)
        >>> print(f"{f.epsilon_at(1e-6):.3f}")
        0.172
    """
    require_guarantee(f)
    require_add_remove(f, "allocate", "Allocation is not proved for other neighbours.")
    steps = derivatives.not_differentiable(TIMES.check("steps", steps), "An allocation")
    broadcastable(f=f, steps=steps)
    if is_traced(steps):
        steps = poison_outside(steps, TIMES.contains)
    elif np.ndim(steps) == 0 and steps == 1:
        return with_relation(compose(f), ONE_RECORD)
    return with_relation(as_guarantee(Allocated(to_build_on(f), steps)), ONE_RECORD)


def allocate_several(f: Tradeoff, steps: Any, chosen: Any) -> Tradeoff:
    """Return the guarantee of joining ``chosen`` of the ``steps``, both concrete and whole.

    That is at most as leaky as joining one step in each of ``chosen`` epochs of nearly one length.
    """
    length, longer = np.divmod(np.where(chosen, np.asarray(steps, float), 0), np.maximum(chosen, 1))
    TIMES.check("The number of steps in an epoch", np.max(length + (longer > 0), initial=1))
    if np.ndim(length) == 0 and length == 1 and not longer:
        return compose(f, times=chosen)
    step = to_build_on(f)

    def epochs(length: Any, count: Any) -> Tradeoff:
        # A count of zero is not allowed, but an epoch with no steps is.
        length = np.where(count, length, 0.0)[()]
        return compose(as_guarantee(Allocated(step, length)), times=np.maximum(count, 1))

    shorter = epochs(length, chosen - longer)
    return compose(shorter, epochs(length + 1, longer)) if np.any(longer) else shorter
