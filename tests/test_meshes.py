from pathlib import Path

import pytest

from tests.devices import run_on_four_devices


@pytest.mark.slow
def test_on_meshes():
    run_on_four_devices(Path(__file__).with_name("on_meshes.py"))
