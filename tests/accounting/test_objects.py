"""Accounting's results are plain, immutable objects with a small internal interface."""

import gc
import pickle
import weakref

import dp_accounting as dp
import jax
import numpy as np
import pytest

from jaxcnd import GaussianDP, Tradeoff
from jaxcnd._jax.pytrees import Node
from jaxcnd.accounting import Scheme, compose, dp_sgd, from_event
from jaxcnd.accounting._composition import _composed
from jaxcnd.accounting._curves._base import Step


def test_a_run_has_a_dozen_hooks_and_each_is_documented():
    hooks = {n for n in dir(dp_sgd(1.0, 0.1, 10)) if n[0] == "_" != n[1]} - set(dir(Node))
    assert len(hooks) <= 12
    for name in hooks:
        assert [vars(cls)[name] for cls in Tradeoff.__mro__ if name in vars(cls)][-1].__doc__


def test_a_step_without_a_curve_comes_only_inside_a_composition():
    assert not issubclass(Step, Tradeoff)
    schemes = Scheme("replace"), Scheme(group=2), Scheme(cut=(5.0, 10.0))
    steps = [scheme.step(GaussianDP(1.0), 0.1, True) for scheme in schemes]
    steps.append(from_event(dp.dp_event.MixtureOfGaussiansDpEvent(1.0, [0, 1], [0.5, 0.5])))
    assert all(isinstance(f, Tradeoff) for f in steps)


def test_only_the_curve_needs_the_lines():
    run = dp_sgd(1.0, 0.1, 10, neighbours="replace")
    repr(run), pickle.dumps(run), compose(run, times=2), run.epsilon_at(0.0)
    assert run.recipe not in _composed._LINES


def test_the_lines_are_kept_outside_the_run_and_go_with_it():
    run = dp_sgd(1.0, 0.1, 10)
    before = dict(vars(run))
    leaves = jax.tree.leaves(run)
    assert vars(run) == before and leaves[-1] is jax.tree.leaves(run)[-1]
    kept = weakref.ref(_composed._LINES[run.recipe])
    del run, before
    gc.collect()
    assert kept() is None


@pytest.mark.slow
def test_like_runs_share_one_float32_program(float32):
    runs = dp_sgd(1.0, 0.1, 10), dp_sgd(2.0, 0.2, 20)
    assert jax.tree.structure(runs[0]) == jax.tree.structure(runs[1])
    for run in runs:
        np.testing.assert_allclose(jax.jit(lambda f: f(0.1))(run), run(0.1), rtol=1e-5)
