"""Geometries from PySCF-style text and .xyz files. Every word is checked here, since PySCF would `eval` it."""

import re
from pathlib import Path

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.text import parse_number, read_text

Atoms = list[tuple[str, tuple[float, ...]]]
MOST_ATOMS = 2000
GHOST = "GHOST-"  # PySCF's prefix for a centre with an element's basis functions, but no nucleus and no electrons
# As PySCF, Psi4, Q-Chem, ORCA and Gaussian write them. The bare prefix X must not take xenon for a ghost.
_GHOST_SPELLINGS = (
    r"(?:ghost[-_:.]?|x[-_:]|@)(\w+)",
    r"gh\((\w+)\)",
    r"(\w+?)(?::|-bq)",
    r"x(?!e[@:_-]?\d*$)([a-z]\w*)",
)


def read_geometry(atoms: str) -> Atoms:
    """`atoms` is the path of an .xyz file, or Cartesian or Z-matrix lines parted by newlines or semicolons."""
    if atoms.lower().endswith(".xyz"):
        source, lines = f"{atoms}, line", _xyz_lines(Path(atoms))
    else:
        source, lines = "`system.atoms`, entry", _split(re.split("[;\n]", atoms), 1)
    if not 0 < len(lines) <= MOST_ATOMS:
        raise InputError(f"{source} 1: found {len(lines)} atoms; a molecule has 1 to {MOST_ATOMS}.")
    is_z_matrix = len(lines[0][1]) == 1 and source.endswith("entry")
    parsed: Atoms = []
    for index, (number, words) in enumerate(lines):
        wanted = 2 * min(index, 3) if is_z_matrix else 3
        values = [parse_number(word) for word in words[1:]]
        numbers = tuple(value for value in values[:wanted] if value is not None and abs(value) < 1e6)
        # Extended .xyz files have further columns; whole numbers there are the halves of decimal commas.
        surplus = words[wanted + 1 :] and (source.endswith("entry") or "." not in "".join(words[1:4]))
        if len(numbers) != wanted or surplus:
            raise InputError(
                f"{source} {number}: expected an element and {wanted} plain numbers with decimal points, but "
                f"found {' '.join(words)[:60]!r}."
            )
        if is_z_matrix and any(not 1 <= atom <= index or atom % 1 for atom in numbers[::2]):
            raise InputError(f"{source} {number}: a Z-matrix line may refer only to the atoms before it.")
        parsed.append((_element(words[0], f"{source} {number}"), numbers))
    parsed = _cartesian(parsed) if is_z_matrix else parsed
    positions = np.array([position for _, position in parsed])
    apart = np.linalg.norm(positions[:, None] - positions, axis=2) + np.eye(len(parsed))
    for first, second in np.argwhere(~(apart > 1e-3)):
        raise InputError(f"{source} {lines[second][0]}: this atom lies on top of atom {first + 1}.")
    return parsed


def _split(lines: list[str], first: int) -> list[tuple[int, list[str]]]:
    # ORCA allows a blank before the colon that marks a ghost.
    words = (re.sub(r"\s+:", ":", line.partition("#")[0]).replace(",", " ").split() for line in lines)
    return [(number, line) for number, line in enumerate(words, first) if line]


def _xyz_lines(path: Path) -> list[tuple[int, list[str]]]:
    lines = read_text(path, limit=2**24).split("\n")
    found = _split(lines, 1)
    if not found or len(found[0][1]) != 1 or not re.fullmatch(r"[0-9]{1,9}", found[0][1][0]):
        raise InputError(f"{path}, line {found[0][0] if found else 1}: an .xyz file starts with the number of atoms.")
    start, count = found[0][0], int(found[0][1][0])
    atoms = _split(lines[start + 1 :], start + 2)
    if len(atoms) > count and not lines[start].strip() and not _is_atom(atoms[0][1]):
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
                "wrong, or the file holds several frames: keep one."
            )
    return atoms[:count]


def _is_atom(words: list[str]) -> bool:
    has_position = len(words) >= 4 and all(parse_number(word) is not None for word in words[1:4])
    return has_position and centre_symbol(words[0]) is not None


def _element(word: str, place: str) -> str:
    symbol = centre_symbol(word)
    if symbol is None:
        raise InputError(f"{place}: {word[:30]!r} is not an element, or a ghost atom such as ghost-He.")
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


def _cartesian(z_matrix: Atoms) -> Atoms:
    from pyscf.gto.mole import from_zmatrix

    lines = [
        " ".join([element, *(repr(value if place % 2 else int(value)) for place, value in enumerate(numbers))])
        for element, numbers in z_matrix
    ]
    try:
        return [(element, tuple(map(float, position))) for element, position in from_zmatrix("\n".join(lines))]
    except (AssertionError, ValueError):
        raise InputError("`system.atoms`: the Z-matrix has a negative angle or a degenerate line.") from None
