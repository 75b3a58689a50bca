"""A run folder: which system it holds, where each stage lives, and who may write."""

import contextlib
import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.store.files import read_json

_OWN_NAMES = ("result.json", "history.csv", "observables.h5", "stages", "runs.json")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "run.json"

    @property
    def result_path(self) -> Path:
        return self.path / "result.json"

    def stage_path(self, label: str) -> Path:
        return self.path / "stages" / label

    def manifest(self) -> dict[str, Any]:
        if not self.manifest_path.is_file():
            raise InputError(f"{self.path}: not the folder of a run (it has no run.json). `sannbf run` makes one.")
        return read_json(self.manifest_path)

    def check_holds(self, identity: str) -> None:
        """Refuse a folder with another system's run, or with files of ours that no run made. Writes nothing."""
        if self.manifest_path.is_file():
            manifest = self.manifest()
            if manifest.get("identity") != identity:
                raise InputError(
                    f"{self.path} holds a run of another system ({manifest.get('description')}): the integrals, "
                    "the electrons or the spin differ. It is left as it was. Choose another folder with --out."
                )
            return
        for name in _OWN_NAMES:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} has a `{name}` that no single run made. Choose another folder with --out."
                )


def run_folders(path: Path) -> list[RunFolder]:
    """The folder itself, or the runs of a `submit` of several."""
    if not (path / "runs.json").is_file():
        return [RunFolder(path)]
    folders = (RunFolder(path / name) for name in read_json(path / "runs.json")["runs"])
    return [folder for folder in folders if folder.manifest_path.exists()]


@contextlib.contextmanager
def locked(folder: Path, patience: float = 3.0) -> Iterator[None]:
    """One writer at a time. The system drops the lock when its holder dies, so none is ever stale."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a run folder: {error.strerror}.") from None
    try:
        deadline = time.monotonic() + patience  # a killed holder takes a moment to go
        while not _take(descriptor, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                holder = os.pread(descriptor, 200, 0).decode(errors="replace").strip()
                raise InputError(f"{folder} is in use by another run ({holder}). Wait for it, or choose another --out.")
            time.sleep(0.05)
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(120).encode(), 0)
        yield
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    try:
        with (folder / ".lock").open("rb") as file:
            return not _take(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def _take(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        # A file system mounted without locks cannot protect the folder, and must not block it.
        return error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
