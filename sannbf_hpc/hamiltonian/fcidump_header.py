"""The Fortran namelist that opens an FCIDUMP."""

import re
from dataclasses import dataclass
from pathlib import Path

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import MOST_ORBITALS
from sannbf_hpc.text import parse_number

_OPENING = re.compile(r"^[ \t]*[&$][ \t]*FCI\w*?(?=NORB|\W|$)", re.IGNORECASE | re.MULTILINE)
_TOKEN = re.compile(
    r"""(?P<comment>[!\#].*) | (?P<key>[A-Z]\w*)(?:\([^)]*\))?\s*= | (?P<end>/|[&$][ \t]*END\w*|[&$])
        | (?P<value>'[^']*'|"[^"]*"|[^\s,;=/&$!\#]+)""",
    re.IGNORECASE | re.VERBOSE,
)
_INTEGRAL_LINE = re.compile(r"\s*[-+]?(\d*\.\d+|\d+\.)(\S*)([\s,]+\d+){4}\s*")
_UNRESTRICTED = "unrestricted (UHF) integrals. A spin eigenfunction needs one set of orbitals for both spins"
_REFUSED_FLAGS = {
    "UHF": _UNRESTRICTED,
    "IUHF": _UNRESTRICTED,
    "TUHF": _UNRESTRICTED,
    "TREL": "relativistic (spinor) integrals, for which total spin is not conserved",
    "COMPLEX": "complex integrals",
    "SYMLZ": "complex Lz orbitals, whose integrals have only 4-fold symmetry and not the 8-fold",
}
#: What users give by mistake, by a pattern near the start.
_OTHER_TEXTS = {
    r"(?i)\[Molden Format\]": "a Molden file, which holds orbitals and no integrals",
    r"Number of atoms +I ": "a formatted Gaussian checkpoint, which holds orbitals and no integrals",
    r"\A\s*\d+\s*\n.*\n\s*[A-Za-z]{1,2}\s+-?\d": "a geometry. Name it *.xyz, and give it as `system.atoms`",
    r"(?i)\A\s*<(!doctype )?html": "a web page, as a failed download leaves. Fetch the raw file",
    r'\A\s*\{\s*"': "JSON",
}
REMEDY = "Write the file again from real, restricted (RHF, ROHF or CASSCF) orbitals."


@dataclass(frozen=True)
class Header:
    """`orbital_irreps` and `irrep` are ORBSYM and ISYM in the file's own numbering, or None if they are no numbers.

    OpenMolcas counts ISYM from 0 and ORBSYM from 1. Unlike Molpro, Psi4 and PySCF it puts no comma after ISYM, and
    a header that has none `may_count_irrep_from_zero`.
    """

    orbitals: int
    electrons: int | None
    spin: int | None
    body_start: int
    orbital_irreps: tuple[int, ...] | None = None
    irrep: int | None = None
    may_count_irrep_from_zero: bool = False


def parse_header(path: Path, text: str) -> Header:
    opening = _OPENING.search(text)
    if opening is None:
        for pattern, kind in _OTHER_TEXTS.items():
            if re.search(pattern, text[: 2**12]):
                raise InputError(f"{path}: is no FCIDUMP and no campaign, but {kind}.")
        raise InputError(
            f"{path}, line 1: no header. An FCIDUMP starts with a namelist such as `&FCI NORB=6, NELEC=6, MS2=0 &END`."
        )
    entries, body_start = _entries(path, text, opening.end())

    def refuse(key: str, cause: str) -> InputError:
        position = entries[key][0] if key in entries else opening.end()
        return InputError(f"{path}, line {_line_at(text, position)}: {cause}")

    def integer(key: str) -> int | None:
        if key not in entries:
            return None
        words = entries[key][1]
        value = parse_number(words[0].removeprefix("1*")) if len(words) == 1 else None
        if value is None or not value.is_integer():
            raise refuse(key, f"{key} must be one whole number, not {' '.join(words)[:40]!r}.")
        return int(value)

    for flag, kind in _REFUSED_FLAGS.items():
        if flag in entries and any(_is_set(word) for word in entries[flag][1]):
            raise refuse(flag, f"{flag} marks {kind}. {REMEDY}")
    orbitals, spin = integer("NORB"), integer("MS2")
    if orbitals is None:
        raise refuse("NORB", "the header has no NORB.")
    if not 1 <= orbitals <= MOST_ORBITALS:
        raise refuse("NORB", f"NORB={orbitals} is outside the limits, 1 to {MOST_ORBITALS} orbitals.")
    orbital_irreps = _whole_numbers(entries["ORBSYM"][1]) if "ORBSYM" in entries else None
    irreps = _whole_numbers(entries["ISYM"][1]) if "ISYM" in entries else None
    spin = None if spin is None else abs(spin)
    has_no_comma = re.search(r"(?im)ISYM\s*=\s*\d+[ \t]*$", text[:body_start]) is not None
    irrep = irreps[0] if irreps else None
    return Header(orbitals, integer("NELEC"), spin, body_start, orbital_irreps, irrep, has_no_comma)


def _whole_numbers(words: list[str]) -> tuple[int, ...] | None:
    """With Fortran's repeat counts, such as 3*1."""
    numbers: list[int] = []
    for word in words:
        found = re.fullmatch(r"(?:(\d{1,3})\*)?([+-]?\d{1,9})(?:\.0*)?", word, re.ASCII)
        if found is None:
            return None
        numbers += [int(found[2])] * int(found[1] or 1)
    return tuple(numbers)


def _entries(path: Path, text: str, start: int) -> tuple[dict[str, tuple[int, list[str]]], int]:
    """Each key's position and words, and the position after the header."""
    entries: dict[str, tuple[int, list[str]]] = {}
    words: list[str] = []
    integrals_start = None
    for token in _TOKEN.finditer(text, start, start + 2**20):
        if token["end"]:
            return entries, token.end()
        if token["key"]:
            words, integrals_start = [], None
            entries[token["key"].upper()] = (token.start(), words)
        elif token["value"]:
            words.append(token["value"])
            if integrals_start is None and _INTEGRAL_LINE.fullmatch(text[token.start() :][:99].split("\n")[0]):
                integrals_start = token.start()
            if integrals_start is not None and len(words) > 4 * MOST_ORBITALS:
                break
    line = _line_at(text, integrals_start or start)
    raise InputError(f"{path}, line {line}: the header is never closed. End it with a line `&END` or `/`.")


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _is_set(word: str) -> bool:
    word = word.rpartition("*")[2]
    return word.lstrip(".").upper().startswith("T") or bool(parse_number(word))
