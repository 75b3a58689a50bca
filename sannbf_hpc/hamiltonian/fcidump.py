"""The FCIDUMP reader."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.fcidump_cuts import lack_of_lattice, lack_of_molecule
from sannbf_hpc.hamiltonian.fcidump_header import REMEDY, Header, parse_header
from sannbf_hpc.hamiltonian.integrals import pair_index
from sannbf_hpc.text import parse_number, read_head, read_text

# Programs print the same integral twice with different rounding.
_DUPLICATE_TOLERANCE = 1e-6
_RECORD = np.dtype([("value", "f8"), ("indices", "i4", 4)])
_COMPLEX_RECORD = np.dtype([("value", "f8"), ("imaginary", "f8"), ("indices", "i4", 4)])
_HEAD = 2**22  # bytes, within which the header has to end
_LONGEST_RECORD = 160  # bytes, on average: 80 characters of UTF-16
_LARGEST_FILE = 16 * 2**30
_PIECE = 2**23
_RECORDS_AT_ONCE = 2**18
_PLAIN = str.maketrans("dD,;", "ee  ")


@dataclass(frozen=True)
class Fcidump:
    header: Header
    core_energy: float
    one_body: np.ndarray
    two_body: np.ndarray
    warnings: tuple[str, ...]


class _Body:
    """The records after the header, and the line that each came from."""

    def __init__(self, path: Path, text: str, start: int) -> None:
        self.path, self._text, self._start = path, text, start
        self._first_line = text.count("\n", 0, start) + 1
        records = self._read_quickly()
        if records is None:
            records = np.fromiter((self._parse(*line) for line in self._lines()), _RECORD)
        self.values, self.indices = records["value"], records["indices"]

    def line_of(self, record: int) -> int:
        return next(itertools.islice(self._lines(), record, None))[0]

    def refuse_any(self, faulty: np.ndarray | np.bool_, cause: str) -> None:
        if faulty.any():
            raise InputError(f"{self.path}, line {self.line_of(int(faulty.argmax()))}: {cause}")

    def _read_quickly(self) -> np.ndarray | None:
        kind = _COMPLEX_RECORD if _is_complex(next(self._lines(), (0, []))[1]) else _RECORD
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                streams = (io.BytesIO(piece.translate(_PLAIN).encode()) for piece in self._pieces())
                records = np.concatenate([np.loadtxt(stream, kind, comments=None, ndmin=1) for stream in streams])
        except (ValueError, Warning):
            return None
        return None if kind is _COMPLEX_RECORD and records["imaginary"].any() else records

    def _pieces(self) -> Iterator[str]:
        """Whole lines, a few megabytes at a time, so that a large file is never copied whole."""
        first = self._start
        while first < len(self._text):
            last = self._text.find("\n", first + _PIECE) + 1 or len(self._text)
            yield self._text[first:last]
            first = last

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        lines = itertools.chain.from_iterable(map(io.StringIO, self._pieces()))
        for number, line in enumerate(lines, self._first_line):
            if fields := re.split("[!#]", line)[0].replace(",", " ").replace(";", " ").split():
                yield number, fields

    def _parse(self, number: int, fields: list[str]) -> tuple[float, list[int]]:
        shown = " ".join(fields)[:70]
        is_complex = _is_complex(fields)
        if is_complex:
            fields = re.sub(r"[()]", " ", " ".join(fields)).split()
            is_complex = len(fields) != 6 or parse_number(fields.pop(1)) != 0
        numbers = [parse_number(field) for field in fields] or [None]
        value = numbers[0]
        if is_complex:
            cause = f"complex integrals are not supported. {REMEDY}"
        elif value is None:
            cause = f"{fields[0][:30]!r} is not a number: the file is damaged, or its writer overflowed."
        elif len(fields) != 5:
            damage = "cut short" if len(fields) < 5 else "damaged, or has decimal commas"
            cause = f"expected a value and four indices but found {shown!r}: the file is {damage}."
        else:
            indices = [int(n) for n in numbers[1:] if n is not None and n.is_integer() and abs(n) < 2**31]
            if len(indices) == 4:
                return value, indices
            cause = f"the four indices in {shown!r} must be orbital numbers."
        raise InputError(f"{self.path}, line {number}: {cause}")


def _is_complex(fields: list[str]) -> bool:
    """Whether a record has an imaginary part. One without a point is more likely the end of a decimal comma."""
    has_column = len(fields) == 6 and "." in fields[1] and all(parse_number(field) is not None for field in fields)
    return has_column or "".join(fields).startswith("(")


def read_fcidump(path: Path, check_size: Callable[[Header], object] = lambda header: None) -> Fcidump:
    """Read and check a file. `check_size` may refuse the header before the integrals take memory."""
    header = parse_header(path, read_head(path, _HEAD))
    check_size(header)
    orbitals = header.orbitals
    limit = min(_HEAD + _LONGEST_RECORD * (orbitals**4 + orbitals**2), _LARGEST_FILE)
    text = read_text(path, limit, f"an FCIDUMP with NORB={orbitals}")
    header = parse_header(path, text)  # whose place in the text depends on the whole file's encoding
    body = _Body(path, text, header.body_start)
    if not len(body.values):
        raise InputError(f"{path}, line {text.count(chr(10)) + 1}: no integrals; the file is cut short.")
    body.refuse_any(~np.isfinite(body.values), "the value is NaN or infinite.")
    body.refuse_any(np.abs(body.values) > 1e12, "the value is too large to be an energy in hartree.")
    body.refuse_any((body.indices < 0).any(axis=1), "an orbital index is negative.")
    body.refuse_any(
        (body.indices > orbitals).any(axis=1),
        f"an index is above NORB={orbitals}. Either NORB is wrong, or these are unrestricted integrals "
        f"over spin orbitals. {REMEDY}",
    )
    pattern = (body.indices > 0) @ np.array([8, 4, 2, 1], np.int8)
    body.refuse_any(
        ~np.isin(pattern, (0b1111, 0b1100, 0b1000, 0)),
        "the indices are none of `i j k l`, `i j 0 0`, `i 0 0 0` and `0 0 0 0`: the file is damaged.",
    )
    core = np.flatnonzero(pattern == 0)
    if len(core) > 2 or (len(core) == 2 and body.values[core[0]] != body.values[core[1]]):
        raise InputError(
            f"{path}, lines {body.line_of(core[0])} and {body.line_of(core[1])}: several `0 0 0 0` lines "
            f"separate the spin blocks of unrestricted (UHF) integrals. {REMEDY}"
        )

    pairs = pair_index(orbitals)
    one_body = _symmetric(body, np.flatnonzero(pattern == 0b1100), lambda p, q, r, s: (p, q), orbitals)
    rows, size = np.flatnonzero(pattern == 0b1111), math.comb(orbitals + 1, 2)
    two_body = _symmetric(body, rows, lambda p, q, r, s: (pairs[p, q], pairs[r, s]), size)

    is_lattice = bool((body.indices[:, ::2] == body.indices[:, 1::2])[rows].all()) and bool(one_body.any())
    coulomb = two_body[np.ix_(pairs.diagonal(), pairs.diagonal())]
    if not is_lattice:
        lack = lack_of_molecule(one_body, coulomb.diagonal(), len(core) > 0)
    else:
        lack = None if pattern[-1] == 0 else lack_of_lattice(one_body, coulomb, len(core) > 0)
    notes = []
    if lack is not None:
        last = body.line_of(len(pattern) - 1)
        remedy = "Check the file, and if zero is right, end it with a line that says so, such as `0.0 0 0 0 0`."
        if lack.is_certain:
            raise InputError(f"{path}, line {last}: the file ends here with no {lack.part}: it is cut short. {remedy}")
        notes.append(f"{path} may be cut short: it ends at line {last} with no {lack.part}, taken as zero. {remedy}")
    return Fcidump(header, float(body.values[core[0]]) if len(core) else 0.0, one_body, two_body, tuple(notes))


def _symmetric(
    body: _Body, records: np.ndarray, place: Callable[..., tuple[np.ndarray, np.ndarray]], size: int
) -> np.ndarray:
    """The symmetric matrix of the records, each at the `place` of its four indices.

    Duplicates are assigned, never summed, and must agree.
    """

    def entries(some: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, right = place(*body.indices[some].T - 1)
        return np.maximum(left, right), np.minimum(left, right), body.values[some]

    matrix, blocks = np.zeros((size, size)), np.split(records, range(_RECORDS_AT_ONCE, len(records), _RECORDS_AT_ONCE))
    for high, low, values in map(entries, blocks):
        matrix[high, low] = values
    for block in blocks:
        high, low, values = entries(block)
        matrix[low, high] = kept = matrix[high, low]
        differs = np.abs(kept - values) > _DUPLICATE_TOLERANCE * np.maximum(1, np.abs(values))
        if differs.any():
            first, (highs, lows, all_values) = int(differs.argmax()), entries(records)
            other = records[(highs == high[first]) & (lows == low[first]) & (all_values == kept[first])][0]
            raise InputError(
                f"{body.path}, lines {body.line_of(block[first])} and {body.line_of(other)}: symmetry "
                f"makes these entries equal, but they are {values[first]:.10g} and {kept[first]:.10g}. The "
                f"integrals lack the 8-fold symmetry (transcorrelated, Lz or unrestricted ones do). {REMEDY}"
            )
    return matrix
