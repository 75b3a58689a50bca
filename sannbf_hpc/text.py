"""The one place where users' text files are opened and decoded."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from sannbf_hpc.errors import InputError

LARGEST_FILE = 16 * 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d+$)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edq][+-]?\d+|[+-]\d{3})?", re.IGNORECASE | re.ASCII)


def read_text(path: Path, limit: int = LARGEST_FILE) -> str:
    """The file's text with LF line ends, whatever its compression, encoding and line ends."""
    text = _decode(path, _read_bytes(path, limit))
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    if not text.isascii():
        text = text.translate(str.maketrans(_TYPOGRAPHY))
    return text.rstrip("\x1a")


def parse_number(word: str) -> float | None:
    """A number as C or Fortran prints it (1e-3, 1.D-3, .5, 1.0-100), or None."""
    if not _NUMBER.fullmatch(word):
        return None
    return float(_BARE_EXPONENT.sub("e", re.sub("[dDqQ]", "e", word)))


def _read_bytes(path: Path, limit: int) -> bytes:
    too_large = InputError(f"{path}: larger than {limit / 2**20:,.0f} MiB, the limit for this kind of file.")
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            if path.stat().st_size > limit:
                raise too_large
            source = gzip.GzipFile(fileobj=file) if zipped else file
            data = bytearray()
            while block := source.read(2**24):
                data += block
                if len(data) > limit:
                    raise too_large
            return bytes(data)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{str(path)!r}: is not a file name ({error}).") from None


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) >= 4:
        head = data[:64]
        if head[1::2].count(0) > len(head) // 4 and 0 not in head[0::2]:
            encoding = "utf-16-le"
        elif head[0::2].count(0) > len(head) // 4 and 0 not in head[1::2]:
            encoding = "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"{path}, line {line}: damaged {encoding} text.") from None
        # Keys and numbers are ASCII, so a wrong code page can only change a comment or a file name.
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: binary data where text should be; the file is damaged.")
    return text
