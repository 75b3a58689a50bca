"""Geometries from PySCF-style text and .xyz files. Every word is checked here, since PySCF would `eval` it."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.coordinate_columns import Row, declared_offset, guessed_offset
from sannbf_hpc.text import parse_number, read_text

Atoms = list[tuple[str, tuple[float, ...]]]
MOST_ATOMS = 2000
_MOST_FRAMES = 999
_LARGEST_XYZ = 2**24
GHOST = "GHOST-"  # PySCF's prefix for a centre with an element's basis functions, but no nucleus and no electrons
# As PySCF, Psi4, Q-Chem, ORCA and Gaussian write them. The bare prefix X must not take xenon for a ghost.
_GHOST_SPELLINGS = (
    r"(?:ghost[-_:.]?|x[-_:]|@)(\w+)",
    r"gh\((\w+)\)",
    r"(\w+?)(?::|-bq)",
    r"x(?!e[@:_-]?\d*$)([a-z]\w*)",
)
_DUMMY = re.compile(r"(xx?|du|da)\d*", re.IGNORECASE)  # a point that only helps to place the atoms
# Gaussian's parameters of an atom that leave the electrons' Hamiltonian as it is, and ORCA's number of a fragment.
_ATOM_PARAMETERS = re.compile(
    r"\s*\((\s*(fragment|iso|spin|qmom|nmagm|pdbname|resname|resnum)\s*=[^,()=]*,?)+\)|(?<=[a-z])\(\d+\)", re.IGNORECASE
)
_VARIABLE = re.compile(r"\s*([a-z]\w*)\s*[=\s]\s*([^\s=]+)\s*", re.IGNORECASE | re.ASCII)
_HEADING = re.compile(r"\s*(variables|constants):?\s*", re.IGNORECASE)


class _Line(NamedTuple):
    """`place` names it in a message."""

    place: str
    words: list[str]

    def refusal(self, wanted: int) -> InputError:
        return InputError(
            f"{self.place}: expected an element and {wanted} plain numbers with decimal points, but found "
            f"{' '.join(self.words)[:60]!r}."
        )


class Frame(NamedTuple):
    """One geometry of several. `place` names it in a message, and `title` is its comment line."""

    place: str
    title: str
    atoms: Atoms

    @property
    def text(self) -> str:
        """As `system.atoms` takes it."""
        return "; ".join(" ".join([symbol, *(f"{value:.10f}" for value in place)]) for symbol, place in self.atoms)


def read_frames(path: Path) -> list[Frame]:
    """Return the geometries of an .xyz file, one after another."""
    lines = read_text(path, limit=_LARGEST_XYZ).split("\n")
    frames: list[Frame] = []
    first = 0
    while first < len(lines):
        last = _end_of_frame(lines, first)
        source = f"{path}, line"
        atoms = _atoms(*_xyz_lines(lines[first:last], path, first), source, is_file=True)
        start = next(number for number in range(first, last) if _words(lines[number]))
        frames.append(Frame(f"{source} {start + 1}", lines[start + 1].strip(), atoms))
        if len(frames) > _MOST_FRAMES:
            raise InputError(f"{frames[-1].place}: a scan has at most {_MOST_FRAMES} frames.")
        first = last
    return frames


def _end_of_frame(lines: list[str], first: int) -> int:
    """Return the index of the next count of atoms, which a comment line may look like."""
    counts = (number for number in range(first, len(lines)) if _is_count(_words(lines[number])))
    start = next(counts, len(lines))
    return next((number for number in counts if number > start + 1), len(lines))


def _is_count(words: list[str]) -> bool:
    return len(words) == 1 and re.fullmatch(r"[0-9]{1,9}", words[0]) is not None


def read_geometry(atoms: str) -> Atoms:
    """Return the atoms of an .xyz file's path, or of Cartesian or Z-matrix lines parted by newlines or semicolons."""
    if not atoms.lower().endswith(".xyz"):
        source = "`system.atoms`, entry"
        return _atoms(_given_lines(atoms, source), None, source, is_file=False)
    lines = read_text(Path(atoms), limit=_LARGEST_XYZ).split("\n")
    return _atoms(*_xyz_lines(lines, Path(atoms), 0), f"{atoms}, line", is_file=True)


