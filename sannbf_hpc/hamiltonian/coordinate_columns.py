"""Which three of the numbers after an element are its coordinates, where a geometry has more."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sannbf_hpc.text import parse_number

_FREEZE_CODES = {0, -1}  # Gaussian's
_MASS_TOLERANCE = 0.02  # relative: between an isotope's mass and the element's


class Row(NamedTuple):
    """An atom's element, as its nuclear charge, and the words after it for as long as they are numbers."""

    charge: int
    words: list[str]

    @property
    def first(self) -> float:
        return parse_number(self.words[0]) or 0.0

    @property
    def whole_columns(self) -> int:
        """How many of its first numbers are written without a decimal point."""
        return next((place for place, word in enumerate(self.words) if "." in word), len(self.words))


def declared_offset(comment: str) -> int | None:
    """Return how many columns stand between the element and `pos`, by the comment line of an extended .xyz file."""
    found = re.search(r"(?i)\bProperties=\"?\w+:[SI]:1:((?:\w+:[SRIL]:\d{1,3}:)*?)pos:R:3", comment)
    return sum(map(int, found[1].split(":")[2::3])) if found else None


def guessed_offset(rows: Sequence[Row]) -> int | None:
    """Return how many numbers come before the coordinates in rows that have more than three, or None if it is unclear.

    Nuclear charges, masses and freeze codes come before, and anything else after.
    """
    from pyscf.data.elements import MASSES

    fits_one_before = all(len(row.words) % 3 == 1 for row in rows)  # since further columns are mostly vectors
    is_charge = all(row.first == row.charge for row in rows)
    is_mass = all(abs(row.first - MASSES[row.charge]) <= _MASS_TOLERANCE * MASSES[row.charge] for row in rows)
    if is_charge or is_mass:
        return 1 if fits_one_before or len({row.charge for row in rows}) > 1 else None

    whole = min(row.whole_columns for row in rows)
    values = {row.first for row in rows}
    decimals_follow = all(sum("." in word for word in row.words[whole : whole + 3]) == 3 for row in rows)
    if whole == 1 and decimals_follow and fits_one_before and values <= _FREEZE_CODES:
        return 1
    if whole and values != {0} and (decimals_follow or values <= _FREEZE_CODES):
        return None
    # Such as the charges that core potentials leave.
    is_by_element = len({(row.charge, row.first) for row in rows}) == len({row.charge for row in rows})
    is_count = all(0 < row.first <= row.charge and row.first.is_integer() for row in rows)
    return None if is_by_element and is_count and fits_one_before else 0
