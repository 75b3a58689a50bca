"""Where compiled kernels are kept between runs."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_KERNELS = Path(__file__).parent


@cache
def cache_folder(side: str, chosen: str | None = None) -> Path | None:
    """The first place that can be written, or None. The user's `chosen` one comes first.

    Its name is a digest of all that the kernels of this `side` are made from. Numba itself notices a change only in
    a kernel's own file, and would keep one whose helper an upgrade has changed.
    """
    sources = [*sorted((_KERNELS / side).glob("*.py")), _KERNELS / "interface.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    for place in _places(side, chosen):
        with suppress(OSError):
            folder = place / f"{side}-{digest}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _places(side: str, chosen: str | None) -> Iterator[Path]:
    if chosen:
        yield Path(chosen)
    yield _KERNELS / side / "__pycache__"
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sannbf-hpc"
    with suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"sannbf-hpc-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        facts = shared.lstat()
        if facts.st_uid == os.getuid() and not facts.st_mode & 0o077:  # a cache is code, so nobody else may write it
            yield shared
