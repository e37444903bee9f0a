import errno
import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcnd import montecarlo
from jaxcnd.montecarlo import _checkpoint, _program

slow = pytest.mark.slow
KEY, GRID = jax.random.key(4), {"p": [0.02, 0.5]}


def coin(key, scale=1.0, p=0.5):
    u = jax.random.uniform(key)
    return {"heads": u < p, "u": scale * u}


def sweep(path, replicates=5000, fn=coin, key=KEY, grid=GRID, args=(1.0,), **options):
    options = {"chunk_size": 500} | options
    return montecarlo.sweep(fn, key, replicates, grid, args=args, checkpoint=path, **options)


def assert_same(found, expected):
    numbers = [
        (r.mean, r.stderr, r.replicates) if hasattr(r, "grid") else r for r in (found, expected)
    ]
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6), *numbers)


@pytest.fixture
def launches(monkeypatch):
    """Count the replicates that are run. Setting ``limit`` makes a later chunk a Ctrl-C."""
    launch = _program.Program.launch

    def counted(program, members, starts, sizes):
        if counted.replicates >= counted.limit:
            raise KeyboardInterrupt
        counted.replicates += sizes.sum()
        return launch(program, members, starts, sizes)

    counted.replicates, counted.limit = 0, np.inf
    monkeypatch.setattr(_program.Program, "launch", counted)
    return counted


CALLS = {
    "sweep": sweep,
    "sweep to a precision": lambda path: sweep(path, 50_000, stderr=0.005),
    "mean": lambda path: montecarlo.mean(coin, KEY, 9000, checkpoint=path, chunk_size=500),
    "histogram": lambda path: montecarlo.histogram(
        coin, KEY, 9000, [0, 0.3, 1], checkpoint=path, chunk_size=500
    ),
    "ecdf": lambda path: montecarlo.ecdf(coin, KEY, 9000, [0.3], checkpoint=path, chunk_size=500),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_after_ctrl_c_the_same_call_does_only_the_rest(call, tmp_path, launches):
    unbroken, path = call(None), tmp_path / "new" / "run"
    whole, launches.replicates, launches.limit = launches.replicates, 0, 6000
    with pytest.raises(KeyboardInterrupt):
        call(path)
    launches.replicates, launches.limit = 0, np.inf
    assert_same(call(path), unbroken)
    assert launches.replicates < whole - 5000 and os.listdir(path.parent) == ["run"]


@slow
def test_more_replicates_or_more_precision_extend_a_run(tmp_path):
    sweep(tmp_path / "a", 1234)
    assert_same(sweep(tmp_path / "a", chunk_size=77), sweep(None))
    sweep(tmp_path / "b", 1500, stderr=0.02)
    assert_same(sweep(tmp_path / "b", 9000, stderr=0.007), sweep(None, 9000, stderr=0.007))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"key": jax.random.key(5)}, "its key"),
        ({"grid": {"p": [0.5, 0.02]}}, "its grid"),
        ({"args": (1 + 1e-9,)}, "its args"),
        ({"fn": lambda key, scale, p: coin(key, scale, p)["u"]}, "its output"),
        ({"fn": lambda key, scale, p: coin(key, scale, p + 1e-9)}, "its fn"),
        ({"replicates": 4999}, "already has 5,000"),
        ({"stderr": 0.1}, "smaller stderr"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left(changes, message, tmp_path):
    sweep(path := tmp_path / "run")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sweep(path, **changes)
    assert path.read_bytes() == before


def rare(key):
    return jax.random.normal(key)


def with_table(cut):
    table = np.array([cut, 9])
    return jax.jit(lambda key, a, b: (jnp.stack([rare(key)] * 2) > table).any())


@pytest.mark.parametrize(
    "first, second",
    [
        (with_table(3.5), with_table(4.0)),
        (lambda key, a, b: rare(key) > a, lambda key, a, b: rare(key) > b),
        (lambda key, a, b: rare(key) - 0.1 > a, lambda key, a, b: 0.1 - rare(key) > a),
    ],
    ids=["an inner constant", "another argument", "a literal's place"],
)
@slow
def test_a_change_in_fn_that_its_first_results_do_not_show_is_refused(first, second, tmp_path):
    options = {"args": (3.5, 4.0), "checkpoint": tmp_path / "run", "chunk_size": 100}
    montecarlo.mean(first, KEY, 100, **options)
    with pytest.raises(ValueError, match="its fn"):
        montecarlo.mean(second, KEY, 100, **options)


def test_functions_of_one_name_cannot_change_places(tmp_path):
    f, g = (lambda x: x), (lambda x: x + 10)
    run = functools.partial(sweep, tmp_path / "run", 10, lambda key, h: h(1.0), args=())
    run(grid={"h": [f, g, f, g]})
    with pytest.raises(ValueError, match="its grid"):
        run(grid={"h": [f, f, g, g]})


def test_the_file_keeps_its_mode_and_only_our_own_leftovers_go(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    sweep("~/run", 1000)
    (tmp_path / "run").chmod(0o664)
    for name in "run.lock", "run.jaxcnd-1f.tmp":
        (tmp_path / name).touch()
    sweep("~/run")
    assert sorted(os.listdir(tmp_path)) == ["run", "run.lock"]
    assert (tmp_path / "run").stat().st_mode & 0o777 == 0o664


@slow
def test_after_an_upgrade_fn_is_known_by_its_first_results(tmp_path, monkeypatch):
    sweep(path := tmp_path / "run")
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(ValueError, match="its fn"):
        sweep(path, fn=lambda key, scale, p: coin(key, 1.01 * scale, p))
    assert_same(sweep(path, fn=lambda key, scale, p: coin(key, scale + 0, p)), sweep(None))


def test_a_damaged_file_is_refused_and_left(tmp_path):
    sweep(path := tmp_path / "run")
    good = path.read_bytes()
    flipped = bytearray(good)
    flipped[good.index(b"NUMPY") + 140] ^= 1
    for content in b"", b"hello", good[: len(good) // 2], good[:-1], bytes(flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            sweep(path)
        assert path.read_bytes() == content
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"jaxcnd_checkpoint": 2}))
    with pytest.raises(ValueError, match="needs a newer jaxcnd"):
        sweep(path)


