"""The p orbitals of a molecule's π system, in any orientation."""

from typing import Any

import numpy as np

_ELEMENTS = {"B": 2, "C": 2, "N": 2, "O": 2, "Si": 3, "P": 3, "S": 3, "Se": 4}  # and their valence shells
_OTHER_PARTNERS = ("H", "F", "Cl", "Br", "I")  # a bond to a metal leaves a ring's π system as it is
_BONDED = 1.25  # times the sum of the covalent radii
_FLAT = np.radians(335)  # the sum of three bond angles: 328° in a tetrahedron, 348° in a fullerene
_STRAIGHT = np.radians(165)


def pi_orbitals(minimal: Any) -> np.ndarray:
    """Return them as columns over the functions of a molecule in a minimal basis.

    Each stands upright on the bonds of an unsaturated atom that is bonded to another such atom. A straight one has two.
    """
    neighbours = _neighbours(minimal)
    places = minimal.atom_coords()
    directions = {
        atom: found
        for atom in range(minimal.natm)
        if minimal.elements[atom] in _ELEMENTS and len(found := _upright(atom, neighbours, places))
    }
    columns = []
    for atom, own in directions.items():
        if any(other in directions for other in neighbours[atom]):
            element = minimal.elements[atom]
            functions = minimal.search_ao_label(f"^{atom} {element} {_ELEMENTS[element]}p")
            columns += list(own @ np.eye(minimal.nao)[functions])
    return np.array(columns).reshape(-1, minimal.nao).T


def _neighbours(mole: Any) -> list[np.ndarray]:
    from pyscf import gto
    from pyscf.data import radii

    counts = np.array([element in (*_ELEMENTS, *_OTHER_PARTNERS) for element in mole.elements])
    sizes = radii.COVALENT[[gto.charge(element) for element in mole.elements]]
    is_bonded = (gto.inter_distance(mole) < _BONDED * (sizes[:, None] + sizes)) & counts & counts[:, None]
    np.fill_diagonal(is_bonded, False)
    return [np.flatnonzero(row) for row in is_bonded]


def _upright(atom: int, neighbours: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    """Return none, one or two unit vectors as rows. An atom at the end of a bond has those of its neighbour."""
    if len(neighbours[atom]) == 1 and len(neighbours[neighbours[atom][0]]) > 1:
        atom = neighbours[atom][0]
    if not 1 <= len(neighbours[atom]) <= 3:
        return np.zeros((0, 3))
    bonds = places[neighbours[atom]] - places[atom]
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    angles = np.arccos(np.clip(bonds @ bonds.T, -1, 1))[np.triu_indices(len(bonds), 1)]
    if len(bonds) == 3 and angles.sum() < _FLAT:
        return np.zeros((0, 3))
    is_straight = len(bonds) < 3 and bool((angles > _STRAIGHT).all())
    return np.linalg.svd(bonds)[2][1 if is_straight else 2 :]
