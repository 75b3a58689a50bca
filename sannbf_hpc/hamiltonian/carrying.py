"""One active space for several spins or geometries of a molecule."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sannbf_hpc.hamiltonian.molecule import Molecule

LEAST_KEPT = 0.5  # the overlap below which an active orbital counts as replaced by another


class Placed(NamedTuple):
    """Orbitals as columns over the functions of PySCF's `mole`."""

    mole: Any
    orbitals: np.ndarray


def overlaps(one: Placed, other: Placed) -> np.ndarray:
    """Return those between two sets, as if each orbital moved with its atoms and the molecules were turned alike."""
    here, there = (own.mole.atom_coords() - own.mole.atom_coords().mean(axis=0) for own in (one, other))
    left, _, right = np.linalg.svd(here.T @ there + 1e-6 * np.eye(3))  # which settles the turn about a line of atoms
    left[:, 2] *= np.linalg.det(left @ right)
    turned = one.orbitals if one.mole.cart else one.mole.ao_rotation_matrix(left @ right) @ one.orbitals
    root = scipy.linalg.sqrtm(other.mole.intor("int1e_ovlp")).real
    moved = one.mole.set_geom_(here @ left @ right, unit="bohr", symmetry=False, inplace=False)
    return (scipy.linalg.sqrtm(moved.intor("int1e_ovlp")).real @ turned).T @ root @ other.orbitals


def least_overlap(one: Placed, other: Placed) -> float:
    """Return that of the orbital of one space that lies least within the other."""
    return float(np.linalg.svd(overlaps(one, other), compute_uv=False).min())


def rotation_towards(one: Placed, other: Placed) -> np.ndarray:
    """Return the rotation of the `other` orbitals that makes each most like its fellow in `one`."""
    return np.asarray(scipy.linalg.polar(overlaps(one, other).T)[0])


def matching(one: Placed, other: Placed) -> tuple[np.ndarray, np.ndarray]:
    """Return for each orbital of the `other` the number of its fellow in `one`, and the sign of their overlap."""
    from scipy.optimize import linear_sum_assignment  # late: every run is planned with this file

    between = overlaps(one, other).T
    rows, fellows = linear_sum_assignment(between**2, maximize=True)
    return fellows, np.copysign(1.0, between[rows, fellows])


def windows_like(first: Molecule, others: Iterable[Molecule]) -> Iterator[dict[str, Any]]:
    """Yield the keys that give each of the `others` those of its own canonical orbitals that are most like the last's.

    The `first` has its own window. Where the orbitals are those of a molecule's own window, there are no keys.
    """
    before = Placed(first.mole, first.mean_field.mo_coeff[:, first.window.active])
    frozen, size = map(len, first.window)
    for molecule in others:
        field = molecule.mean_field
        order = np.argsort(-(overlaps(before, Placed(molecule.mole, field.mo_coeff)) ** 2).sum(axis=0), kind="stable")
        full, open_shells, empty = ([int(own) for own in order if field.mo_occ[own] == count] for count in (2, 1, 0))
        active = sorted([*full[: len(full) - frozen], *open_shells, *empty][:size])
        yield {} if active == molecule.window.active else {"system.frozen": 0, "system.active": tuple(active)}
        before = Placed(molecule.mole, field.mo_coeff[:, active])


def selection_for_all(molecules: Iterable[Molecule], is_sized: bool) -> dict[str, Any]:
    """Return the keys with which none of them loses an orbital that `system.select` would pick for it alone.

    A space that `is_sized` by the user cannot grow, and gets the electrons that most of them pick.
    """
    sizes = Counter((own.sector.particles, own.sector.holes().particles) for own in molecules)
    electrons, holes = sizes.most_common(1)[0][0] if is_sized else map(int, np.max(list(sizes), axis=0))
    return {} if len(sizes) == 1 else {"system.electrons": electrons, "system.active": (electrons + holes) // 2}
