from pathlib import Path

from tests.devices import run_on_four_devices


def test_on_four_devices():
    run_on_four_devices(Path(__file__).with_name("on_four_devices.py"))
