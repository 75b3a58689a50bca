"""The one place where users' text files are opened and decoded."""

import gzip
import re
import zlib
from pathlib import Path

from sannbf_hpc.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
#: By their first bytes: what users give by mistake.
_OTHER_FILES = {
    b"\x89HDF": "an HDF5 file, such as a PySCF checkpoint. Write its integrals with `pyscf.tools.fcidump`",
    b"PK\x03\x04": "a zip archive, such as an .npz or an office document. Give the text file itself",
    b"\x93NUMPY": "a NumPy array. Give arrays to `sannbf_hpc.run_arrays`",
    b"BZh91AY": "packed with bzip2. Unpack it, or pack it with gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or pack it with gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or pack it with gzip",
    b"%PDF": "a PDF document",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`",
}
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d+$)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edq][+-]?\d+|[+-]\d{3})?", re.IGNORECASE | re.ASCII)
_BLOCK = 2**20


def read_text(path: Path, limit: int, limit_of: str = "this kind of file") -> str:
    """Return a file's text with LF line ends, whatever its compression, encoding and line ends.

    Raises:
        InputError: It cannot be read, is no text, or unpacks to more than `limit` bytes, the `limit_of` something.
    """
    data = _first_bytes(path, limit + 1)
    if len(data) > limit:
        raise InputError(f"{path}: larger than {limit / 2**20:,.0f} MiB, the limit for {limit_of}.")
    return _as_text(path, data)


def read_head(path: Path, size: int) -> str:
    """As `read_text`, for the first `size` bytes alone."""
    return _as_text(path, _first_bytes(path, size))


def parse_number(word: str) -> float | None:
    """A number as C or Fortran prints it (1e-3, 1.D-3, .5, 1.0-100), or None."""
    if not _NUMBER.fullmatch(word):
        return None
    return float(_BARE_EXPONENT.sub("e", re.sub("[dDqQ]", "e", word)))


def _first_bytes(path: Path, size: int) -> bytearray:
    try:
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = bytearray()
            while block := source.read(min(_BLOCK, size - len(data))):
                data += block
            return data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{str(path)!r}: is not a file name ({error}).") from None


def _as_text(path: Path, data: bytearray) -> str:
    import chardet  # late, so that the selftest and a run of arrays do without it

    for opening, kind in _OTHER_FILES.items():
        if data.startswith(opening):
            raise InputError(f"{path}: is not the text that is wanted here, but {kind}.")
    # Keys and numbers are ASCII, so a character that is replaced is in a comment, or is refused with its line.
    encoding = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding or "utf-8", "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: binary data where text should be. It is no text file, or is damaged.")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    if not text.isascii():
        text = text.translate(str.maketrans(_TYPOGRAPHY))
    return text.rstrip("\x1a")
