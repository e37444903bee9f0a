"""A run's totals in a file. docs/simulation.md describes the format.

Only the first process touches the file. It tells the others what it read, or why it could not.
"""

import contextlib
import glob
import io
import json
import math
import os
import pickle
import secrets
import shutil
import sys
import time
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcnd._checks import describe

T = TypeVar("T")
_FORMAT, _VERSION = "jaxcnd_checkpoint", 1
_SAVE_SECONDS = 5.0
_OURS = ".jaxcnd"
"""In the names of the files that we put beside a checkpoint, and delete."""
_DAMAGE = OSError, EOFError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error


class Stored(NamedTuple):
    header: dict[str, Any]
    table: np.ndarray
    probe: np.ndarray


class Checkpoint:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, got {describe(path)}.")
        self.path, self.due = Path(os.path.realpath(os.path.expanduser(path))), math.inf

    @contextlib.contextmanager
    def held(self) -> Iterator[Stored | None]:
        """Keep other runs off the file, and yield what it holds if it exists."""
        with contextlib.ExitStack() as stack:

            def take() -> Stored | None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                if stack.enter_context(_locked(self.path)):
                    for left in self.path.parent.glob(
                        f"{glob.escape(self.path.name)}{_OURS}-*.tmp"
                    ):
                        left.unlink()
                return self._read() if self.path.exists() else None

            yield _from_first_process(take)

    def _read(self) -> Stored:
        content = self.path.read_bytes()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                header = json.loads(archive.read("header.json"))
                version = header[_FORMAT]
                if version == _VERSION:
                    files = (io.BytesIO(archive.read(f"{name}.npy")) for name in Stored._fields[1:])
                    return Stored(header, *(np.load(file, allow_pickle=False) for file in files))
                if type(version) is not int or version < _VERSION:
                    raise ValueError
        except (*_DAMAGE, TypeError):
            raise self.refusal("is damaged, or is not a checkpoint") from None
        raise self.refusal(f"has format version {version}, so it needs a newer jaxcnd")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left as it is. To start afresh, delete "
            "it or give another path."
        )

    def start(self, stored: Stored) -> None:
        """Write at once, so that a folder that cannot take the file fails before the run."""
        _from_first_process(lambda: self._write(stored))

    def save(self, stored: Stored, *, if_due: bool = False) -> None:
        if jax.process_index() or (if_due and time.monotonic() < self.due):
            return
        try:
            self._write(stored)
        except OSError as error:
            warnings.warn(
                f"The run goes on, but {self.path} keeps its earlier state: {error}", stacklevel=2
            )

    def _write(self, stored: Stored) -> None:
        self.due = time.monotonic() + _SAVE_SECONDS
        scratch = self.path.with_name(f"{self.path.name}{_OURS}-{secrets.token_hex(8)}.tmp")
        try:
            with scratch.open("xb") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(self.path, scratch)
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr("header.json", json.dumps({_FORMAT: _VERSION} | stored.header))
                    for name in Stored._fields[1:]:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.save(member, getattr(stored, name))
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, self.path)
        finally:
            scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Yield whether there is a lock, which the system frees however its process ends."""
    lock, is_held = path.with_name(f"{path.name}{_OURS}-lock"), False
    with lock.open("a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_held = True
            except BlockingIOError:
                raise RuntimeError(f"Another run is using the checkpoint {path}.") from None
            except OSError:
                pass  # Some network file systems have no locks. Writes are still whole.
        try:
            yield is_held
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _from_first_process(fn: Callable[[], T]) -> T:
    """Return or raise in every process what ``fn`` does in the first, so that none waits on."""
    if jax.process_count() == 1:
        return fn()
    outcome: Any = None
    if jax.process_index() == 0:
        try:
            outcome = fn()
        except (OSError, RuntimeError, ValueError) as error:
            outcome = error
    # These bytes come from our own first process, and never from the file.
    message = np.frombuffer(pickle.dumps(outcome), np.uint8)
    with jax.set_mesh(None):
        size = int(multihost_utils.broadcast_one_to_all(np.int32(message.size)))
        shared = multihost_utils.broadcast_one_to_all(np.resize(message, size))
    if isinstance(outcome := pickle.loads(np.asarray(shared, np.uint8).tobytes()), Exception):
        raise outcome
    return outcome
