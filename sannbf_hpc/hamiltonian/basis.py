"""Basis sets by name, and the core potentials that they were made for."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.geometry import GHOST, centre_symbol
from sannbf_hpc.settings import ByElement

# Families whose potential PySCF files under another name than the basis: pattern, potential, lowest atomic number.
_POTENTIALS = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1", 1),
    (r"bfdv.z", "bfd", 1),
    (r"(?:aug)?ccp(?:wc)?v.zpp", "ccpvdzpp", 1),
    (r"(?:ma)?def2.*", "def2svp", 37),
    (r"qavgvszps", "ecpqvszp", 3),
)
# Valence sets whose potential PySCF does not have in a form for molecules.
_WITHOUT_POTENTIAL = r"gth.*|.*molopt.*|.*ppnr"


class ElementBasis(NamedTuple):
    """What PySCF is given for one kind of centre. `potential` is None for all electrons."""

    basis: str
    potential: str | None
    core_electrons: int


def element_bases(symbols: list[str], basis: ByElement, potential: ByElement | None) -> dict[str, ElementBasis]:
    """Choose the basis and the core potential of each kind of centre.

    Args:
        symbols: The centres, ghosts included.
        basis: `system.basis`.
        potential: `system.ecp`; None takes the one that belongs to each basis.

    Raises:
        InputError: A name is unknown, an element has no basis, or a valence basis has no potential.
    """
    bases = _by_symbol("system.basis", basis)
    potentials = {} if potential is None else _by_symbol("system.ecp", potential)
    chosen = {}
    for symbol in dict.fromkeys(symbols):
        element = symbol.removeprefix(GHOST)
        name = bases.get(symbol) or bases.get(element) or bases.get("default")
        if name is None:
            raise InputError(f'`system.basis` names none for {element}. Add it, or a `default`, such as "cc-pvdz".')
        if symbol != element:
            chosen[symbol] = ElementBasis(name, None, 0)
        elif element in potentials or "default" in potentials:
            chosen[symbol] = _with_given_potential(element, name, potentials)
        else:
            chosen[symbol] = _with_own_potential(element, name)
    is_asked_for = potentials.get("default", "none").lower() != "none"
    if is_asked_for and not any(entry.potential for entry in chosen.values()):
        raise InputError(f"`system.ecp`: PySCF has no {potentials['default']!r} for any of these atoms.")
    return chosen


def plain_name(name: str) -> str:
    """The spelling under which PySCF looks a name up."""
    return re.sub(r"[-_\s]", "", name.lower())


@contextlib.contextmanager
def safe_parsers() -> Iterator[None]:
    """Keep PySCF from evaluating text, should it still find a file by a name. Each parser has its own switch."""
    from pyscf import gto, lib

    parsers = (gto.mole, gto.basis.parse_nwchem, gto.basis.parse_nwchem_ecp, gto.basis.parse_cp2k)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for parser in parsers:
            stack.enter_context(lib.temporary_env(parser, DISABLE_EVAL=True))
        yield


def _by_symbol(key: str, given: ByElement) -> dict[str, str]:
    names: dict[str, str] = {}
    for word, name in (("default", given),) if isinstance(given, str) else given:
        symbol = "default" if word.lower() == "default" else centre_symbol(word)
        if symbol is None:
            raise InputError(f"`{key}`: {word[:30]!r} is not an element.")
        if names.setdefault(symbol, name) != name:
            raise InputError(f"`{key}` has two entries for {symbol}; atoms of one element share one.")
        _require_name(key, name)
    return names


def _require_name(key: str, name: str) -> None:
    """Anything but a name would be read as a file or as text, in which PySCF evaluates expressions."""
    stem = name.split("@")[0]
    is_file = os.path.isfile(stem) or (stem.lower().startswith("unc") and os.path.isfile(stem[3:]))
    if is_file or not re.fullmatch(r"[\w+*(),@ -]{1,60}", name, re.ASCII):
        raise InputError(f"`{key}` must be a name that PySCF knows, such as cc-pvdz or lanl2dz, not {name[:60]!r}.")


def _with_given_potential(element: str, basis: str, potentials: dict[str, str]) -> ElementBasis:
    """A name for all elements serves those that it covers."""
    name = potentials.get(element) or potentials["default"]
    if name.lower() == "none":
        return ElementBasis(basis, None, 0)
    name = _potential_of(name, element) or name
    if found := _load_potential(name, element):
        return ElementBasis(basis, name, found[0])
    if element in potentials:
        raise InputError(f"`system.ecp`: PySCF has no {name!r} for {element}.")
    return _with_own_potential(element, basis)


def _with_own_potential(element: str, basis: str) -> ElementBasis:
    from pyscf import gto

    name = plain_name(basis).split("@")[0].removeprefix("unc")
    potential = _potential_of(name, element)
    if found := _load_potential(potential or name, element):
        return ElementBasis(basis, potential or name, found[0])
    listed = getattr(gto.mole, "bse_predefined_ecp", lambda *_: (None,))(name, element)[0]
    if potential or listed or re.fullmatch(_WITHOUT_POTENTIAL, name):
        raise InputError(
            f"`system.basis`: {basis!r} is made for a core potential, which PySCF does not have for {element}. "
            'Choose another basis, or name a potential in `system.ecp` ("none" keeps all electrons).'
        )
    return ElementBasis(basis, None, 0)


def _potential_of(basis: str, element: str) -> str | None:
    from pyscf import gto

    for pattern, potential, lightest in _POTENTIALS:
        if (family := re.fullmatch(pattern, plain_name(basis))) and gto.charge(element) >= lightest:
            return family.expand(potential)
    return None


def _load_potential(name: str, element: str) -> list[Any]:
    """PySCF's table, which starts with the number of core electrons; empty if it has none."""
    from pyscf import gto

    try:
        with safe_parsers():
            return gto.basis.load_ecp(name, element) or []
    except (RuntimeError, OSError, KeyError, TypeError, ValueError):
        return []
