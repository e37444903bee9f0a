from pathlib import Path

import pytest

from tests.devices import run_on_four_devices


@pytest.mark.slow
def test_on_meshes():
    # What is tested is how XLA splits a program, not the machine code, which takes it far longer.
    module = Path(__file__).with_name("on_meshes.py")
    run_on_four_devices(module, XLA_FLAGS="--xla_backend_optimization_level=0")