def test_version_1_still_resumes(tmp_path, launches):
    shutil.copy(Path(__file__).parents[1] / "stored" / "checkpoint_version_1.zip", tmp_path / "run")
    found = sweep(tmp_path / "run")
    assert launches.replicates == 2 * (5000 - 3000 + 64)
    assert_same(found, sweep(None))


def test_a_place_that_cannot_be_written_fails_before_the_run(tmp_path, launches):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        sweep(tmp_path / "file" / "run")
    assert launches.replicates == 0


def test_a_full_disk_keeps_the_last_good_file(tmp_path, monkeypatch):
    sweep(path := tmp_path / "run", 1000)
    writes = []

    def filling(handle):
        if writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        writes.append(handle)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left"):
        patch.setattr(os, "fsync", filling)
        assert_same(sweep(path), sweep(None))
    kept = _checkpoint.Checkpoint(path)._read().table
    assert os.listdir(tmp_path) == ["run"] and np.all(kept[:, 0] == 1000)


def test_a_second_run_on_one_checkpoint_is_refused(tmp_path):
    with (
        _checkpoint.Checkpoint(tmp_path / "run").held(),
        pytest.raises(RuntimeError, match="using"),
    ):
        sweep(tmp_path / "run")
    assert_same(sweep(tmp_path / "run"), sweep(None))


SCRIPT = """
import sys, jax
path, replicates, address, index = sys.argv[1:]
if address:
    jax.distributed.initialize(address, 2, int(index), heartbeat_timeout_seconds=10)
from jaxcnd.montecarlo import _checkpoint
from tests.montecarlo.test_checkpoints import sweep
_checkpoint._SAVE_SECONDS = 0.01
print(sweep(path, int(replicates)).mean["u"].tolist())
"""


def started(path, replicates, processes, devices=1):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}" if processes > 1 else ""
    own = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1"}
    return [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, path, str(replicates), address, str(index)],
            env=own | settings,
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            text=True,
        )
        for index in range(processes)
    ]


@slow
@pytest.mark.parametrize("processes, devices", [(1, 3), (2, 1)])
def test_after_kill_9_it_resumes_on_any_devices(processes, devices, tmp_path):
    path, done, deadline = tmp_path / "run", 0, time.monotonic() + 120
    children = started(path, 10**12, processes)
    try:
        while not done and time.monotonic() < deadline:
            time.sleep(0.05)
            done = path.exists() and _checkpoint.Checkpoint(path)._read().table[0, 0]
        # A process whose partner has died must fail, and not wait for ever.
        children[-1].kill()
        assert all(child.wait(timeout=60) for child in children)
    finally:
        for child in reversed(children):
            child.kill()
            child.communicate()
    replicates = int(_checkpoint.Checkpoint(path)._read().table[0, 0]) + 12_345
    assert done
    for child in started(path, replicates, processes, devices):
        printed = child.communicate(timeout=120)[0].splitlines()[-1]
        np.testing.assert_allclose(json.loads(printed), sweep(None, replicates).mean["u"], 1e-12)


@slow
def test_a_histogram_resumes_on_another_number_of_devices(tmp_path):
    def run(path, replicates):
        return montecarlo.histogram(rare, KEY, replicates, [-1, 0, 1], checkpoint=path).counts

    script = f"""
import jax, jaxcnd
from tests.montecarlo.test_checkpoints import KEY, rare
jaxcnd.montecarlo.histogram(rare, KEY, 999, [-1, 0, 1], checkpoint={str(tmp_path / "run")!r})
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    subprocess.run(
        [sys.executable, "-c", script], env=env, cwd=Path(__file__).parents[2], check=True
    )
    assert np.array_equal(run(tmp_path / "run", 2000), run(None, 2000))
