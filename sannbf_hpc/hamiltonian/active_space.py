"""An active space with what is known of its orbitals, and the systems that give one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import Symmetry


@dataclass(frozen=True)
class ActiveSpace:
    """The electrons' Hamiltonian.

    Attributes:
        rotation: Its orbitals as columns over those that observables are given in, where the two differ.
        coefficients: Its orbitals over a molecule's atomic ones.
        warnings: Reasons not to trust a result.
        notes: What the user should know, though nothing is wrong.
        symmetry: The irreps of its orbitals, where they have any.
        filed_irreps: What an FCIDUMP's ISYM may mean, where the user named no irrep.
        spin_is_assumed: Whether nobody chose the spin. Many programs write MS2=0 whatever the state.
        atomic: A molecule's dipole integrals and basis.
        core: A molecule's doubly occupied orbitals, over its atomic ones.
    """

    hamiltonian: Hamiltonian
    rotation: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    symmetry: Symmetry | None = None
    filed_irreps: tuple[int, ...] = ()
    spin_is_assumed: bool = False
    atomic: AtomicData | None = None
    core: np.ndarray | None = None


class Source(Protocol):
    """A checked system, whose costly work waits until it is asked for."""

    @property
    def identity(self) -> str:
        """The same whenever the physics is."""

    @property
    def sector(self) -> Sector: ...

    @property
    def is_delocalized(self) -> bool:
        """Whether the orbitals spread over the molecule, as canonical ones do."""

    def build(self) -> ActiveSpace: ...
