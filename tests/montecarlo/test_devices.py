import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.montecarlo import worker


def run_workers(*commands):
    # A proxy setting would send the loopback connection elsewhere.
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    options = {
        "stdout": subprocess.PIPE,
        "text": True,
        "env": environment | {"JAX_PLATFORMS": "cpu"},
    }
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, *c], **options) for c in commands
    ]
    try:
        return [json.loads(p.communicate(timeout=180)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


def assert_one_device_answer(report, devices):
    alone = worker.estimates()
    assert report["devices"] == devices and report["counts"] == alone["counts"]
    np.testing.assert_allclose(report["mean"], alone["mean"], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_four_devices(axis_type, float32):
    (report,) = run_workers(["devices", axis_type])
    assert_one_device_answer(report, 4)
    assert not report["gathered"]
    np.testing.assert_allclose(report["arrays"], worker.sharded_arrays(None)["arrays"], atol=1e-5)


@pytest.mark.slow
def test_two_processes_over_loopback(float32):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in run_workers(["processes", port, "0"], ["processes", port, "1"]):
        assert_one_device_answer(report, 2)
