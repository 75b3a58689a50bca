"""Whether a file among the user's is one that this program wrote. No other is ever replaced or removed."""

import re
from collections.abc import Iterable
from pathlib import Path

from sannbf_hpc.errors import InputError
from sannbf_hpc.store.files import DamagedError, read_record

#: By suffix: what every release has put near the start of such a file.
_MARKS = {
    ".json": rb'\A\{\s*"format": \d',
    ".csv": rb"\A(step,stage|run),energy,[\w,]*\bformat\b",
    ".html": rb'<meta name="sannbf-format"',
    ".png": rb"Software\0sannbf-hpc",
}


def is_foreign(path: Path) -> bool:
    """Whether something lies at this path that no run, ladder or report has written."""
    if not path.is_file():
        return path.exists() or path.is_symlink()
    try:
        if path.suffix == ".h5":
            read_record(path)
            return False
        with path.open("rb") as file:
            return re.search(_MARKS[path.suffix], file.read(1024)) is None
    except (OSError, DamagedError):
        return True


def refuse_foreign(paths: Iterable[Path]) -> None:
    """Raise InputError if writing these files would replace one of the user's."""
    for path in filter(is_foreign, paths):
        raise InputError(
            f"{path}: would be replaced, but sannbf did not write it, or it has been changed since. It is left as it "
            "was. Move it away, or choose another folder with --out."
        )
