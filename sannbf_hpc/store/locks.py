"""One writer at a time. The system drops a lock when its holder dies, so none is ever stale.

It is a byte-range lock, since GPFS keeps `flock` within a node. Those of an open file, unlike a process's, also keep
threads apart and pass to a child.
"""

import contextlib
import errno
import fcntl
import os
import socket
import struct
import time
from collections.abc import Iterator
from pathlib import Path

from sannbf_hpc.errors import InputError

_RANGE = struct.Struct("hhqqi4x")  # Linux's struct flock; all zeros after the kind mean the whole file
_WHOLE_FILE = _RANGE.pack(fcntl.F_WRLCK, 0, 0, 0, 0)
#: A file system mounted without locks cannot protect the folder, and must not block it.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def locked(folder: Path, patience: float = 3.0) -> Iterator[int]:
    """Hold a folder, and give the descriptor by which a child can go on holding it.

    Raises:
        InputError: The folder cannot be made, or another still holds it after `patience` seconds.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a run folder: {error.strerror}.") from None
    try:
        deadline = time.monotonic() + patience  # a killed holder takes a moment to go
        while not _take(descriptor):
            if time.monotonic() > deadline:
                holder = os.pread(descriptor, 200, 0).decode(errors="replace").strip()
                raise InputError(f"{folder} is in use by another run ({holder}). Wait for it, or choose another --out.")
            time.sleep(0.05)
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(120).encode(), 0)
        yield descriptor
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    try:
        with (folder / ".lock").open("rb") as file:
            return _RANGE.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, _WHOLE_FILE))[0] != fcntl.F_UNLCK
    except OSError:
        return False


def _take(descriptor: int) -> bool:
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _WHOLE_FILE)
    except OSError as error:
        return error.errno in _UNSUPPORTED
    return True
