"""The public functions on four devices.

Every function runs on an Explicit mesh. Under ``shard_map`` and ``vmap``, those that are slowest to
compile are only lowered, which is when a wrong layout shows as an error. An Auto mesh leaves
layouts to XLA, so lowering would show nothing and they are left out. Set ``JAXCND_EVERY_MESH`` to
run them all everywhere. docs/devices.md tells users the same, and must be kept in step.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

from jaxcnd import GaussianDP, Tulap, accounting, stats
from jaxcnd.stats import comparators
from tests import surface, unoptimised

pytestmark = [
    pytest.mark.slow,
    # What is tested is how XLA splits a program, not the machine code, which takes it far longer.
    pytest.mark.devices(4, xla_flags=unoptimised.FLAGS),
    pytest.mark.usefixtures("float32"),
]
POINTS, ROWS, KEY = np.linspace(0.05, 0.95, 8, dtype=np.float32), jax.P("rows"), jax.random.key(0)
UNKEYED = surface.CURVES | surface.NOISES | surface.TESTS | surface.ACCOUNTING
WAYS = "auto", "explicit", "shard_map"
SLOW_TO_COMPILE = (
    *("two_proportion", "binomial_", "simulation", "plan_", "gil_pelaez", "LogConcaveCND"),
    *("dp_sgd", "from_zcdp", "from_renyi", "gaussian_mu", "epsilon_error"),
    *("allocate", "disjoint"),
    *("a callable", "a traced fit"),
    *("nonprivate", "semiprivate", "plugin", "bootstrap"),
)
ALWAYS_RUN = {("binomial_test", "auto"), ("binomial_test", "shard_map"), ("dp_sgd", "shard_map")}


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((4, 1), ("rows", "spare"), (kind,) * 2)


def sharded(x, mesh):
    return jax.device_put(x, jax.NamedSharding(mesh, ROWS))


def assert_same(found, expected):
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-4, atol=1e-4)


def in_shards(fn):
    return jax.jit(jax.shard_map(fn, out_specs=ROWS))


def slopes(fn):
    return jax.grad(lambda x: sum(leaf.astype(x.dtype).sum() for leaf in jax.tree.leaves(fn(x))))


def is_run(name, way):
    is_chosen = (name, way) in ALWAYS_RUN or "JAXCND_EVERY_MESH" in os.environ
    return way == "explicit" or is_chosen or not name.startswith(SLOW_TO_COMPILE)


def check(name, way, split, args, whole):
    """Hold ``split(*args)``, on this way's mesh, to the one-device ``whole()``."""
    mesh = mesh_of(AxisType.Auto if way == "auto" else AxisType.Explicit)
    with jax.set_mesh(mesh):
        placed = sharded(args, mesh)
        lowered = jax.jit(split).lower(*placed)
        found = lowered.compile()(*placed) if is_run(name, way) else lowered.out_info
    assert all(result.shape[0] == len(POINTS) for result in jax.tree.leaves(found))
    if is_run(name, way):
        assert_same(found, whole())


def cases(names, ways):
    return [(name, way) for name in names for way in ways if way != "auto" or is_run(name, way)]


@pytest.mark.parametrize("name, way", cases(UNKEYED, [*WAYS, "vmap"]))
def test_every_mesh_gives_the_one_device_answer(name, way):
    fn = UNKEYED[name]
    split = {"shard_map": in_shards(fn), "vmap": jax.vmap(fn)}.get(way, fn)
    with jax.enable_x64(name in surface.ACCOUNTING):
        points = jnp.asarray(POINTS, float)
        check(name, way, split, [points], lambda: jax.jit(fn)(points))


@pytest.mark.parametrize("name, way", cases(surface.KEYED, WAYS))
def test_a_key_gives_the_one_device_draws(name, way):
    fn, keys = surface.KEYED[name], jax.random.split(KEY, 4)

    def by_parts():
        return jax.tree.map(np.ravel, jax.jit(jax.vmap(fn))(keys, POINTS.reshape(4, 2)))

    if way == "shard_map":
        check(name, way, in_shards(lambda key, x: fn(key[0], x)), [keys, POINTS], by_parts)
    else:
        check(name, way, functools.partial(fn, KEY), [POINTS], lambda: jax.jit(fn)(KEY, POINTS))


def test_shards_that_share_a_key_do_not_share_a_tests_noise():
    with jax.set_mesh(mesh_of()):
        test = in_shards(lambda x: comparators.plugin_test(KEY, x, 30, 12, 40, Tulap(1.0)).pvalue)
        assert len(np.unique(test(sharded(np.full(4, 9.0), mesh_of())))) == 4


@pytest.mark.parametrize("name", ["a closure", "kernels", "calibrate"])
def test_gradients_are_the_one_device_ones(name):
    fn = slopes(UNKEYED[name])
    with jax.enable_x64(name in surface.ACCOUNTING):
        points = jnp.asarray(POINTS, float)
        expected = jax.jit(fn)(points)
        with jax.set_mesh(mesh_of()):
            for spread in jax.jit(fn), in_shards(fn):
                assert_same(spread(sharded(points, mesh_of())), expected)


def test_with_no_mesh_set_and_no_jit_a_result_stays_in_its_shards():
    table, points = surface.tabulated(surface.POLYGON), sharded(POINTS, mesh_of())
    for fn in (
        table.cdf,
        surface.TESTS["binomial_test"],
        functools.partial(surface.KEYED["privatize"], KEY),
        lambda x: Tulap(x).sample(KEY),
        lambda x: jax.jvp(Tulap(1.0).cdf, (x,), (x,))[1],
        jax.vmap(Tulap(1.0).cdf),
    ):
        assert_same(fn(points), fn(POINTS))
        assert fn(points).sharding.spec == ROWS
    assert Tulap([[1.0], [2.0]]).cdf(points).sharding.spec == jax.P(None, "rows")


def test_draws_made_in_shards_can_be_tested():
    rows = jax.NamedSharding(mesh_of(), ROWS)
    found, expected = (
        stats.binomial_test(15 + Tulap(1.0).sample(KEY, (8, 4), out_sharding=s), 30, 0.5, Tulap(1))
        for s in (rows, None)
    )
    assert_same(found, expected)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def test_a_long_draw_by_the_recursion_is_not_gathered(kind):
    noise, rows = surface.CND(surface.POLYGON), jax.NamedSharding(mesh_of(kind), ROWS)
    compiled = (
        jax.jit(lambda key: noise.sample(key, 1 << 18, out_sharding=rows)).lower(KEY).compile()
    )
    assert "all-gather" not in compiled.as_text()
    assert compiled.output_shardings.shard_shape((1 << 18,)) == (1 << 16,)


def test_concrete_accounting_runs_on_the_host_wherever_its_arguments_are():
    host, elsewhere = jax.devices()[0], jax.devices()[2]
    with jax.enable_x64(True):
        mu = POINTS.astype(float)
        for placed in jax.device_put(mu, elsewhere), sharded(mu, mesh_of()), mu:
            with jax.set_mesh(mesh_of()), jax.default_device(elsewhere):
                advantage = accounting.advantage(GaussianDP(placed))
            assert advantage.devices() == {host}
            assert_same(advantage, 2 * jax.scipy.special.ndtr(mu / 2) - 1)
    with jax.set_mesh(mesh_of()):
        run = accounting.dp_sgd(jnp.asarray(1.1), 256 / 60000, 14_063)
        assert run.epsilon_at(1e-5) == pytest.approx(2.382, abs=1e-3)
        assert float(GaussianDP(jnp.ones(())).delta_at(8.0)) == pytest.approx(3.6508e-15, rel=1e-4)
