import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jaxcnd.cli import _cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses XDG folders and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in _cache.OFF_SWITCH, "JAX_COMPILATION_CACHE_DIR":
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "jaxcnd"


def command(line):
    words = [sys.executable, "-m", "jaxcnd", *line.split()]
    result = subprocess.run(words, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0 and not result.stderr, result.stderr
    return result.stdout


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_the_cache_is_private_holds_no_counts_and_may_be_damaged(folder):
    line = "test {} 400000 --epsilon 1 --seed 1"
    answer = command(line.format(31337) + " --no-cache")
    assert not folder.exists()
    assert command(line.format(31337)) == answer
    stored = contents(folder)
    assert stored and folder.stat().st_mode & 0o777 == 0o700
    # Other counts need the very same programs, so those cannot depend on the counts.
    assert command(line.format(27182)) != answer and contents(folder) == stored
    for path in folder.iterdir():
        path.write_bytes(stored[path.name][:50])
    assert command(line.format(31337)) == answer


@pytest.mark.parametrize("obstacle", ["switch", "file", "shared", None])
def test_the_cache_is_used_only_where_it_is_safe(folder, obstacle, monkeypatch):
    settings = {}
    config = SimpleNamespace(update=settings.__setitem__, jax_compilation_cache_dir=None)
    monkeypatch.setattr(_cache, "jax", SimpleNamespace(config=config))
    if obstacle == "switch":
        monkeypatch.setenv(_cache.OFF_SWITCH, "1")
    elif obstacle == "file":
        folder.touch()
    else:
        folder.mkdir()
        os.chmod(folder, 0o777 if obstacle else 0o755)
    _cache.enable()
    assert settings.get("jax_compilation_cache_dir") == (None if obstacle else str(folder))
    assert obstacle or folder.stat().st_mode & 0o777 == 0o700
