"""A molecule's point group, within D2h, and the irreps of its orbitals. Axes and names are PySCF's."""

from typing import Any

import numpy as np

from sannbf_hpc.hamiltonian.irreps import Symmetry

_ABELIAN_SUBGROUPS = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
_DEGENERATE = 1e-5  # hartree
_LARGEST_IMPURITY = 1e-6


def with_point_group(mole: Any) -> Any:
    """A copy of a PySCF molecule that knows its symmetry."""
    symmetric = mole.copy().build(False, False, symmetry=True)
    if symmetric.groupname in _ABELIAN_SUBGROUPS:
        symmetric.build(False, False, symmetry_subgroup=_ABELIAN_SUBGROUPS[symmetric.groupname])
    return symmetric


def adapted_orbitals(mole: Any, orbitals: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, Symmetry | None]:
    """Mix orbitals of equal `levels` until each has one irrep.

    Returns:
        The orbitals and their irreps; or the given orbitals and None, if they break the symmetry.
    """
    from pyscf.symm import param

    try:
        symmetric = with_point_group(mole)
    except (RuntimeError, ValueError, IndexError):  # PySCF gives up on some nearly symmetric geometries
        return orbitals, None
    overlap = mole.intor("int1e_ovlp")
    projectors = np.zeros((8, orbitals.shape[1], orbitals.shape[1]))
    for irrep, functions in zip(symmetric.irrep_id, symmetric.symm_orb, strict=True):
        # Symmetry-adapted functions are orthonormal as coefficient vectors, and the overlap keeps irreps apart.
        part = functions @ (functions.T @ orbitals)
        projectors[irrep] = part.T @ overlap @ part
    labelling = np.tensordot(np.arange(8), projectors, 1)

    rotation = np.eye(len(levels))
    for shell in np.split(np.arange(len(levels)), np.flatnonzero(np.abs(np.diff(levels)) > _DEGENERATE) + 1):
        block = labelling[np.ix_(shell, shell)]
        if np.abs(block - np.diag(block.diagonal())).max() > _LARGEST_IMPURITY:
            rotation[np.ix_(shell, shell)] = np.linalg.eigh(block)[1]
    weights = np.einsum("pi,gpq,qi->gi", rotation, projectors, rotation, optimize=True)
    if weights.max(axis=0).min() < 1 - _LARGEST_IMPURITY:
        return orbitals, None
    numbers = param.IRREP_ID_TABLE[symmetric.groupname]
    names = tuple(sorted(numbers, key=numbers.get))
    return orbitals @ rotation, Symmetry(tuple(weights.argmax(axis=0).tolist()), names)
