from pathlib import Path

import pytest

from tests.devices import run_on_four_devices


@pytest.mark.slow
def test_on_four_devices():
    run_on_four_devices(Path(__file__).with_name("on_four_devices.py"))


@pytest.mark.slow
def test_a_whole_loop():
    run_on_four_devices(Path(__file__).with_name("whole_loop.py"))
