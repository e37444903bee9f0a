import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.devices import run_on_four_devices


@pytest.mark.slow
def test_on_four_devices():
    run_on_four_devices(Path(__file__).with_name("on_four_devices.py"))


@pytest.mark.slow
def test_a_whole_loop():
    run_on_four_devices(Path(__file__).with_name("whole_loop.py"))


@pytest.mark.slow
def test_on_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    command = [sys.executable, Path(__file__).with_name("on_two_processes.py"), address]
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    processes = [subprocess.Popen([*command, index], env=settings) for index in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