def _atoms(lines: list[_Line], offset: int | None, source: str, is_file: bool) -> Atoms:
    real = [number for number, line in enumerate(lines) if not _DUMMY.fullmatch(line.words[0])]
    if not real or len(lines) > MOST_ATOMS:
        raise InputError(f"{source} 1: found {len(real)} atoms; a molecule has 1 to {MOST_ATOMS}.")
    is_z_matrix = len(lines[0].words) == 1 and not is_file
    lines_of_atoms = [lines[number] for number in real]
    if is_z_matrix:
        positions = _z_matrix_positions(lines)[real]
    else:
        positions = _cartesian_positions(lines_of_atoms, offset, may_have_more=is_file)
    apart = np.linalg.norm(positions[:, None] - positions, axis=2) + np.eye(len(real))
    for first, second in np.argwhere(~(apart > 1e-3)):
        raise InputError(f"{lines_of_atoms[second].place}: this atom lies on top of atom {first + 1}.")
    return [(_element(line), tuple(own)) for line, own in zip(lines_of_atoms, positions.tolist(), strict=True)]


def _words(line: str) -> list[str]:
    line = _ATOM_PARAMETERS.sub("", line.partition("#")[0])
    return re.sub(r"\s+:", ":", line).replace(",", " ").split()  # ORCA allows a blank before a ghost's colon


def _given_lines(text: str, source: str) -> list[_Line]:
    """Return the lines of atoms, with the values of variables such as `r = 0.96` in place of their names."""
    variables: dict[str, float] = {}
    lines: list[_Line] = []
    for number, line in enumerate(re.split("[;\n]", text), 1):
        found = _VARIABLE.fullmatch(line.partition("#")[0])
        value = parse_number(found[2]) if found else None
        # Without its sign, a lone pair such as "H 1" is more likely an atom's line that was cut short.
        if found and value is not None and ("=" in line or _is_used(found[1], lines)):
            if variables.setdefault(found[1].lower(), value) != value:
                raise InputError(f"{source} {number}: the variable {found[1]} has two values.")
        elif (words := _words(line)) and not _HEADING.fullmatch(line):
            lines.append(_Line(f"{source} {number}", words))
    values = {sign + name: repr(own * float(sign + "1")) for name, own in variables.items() for sign in ("", "+", "-")}
    return [
        _Line(place, [label, *(values.get(word.lower(), word) for word in rest)]) for place, (label, *rest) in lines
    ]


def _is_used(name: str, lines: list[_Line]) -> bool:
    return any(word.lstrip("+-").lower() == name.lower() for line in lines for word in line.words[1:])


def _xyz_lines(lines: list[str], path: Path, skipped: int) -> tuple[list[_Line], int | None]:
    """Return the lines of atoms, and the number of columns before their coordinates if the comment line gives it.

    So many lines of the file were `skipped` before these.
    """
    found = [(number, words) for number, words in enumerate(map(_words, lines), skipped + 1) if words]
    if not found or not _is_count(found[0][1]):
        raise InputError(f"{path}, line {found[0][0] if found else 1}: an .xyz file starts with the number of atoms.")
    start, count = found[0][0], int(found[0][1][0])
    atoms = [(number, words) for number, words in found if number > start + 1]
    if len(atoms) > count and not lines[start - skipped].strip() and not _is_atom(atoms[0][1]):
        atoms = atoms[1:]  # a blank line came before the comment
    if len(atoms) < count:
        raise InputError(
            f"{path}, line {start}: promises {count} atoms after one comment line, but {len(atoms)} lines follow. "
            "The file is cut short."
        )
    # Text may follow, but more atoms leave it open which geometry is meant.
    for index in range(count, len(atoms)):
        number, words = atoms[index]
        starts_frame = words == [str(count)] and any(_is_atom(later) for _, later in atoms[index + 1 : index + 3])
        if starts_frame or (index == count and _is_atom(words)):
            raise InputError(
                f"{path}, line {number}: more atoms follow the {count} that line {start} promises. The count is "
                "wrong, or the file holds several frames: keep one, or give it to `sannbf scan`."
            )
    comment = " ".join(lines[start - skipped : atoms[0][0] - skipped - 1]) if atoms else ""
    return [_Line(f"{path}, line {number}", words) for number, words in atoms[:count]], declared_offset(comment)


