"""Keep compiled code between runs of the command, in a folder of the user's own.

Only programs are stored. Counts are arguments to them, so none reaches the cache.
"""

import os
import sys
from pathlib import Path

import jax

OFF_SWITCH = "JAXCND_NO_CACHE"
JAX_COMPLAINT = "Error (reading|writing) persistent compilation cache"
"""JAX's warning about a full or damaged cache, after which it compiles as usual."""


def _folder() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(chosen) if os.path.isabs(chosen) else Path.home() / usual) / "jaxcnd"


def _make_private(folder: Path) -> bool:
    """Return whether only this user can have written to it, since its contents will be run."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform == "win32":
        return True
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return False
    folder.chmod(0o700)
    return True


def enable() -> None:
    """Turn the cache on for this process, unless it is off, unusable or already set up."""
    if os.environ.get(OFF_SWITCH) or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        folder = _folder()
        if not _make_private(folder):
            return
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
