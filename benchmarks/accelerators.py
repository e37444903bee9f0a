"""Compile every array function for a TPU v5e or an H100, with no device, and print XLA's counts.

Nothing runs, so these are not timings. Each target needs Python 3.12 and its own environment:

    pip install ".[training,numpyro,dp-accounting]" "jax[tpu]"
    unshare -n python benchmarks/accelerators.py tpu

    pip install ".[training,numpyro,dp-accounting]" "jax[cuda12-local]" nvidia-cuda-nvcc-cu12
    python benchmarks/accelerators.py h100

Further arguments keep only the rows whose names contain them, as "batched" does for the last table.
"""

import math
import os
import re
import sys
from pathlib import Path

# Without the first of these, libtpu asks a cloud metadata server for its topology.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",
    JAX_PLATFORMS="cpu",
)
sys.path.insert(0, str(Path(__file__).parents[1]))

import jax
import numpy as np
from harness import at_least, at_most, heading, row
from jax.experimental import topologies

import jaxcnd
from jaxcnd import training
from jaxcnd.accounting._grid._plan import LARGE
from tests import curves, surface

DRAWS, BATCH, PARAMETERS, EXAMPLES = 1 << 24, 1 << 16, 1 << 20, 32
FEW, COSTLY = 64, ("simulation", "plan_", "a traced fit", "goodness", "independence", "proportions")
"""Each element of these is thousands of simulations, powers or points of a curve."""
STUDIES, LEAST_WIDTH = 1024, 4
LARGE_AXES = {LARGE // 2 + 1, *range(LARGE - 2, LARGE + 1)}
PLANS = (
    "binomial_power",
    "binomial_sample_size",
    "two_proportion_power",
    "two_proportion_sample_size",
)
BATCHED = {f"batched {name}": (surface.TESTS[name], False) for name in PLANS} | {
    "batched dp_sgd": (surface.ACCOUNTING["dp_sgd"], True)
}
"""Each has a function, and whether that needs float64, which a TPU lacks."""
COUNTED = "fusion", "while", "gather", "scatter", "sort"
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 12 minor: 8 }
gpu_device_info {
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584
  cuda_compute_capability { major: 9 }
}
"""


def described_device(target):
    jax.devices()  # This loads the plugin.
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    described = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=H100)
    return described.devices[0]


def compiled_for(device, fn, *args):
    sharding = jax.sharding.make_single_device_sharding(device)

    def described(x):
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding)

    return jax.jit(fn).lower(*jax.tree.map(described, args)).compile()


def counts(device, fn, *args):
    """Return the operations in ``COUNTED``, then megabytes of temporaries and of traffic."""
    compiled = compiled_for(device, fn, *args)
    text = compiled.as_text()
    moved = compiled.cost_analysis()["bytes accessed"] / 1e6 if device.platform == "tpu" else ""
    temporary = compiled.memory_analysis().temp_size_in_bytes / 1e6
    return *(text.count(f" {name}(") for name in COUNTED), round(temporary), moved


def values_in_one_pass(compiled):
    """Sum the sizes of all operations' results, with each loop's body counted once.

    The accountant's large grid is left out, since it runs only for an element that needs it.
    """
    found = re.findall(r" = \w+\[([\d,]*)\]", compiled.as_text())
    shapes = ([*map(int, re.findall(r"\d+", shape))] for shape in found)
    return sum(math.prod(shape) for shape in shapes if LARGE_AXES.isdisjoint(shape))


def batches(device, is_wanted):
    """Width is the values in one pass, over one element's. A loop over elements has about 1."""
    heading(f"A batch of {STUDIES:,}", "program", "width", "temporary MB", "target")
    for name, (fn, is_float64) in BATCHED.items():
        if not is_wanted(name) or (is_float64 and device.platform == "tpu"):
            continue
        with jax.enable_x64(is_float64):
            one, many = (compiled_for(device, fn, np.zeros(shape)) for shape in ((), STUDIES))
        width = values_in_one_pass(many) / values_in_one_pass(one)
        temporary = many.memory_analysis().temp_size_in_bytes / 1e6
        row(name, width, round(temporary), at_least(width, LEAST_WIDTH))