def _cartesian_positions(lines: list[_Line], offset: int | None, may_have_more: bool) -> np.ndarray:
    """`offset` counts the columns before the coordinates, if it is known. A file `may_have_more` after them."""
    from pyscf import gto

    rows = [Row(gto.charge(_element(line)), list(itertools.takewhile(_is_number, line.words[1:]))) for line in lines]
    offsets = [offset or 0] * len(lines)
    if offset is None and (long := [row for row in rows if len(row.words) > 3]):
        guess = guessed_offset(long)
        if guess is None:
            line = lines[rows.index(long[0])]
            raise InputError(
                f"{line.place}: cannot tell which three of the numbers in {' '.join(line.words)[:60]!r} are the "
                "coordinates. Keep only the element and its x, y and z, written with decimal points."
            )
        offsets = [guess if len(row.words) > 3 else 0 for row in rows]
    positions = []
    for line, before in zip(lines, offsets, strict=True):
        own, more = line.words[1 + before : 4 + before], line.words[4 + before :]
        # Whole numbers with more after them are the halves of decimal commas.
        if more and not (may_have_more and (offset is not None or "." in "".join(own))):
            raise line.refusal(3)
        positions.append(_numbers(line, own, 3))
    return np.array(positions)


def _z_matrix_positions(lines: list[_Line]) -> np.ndarray:
    from pyscf.gto.mole import from_zmatrix

    labels = [line.words[0].lower() for line in lines]
    entries = []
    for index, line in enumerate(lines):
        words = line.words[1:7] if line.words[7:] == ["0"] else line.words[1:]  # Gaussian's mark of a dihedral angle
        words[::2] = [str(labels.index(word.lower()) + 1) if _names_one(word, labels) else word for word in words[::2]]
        numbers = _numbers(line, words, 2 * min(index, 3))
        if any(not 1 <= atom <= index or atom % 1 for atom in numbers[::2]):
            raise InputError(f"{line.place}: a Z-matrix line may refer only to the atoms before it.")
        entries.append(" ".join(["H", *(repr(own if place % 2 else int(own)) for place, own in enumerate(numbers))]))
    try:
        return np.array([position for _, position in from_zmatrix("\n".join(entries))], float)
    except (AssertionError, ValueError):
        raise InputError("`system.atoms`: the Z-matrix has a negative angle or a degenerate line.") from None


def _names_one(word: str, labels: list[str]) -> bool:
    return not _is_number(word) and labels.count(word.lower()) == 1


def _numbers(line: _Line, words: list[str], wanted: int) -> list[float]:
    numbers = [value for value in map(parse_number, words) if value is not None and abs(value) < 1e6]
    if not len(numbers) == len(words) == wanted:
        raise line.refusal(wanted)
    return numbers


def _is_number(word: str) -> bool:
    return parse_number(word) is not None


def _is_atom(words: list[str]) -> bool:
    return len(words) >= 4 and all(map(_is_number, words[1:4])) and centre_symbol(words[0]) is not None


def _element(line: _Line) -> str:
    symbol = centre_symbol(line.words[0])
    if symbol is None:
        raise InputError(f"{line.place}: {line.words[0][:30]!r} is not an element, or a ghost atom such as ghost-He.")
    return symbol


def centre_symbol(word: str) -> str | None:
    """PySCF's name for an element or a ghost atom, or None if the word is neither."""
    for spelling in _GHOST_SPELLINGS:
        if ghost := re.fullmatch(spelling, word, re.IGNORECASE | re.ASCII):
            element = _element_symbol(ghost[1])
            if element is not None:
                return GHOST + element
    return _element_symbol(word)


def _element_symbol(word: str) -> str | None:
    from pyscf.data.elements import ELEMENTS

    if re.fullmatch(r"[0-9]{1,3}", word) and 0 < int(word) < len(ELEMENTS):
        return ELEMENTS[int(word)]
    label = re.fullmatch(r"([A-Za-z]{1,2})[@:_-]?\d*", word)
    if label is None or label[1].capitalize() not in ELEMENTS[1:]:
        return None
    return label[1].capitalize()
