"""Training on four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from jaxcnd import GaussianNoise, LinfNoise, Tulap, montecarlo, privatize, stats, training

pytestmark = [pytest.mark.slow, pytest.mark.devices(4), pytest.mark.usefixtures("float32")]
KEY, NOISE, SILENT, SIZE = jax.random.key(0), GaussianNoise(1.0), GaussianNoise(np.inf), 2000
BOTH = P(("a", "b"))


def mapped(fn, *specs, **options):
    """Run ``fn`` on a 2 x 2 mesh, and stack what each device returns."""
    mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)

    def stacked(*args):
        return jax.tree.map(lambda x: x[None], fn(*args))

    return jax.jit(jax.shard_map(stacked, mesh=mesh, in_specs=specs, out_specs=BOTH, **options))


def step(transform, grads, params=None, **extra):
    return transform.update(grads, transform.init(params), params, **extra)[0]


def noised(sums):
    return step(training.privatizer(KEY, NOISE, 1.0), sums)


def assert_covariance(draws, expected):
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.1)


def test_each_leaf_is_independent_over_the_axes_that_split_it():
    specs = [BOTH, P("a"), P()]
    whole, by_rows, copied = mapped(noised, specs)([jnp.zeros(n * SIZE) for n in (4, 2, 1)])
    assert_covariance(whole, np.eye(4))
    assert_covariance(by_rows, np.kron(np.eye(2), np.ones((2, 2))))
    np.testing.assert_allclose(copied, [noised([jnp.zeros(SIZE)] * 3)[2]] * 4, atol=1e-6)


def test_without_checks_the_values_decide_and_there_is_a_warning():
    sums = jnp.repeat(jnp.arange(4.0), SIZE)
    with pytest.warns(UserWarning, match="check_vma"):
        apart = mapped(noised, BOTH, check_vma=False)(sums)
        together = jax.pmap(lambda x: noised(jax.lax.psum(x, "i")), "i")(sums.reshape(4, -1))
    assert_covariance(apart, np.eye(4))
    np.testing.assert_allclose(together, [noised(jnp.full(SIZE, 6.0))] * 4, atol=1e-5)


def test_one_scalar_on_each_shard_is_a_vector():
    with pytest.raises(ValueError, match="scalar guarantee"):
        mapped(lambda x: step(training.privatizer(KEY, Tulap(1.0), 1.0), x), BOTH)(jnp.zeros(4))


def test_sharded_parameters_are_not_clipped_in_parts():
    def aggregate(grads, params=None):
        return step(training.aggregator(KEY, SILENT, 1.0, 1.0), grads, params)

    grads, params, columns = jnp.arange(8.0)[None], jnp.arange(8.0), P(None, ("a", "b"))
    for specs, args in ([columns], [grads]), ([columns, BOTH], [grads, params]):
        with pytest.raises(ValueError, match="cannot clip alone"):
            mapped(aggregate, *specs)(*args)
        with pytest.warns(UserWarning, match="check_vma"):
            assert np.isnan(mapped(aggregate, *specs, check_vma=False)(*args)).all()


def test_sharded_examples_are_clipped_and_noised_on_each_shard():
    grads, params = jnp.full((8, SIZE), 5.0), jnp.zeros(SIZE)
    silent, noisy = (training.aggregator(KEY, noise, 1.0, 1.0) for noise in (SILENT, NOISE))
    sums = mapped(lambda g, p: step(silent, g, p), BOTH, P())(grads, params)
    np.testing.assert_allclose(sums, 2 / np.sqrt(SIZE), rtol=1e-5)
    masked = mapped(lambda g, m: step(noisy, g, mask=m), BOTH, BOTH)(grads, jnp.zeros(8, bool))
    assert_covariance(masked, np.eye(4))


def test_other_releases_draw_for_each_shard_too():
    values = jnp.full(4 * SIZE, 0.5)
    for add in privatize, stats.free_statistic:
        assert_covariance(mapped(lambda v, add=add: add(KEY, v, NOISE), BOTH)(values), np.eye(4))


def test_monte_carlo_replicates_are_not_shards():
    def replicate(key):
        return step(training.privatizer(key, NOISE, 1.0), jax.random.uniform(key))

    expected = jax.vmap(replicate)(jax.random.split(KEY, 64)).mean()
    mean = montecarlo.mean(replicate, KEY, 64, progress=False).mean
    assert mean == pytest.approx(float(expected), abs=1e-6)


def test_a_named_axis_gives_the_one_device_step():
    grads, params = jax.random.normal(KEY, (8, SIZE)), jnp.zeros(SIZE)
    mask = jnp.arange(8) != 5
    expected = [step(training.aggregator(KEY, NOISE, 1.0, 7.0), grads, mask=mask)] * 4
    split = training.aggregator(KEY, NOISE, 1.0, 7.0, axis_name=("a", "b"))
    for checked in True, False:
        run = mapped(lambda g, m: step(split, g, params, mask=m), BOTH, BOTH, check_vma=checked)
        np.testing.assert_allclose(run(grads, mask), expected, atol=1e-6)
    rows = training.aggregator(KEY, NOISE, 1.0, 7.0, axis_name="a")
    by_rows = mapped(lambda g, m: step(rows, g, mask=m), P("a"), P("a"))(grads, mask)
    np.testing.assert_allclose(by_rows, expected, atol=1e-6)


def test_gradients_that_jax_has_already_summed_are_refused():
    split = training.aggregator(KEY, SILENT, 1.0, 1.0, axis_name="a")

    def train(w, x, cast):
        at = jax.lax.pcast(w, "a", to="varying") if cast else w
        return step(split, jax.vmap(jax.grad(jnp.dot), (None, 0))(at, x), w)

    w, x = jnp.ones(4), 3 * jnp.eye(4)
    with pytest.raises(ValueError, match="pcast"):
        mapped(lambda w, x: train(w, x, False), P(), P("a"))(w, x)
    np.testing.assert_allclose(mapped(lambda w, x: train(w, x, True), P(), P("a"))(w, x), 1, 1e-6)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def kind(request):
    return request.param


def mesh_of(kind):
    return jax.make_mesh((4,), ("rows",), (kind,))


def test_each_device_draws_only_its_share(kind):
    mesh = mesh_of(kind)
    rows, shape = jax.NamedSharding(mesh, P("rows")), (2048, 2048)
    programs = [
        (lambda key: NOISE.sample(key, shape, out_sharding=rows), KEY),
        (noised, jax.ShapeDtypeStruct(shape, np.float32, sharding=rows)),
    ]
    for fn, argument in programs:
        with jax.set_mesh(mesh):
            memory = jax.jit(fn).lower(argument).compile().memory_analysis()
        assert memory.temp_size_in_bytes <= memory.output_size_in_bytes == 2048 * 2048


@pytest.mark.parametrize("spec", [P("rows"), P(None, "rows"), P(None, None, "rows")], ids=str)
def test_sharded_examples_or_parameters_give_the_one_device_step(kind, spec):
    mesh = mesh_of(kind)
    grads = np.random.default_rng(0).normal(size=(8, 4, 8)).astype(np.float32)
    grads[3, 0, 0], transform = np.nan, training.aggregator(KEY, NOISE, 1.0, 8.0)
    expected = np.asarray(step(transform, grads))
    with jax.set_mesh(mesh):
        found = step(transform, jax.device_put(grads, spec))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_monte_carlo_takes_placed_arguments_under_a_mesh(kind):
    mesh = mesh_of(kind)

    def replicate(key, shift):
        return jax.random.uniform(key) + shift.sum()

    expected = float(jax.vmap(jax.random.uniform)(jax.random.split(KEY, 64)).mean()) + 6
    for place in jax.NamedSharding(mesh, P("rows")), jax.devices()[1]:
        shift = jax.device_put(np.arange(4.0), place)
        with jax.set_mesh(mesh):
            mean = montecarlo.mean(replicate, KEY, 64, args=(shift,), progress=False).mean
        assert mean == pytest.approx(expected)


def test_derivatives_pass_through_a_sharded_step(kind):
    mesh = mesh_of(kind)

    @jax.jit
    def slope(grads):
        def total(limit):
            return step(training.aggregator(KEY, NOISE, limit, 8.0), grads).sum()

        return jax.grad(total)(1.0)

    grads = np.random.default_rng(0).normal(size=(3, 8)).astype(np.float32)
    sharded = jax.device_put(grads, jax.NamedSharding(mesh, P(None, "rows")))
    np.testing.assert_allclose(slope(sharded), slope(grads), rtol=1e-5)


def test_linf_noise_has_one_radius_for_all_shards():
    def with_radius(sums, key=KEY):
        return step(training.privatizer(key, LinfNoise(1.0), 1.0, "linf"), sums)

    sums, specs = [jnp.zeros(4 * SIZE), jnp.zeros(SIZE)], [BOTH, P()]
    split, copied = mapped(with_radius, specs)(sums)
    radii = np.abs(np.r_[split, copied]).max(axis=1)
    np.testing.assert_allclose(radii, np.abs(with_radius(sums)[0]).max(), rtol=3e-3)
    assert abs(radii[0] - 5 * SIZE) < 4 * (5 * SIZE) ** 0.5
    assert_covariance(split / radii[0] * 3**0.5, np.eye(4))
    rows = jax.NamedSharding(jax.make_mesh((4,), ("a",), (AxisType.Explicit,)), P("a"))
    np.testing.assert_array_equal(with_radius(jax.device_put(sums, rows))[0], with_radius(sums)[0])

    with pytest.raises(ValueError, match="count its coordinates"):
        mapped(with_radius, specs, check_vma=False)(sums)
    with pytest.raises(ValueError, match="share one key"):
        mapped(lambda x, keys: with_radius(x, keys[0]), BOTH, BOTH)(
            sums[0], jax.random.split(KEY, 4)
        )
