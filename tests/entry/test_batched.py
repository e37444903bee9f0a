"""NumPy gives each element of a whole batch what a plain loop over them does."""

import jax
import numpy as np
import pytest

from jaxcnd._jax import backend, batched, xlax

RNG = np.random.default_rng(0)
# Equal sides would let a mistaken axis broadcast, so both cases are here.
BATCHES = [RNG.normal(size=shape) for shape in [(5, 5, 5), (7, 3, 4)]]
TABLE = np.arange(30.0) ** 2
OPERATIONS = {
    "ranks": lambda x: x[0, 0] * x + x[0] - np.ones((2, 1, 1)),
    "where": lambda x: np.where(x[0, 0] > 0, x[1], np.clip(0.0, x, 1)),
    "reductions": lambda x: (x.sum(), x.prod(0), x.max(axis=-1), np.argmin(x), (x > 2).any()),
    "joins": lambda x: np.concatenate([np.stack([x[0, 0], 1.0], axis=-1), TABLE, x.T.ravel()]),
    "broadcasts": lambda x: (np.broadcast_to(x[0], (2, *x.shape)), *np.broadcast_arrays(x, 1.0)),
    "products": lambda x: (x @ x.T, x @ x[0], np.ones((2, 1, len(x))) @ x, np.outer(TABLE, x)),
    "indices": lambda x: (x[np.argsort(x[:, 0])], x[..., None, ::-1], x[[0, 1], :, None]),
    "lookups": lambda x: (xlax.at(TABLE)[np.argmax(x)].get(), xlax.at(TABLE)[2].set(x[0, 0])),
    "no rule": lambda x: (np.pad(x, 1, mode="edge"), np.linspace(0, x.min(), 3)),
    "shared": lambda x: (np.size(x), np.full_like(x, x.max()), TABLE),
}


@pytest.fixture(autouse=True)
def in_numpy():
    with backend.in_numpy():
        yield


def assert_like_a_loop(fn, xs):
    expected = jax.tree.map(lambda *ys: np.stack(ys), *map(fn, xs))
    for pair in zip(*map(jax.tree.leaves, (xlax.map_whole(fn, xs), expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-12, strict=True)


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations(name):
    for xs in BATCHES:
        assert_like_a_loop(OPERATIONS[name], xs)


def test_each_element_takes_its_own_branches_and_steps():
    def collatz(start):
        def step(state):
            n, steps, total = state
            n = xlax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1)
            return n, steps + 1, batched.in_groups(lambda: total + n * start, 7)

        return xlax.while_loop(lambda state: state[0] > 1, step, (start, 0, 0))

    assert_like_a_loop(collatz, RNG.permutation(np.arange(1, 26)))
    assert xlax.map_whole(collatz, np.array([27, 1, 6, 97]))[1].tolist() == [111, 0, 8, 118]


def test_a_batch_inside_a_batch():
    def each_row(x):
        return xlax.map_whole(lambda row: row @ x[0] + x.sum(), x)

    def all_at_once(x):
        return batched.at_once(lambda xs: xlax.map_whole(np.sum, xs), x)

    xs = BATCHES[0]
    assert_like_a_loop(each_row, xs)
    np.testing.assert_allclose(xlax.map_whole(all_at_once, xs), xs.sum(axis=(1, 2)))


@pytest.mark.parametrize(
    "mistake", [np.asarray, lambda x: 1 if x > 0 else 0, lambda x: np.full_like(TABLE, x)]
)
def test_one_value_for_the_whole_batch_is_refused(mistake):
    with pytest.raises(TypeError):
        xlax.map_whole(mistake, TABLE)
    assert not batched.is_inside()