def one_pass_noises():
    return {
        "Tulap": jaxcnd.Tulap(1.0, 1e-6),
        "GaussianNoise": jaxcnd.GaussianNoise(1.0),
        "LaplaceNoise": jaxcnd.LaplaceNoise(1.0),
        "CND(GaussianDP)": jaxcnd.CND(jaxcnd.GaussianDP(1.0)),
        "CND(LaplaceDP)": jaxcnd.CND(jaxcnd.LaplaceDP(1.0)),
        "a smooth curve, tabulated": surface.tabulated(surface.SMOOTH),
        "LogConcaveCND, smooth": jaxcnd.LogConcaveCND(curves.logistic_family, 1.0),
        "LinfNoise, one vector": jaxcnd.LinfNoise(1.0),
    }


def sample(key, noise):
    return noise.sample(key, DRAWS)


def aggregate(key, grads):
    transform = training.aggregator(key, jaxcnd.GaussianNoise(1.0), 1.0, EXAMPLES)
    return transform.update(grads, transform.init(grads[0]))


def privatize(key, sums):
    transform = training.privatizer(key, jaxcnd.GaussianNoise(1.0), 1.0)
    return transform.update(sums, transform.init(sums))


def banded(key):
    plan = training.plan(jaxcnd.ApproxDP(3.0, 1e-5), 2**16, 256, 8, bands=8)
    transform, sums = plan.privatizer(key, 1.0), np.zeros(PARAMETERS, np.float32)
    return transform.update, sums, transform.init(sums)


def programs(key):
    """Yield each name, whether it is in float64, and the function with its arguments."""
    yield "draws from a table", False, (sample, key, surface.tabulated(surface.POLYGON))
    yield "draws by the recursion", False, (sample, key, jaxcnd.CND(surface.SMOOTH))
    secure = jaxcnd.secure_key(bytes(32))
    yield "draws with a secure key", False, (sample, secure, jaxcnd.GaussianNoise(1.0))
    yield "a plan's banded privatizer", False, banded(secure)
    yield "privatizer", False, (privatize, key, np.zeros(PARAMETERS))
    yield "aggregator", False, (aggregate, key, np.zeros((EXAMPLES, PARAMETERS)))
    for name, fn in (surface.CURVES | surface.NOISES | surface.TESTS).items():
        yield name, False, (fn, np.zeros(FEW if name.startswith(COSTLY) else BATCH))
    for name, fn in surface.KEYED.items():
        yield name, False, (fn, key, np.zeros(FEW if name.startswith(COSTLY) else BATCH))
    for name, fn in surface.ACCOUNTING.items():
        yield name, True, (fn, np.zeros(()))


def main(target, *wanted):
    device, key = described_device(target), jax.random.key(0)
    heading(target, "program", *(f"{name}s" for name in COUNTED), "temporary MB", "MB moved", "")

    def is_wanted(name):
        return not wanted or any(part in name for part in wanted)

    normal = counts(device, lambda key: jax.random.normal(key, (DRAWS,)), key)
    row("jax.random.normal", *normal, "")
    for name, noise in one_pass_noises().items():
        if is_wanted(name):
            *_, temporary, moved = found = counts(device, sample, key, noise)
            traffic = f"; traffic {at_most(moved / normal[-1], 1.5)}" if moved else ""
            row(
                name,
                *found,
                f"temporaries over output {at_most(temporary / (4e-6 * DRAWS), 0.1)}{traffic}",
            )
    for name, is_float64, program in programs(key):
        if is_wanted(name):
            with jax.enable_x64(is_float64):
                try:
                    row(name, *counts(device, *program), "")
                except ValueError as error:
                    row(name, *[""] * len(normal), f"refused: {str(error).partition('.')[0]}")
    batches(device, is_wanted)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["tpu"], ["h100"]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
