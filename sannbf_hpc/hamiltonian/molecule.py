"""Active-space integrals of a molecule, through PySCF."""

import contextlib
import hashlib
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.geometry import read_geometry
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.orbitals import active_sector, localizing_rotation, rotated
from sannbf_hpc.settings import System


class Molecule:
    """Checked and sized on construction; `integrals` does the work."""

    def __init__(self, system: System) -> None:
        self._system, atoms = system, read_geometry(str(system.atoms))
        self._mole = mole = _build(system, atoms)
        self.sector = active_sector(system, mole.nao, mole.nelectron, None, "the molecule")
        mole.spin = self.sector.spin if (mole.nelectron - self.sector.spin) % 2 == 0 else mole.nelectron % 2
        mole.spin = min(mole.spin, mole.nelectron, 2 * mole.nao - mole.nelectron)
        is_minimal_hydrogen = mole.nao == mole.natm and set(mole.elements) == {"H"}
        self._is_whole = self.sector.orbitals == mole.nao
        self.orbitals = system.orbitals or ("lowdin" if is_minimal_hydrogen and self._is_whole else "canonical")
        # A second SCF may choose other signs or mix degenerate orbitals, so the recipe names the system.
        basis = re.sub(r"[-_\s]", "", system.basis.lower())
        places = np.round(mole.atom_coords(), 9) + 0.0
        recipe = (mole.elements, places.tolist(), basis, system.charge, self.orbitals, system.frozen, self.sector)
        self.identity = hashlib.sha256(repr(recipe).encode()).hexdigest()

    def integrals(self) -> tuple[Hamiltonian, np.ndarray, tuple[str, ...]]:
        """The Hamiltonian, its orbitals over the atomic ones, and any warning."""
        from pyscf import ao2mo, lib, scf

        mole, frozen, size = self._mole, self._system.frozen, self.sector.orbitals
        overlap, notes = mole.intor("int1e_ovlp"), []
        values, vectors = np.linalg.eigh(overlap)
        if values[0] < 1e-9:
            raise InputError("`system.basis` is linearly dependent at this geometry: use a smaller one.")
        lowdin = (vectors / np.sqrt(values)) @ vectors.T
        core, active = lowdin[:, :0], lowdin
        with lib.with_omp_threads(1):  # threads add in no fixed order, and a run must repeat bit for bit
            if self.orbitals == "canonical" or not self._is_whole:
                field = _mean_field(mole)
                if not field.converged:
                    notes.append("The SCF for the orbitals did not converge: check the geometry and the spin.")
                core, active = field.mo_coeff[:, :frozen], field.mo_coeff[:, frozen : frozen + size]
                if self.orbitals != "canonical":
                    active = active @ _nearest_to_atomic(active.T @ overlap @ lowdin)
            bare, density = scf.hf.get_hcore(mole), 2 * core @ core.T
            potential = scf.hf.get_veff(mole, density) if frozen else 0 * bare
            two_body = ao2mo.kernel(mole, active).reshape(size * (size + 1) // 2, -1)
        one_body = active.T @ (bare + potential) @ active
        core_energy = float(mole.energy_nuc() + np.vdot(density, bare + potential / 2))
        hamiltonian = Hamiltonian(self.sector, core_energy, (one_body + one_body.T) / 2, (two_body + two_body.T) / 2)
        if self.orbitals == "localized":
            rotation = localizing_rotation(hamiltonian)
            hamiltonian, active = rotated(hamiltonian, rotation), active @ rotation
        return hamiltonian, active, tuple(notes)


def _build(system: System, atoms: Any) -> Any:
    from pyscf import gto

    # Anything but a name would be read as a file or as text, in which PySCF evaluates expressions.
    name = system.basis.split("@")[0]
    is_file = os.path.isfile(name) or (name.lower().startswith("unc") and os.path.isfile(name[3:]))
    if is_file or not re.fullmatch(r"[\w+*(),@ -]{1,60}", system.basis, re.ASCII):
        raise InputError(f"`system.basis` must be the name of a basis, such as cc-pvdz, not {system.basis[:60]!r}.")
    electrons = sum(gto.charge(element) for element, _ in atoms) - system.charge
    if electrons < 0:
        raise InputError(f"`system.charge` = {system.charge} leaves {electrons} electrons.")
    try:
        with warnings.catch_warnings(), _without_eval():
            warnings.simplefilter("ignore")
            cores = [element for element, _ in atoms if gto.charge(element) > 36 and "def2" in system.basis.lower()]
            return gto.M(
                atom=atoms, basis=system.basis, ecp=dict.fromkeys(cores, system.basis), unit=system.unit,
                charge=system.charge, spin=electrons % 2, verbose=0, dump_input=False, parse_arg=False,
            )  # fmt: skip
    except (RuntimeError, KeyError, OSError, ValueError, AssertionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"`system.basis`: PySCF has no {system.basis!r} for these atoms ({cause}).") from None


@contextlib.contextmanager
def _without_eval() -> Iterator[None]:
    """Should PySCF still find a file by a basis's name. Each of its parsers has a switch of its own."""
    from pyscf import gto, lib

    parsers = (gto.mole, gto.basis.parse_nwchem, gto.basis.parse_nwchem_ecp, gto.basis.parse_cp2k)
    with contextlib.ExitStack() as stack:
        for parser in parsers:
            stack.enter_context(lib.temporary_env(parser, DISABLE_EVAL=True))
        yield


def _mean_field(mole: Any) -> Any:
    from pyscf import scf

    field = scf.RHF(mole)
    field.chkfile, field.conv_tol, field.max_cycle = None, 1e-11, 200
    field.kernel()
    return field if field.converged else field.newton().run()


def _nearest_to_atomic(projections: np.ndarray) -> np.ndarray:
    """The rotation of an active space to the Löwdin orbitals that lie most within it."""
    chosen = np.sort(scipy.linalg.qr(projections, pivoting=True)[2][: len(projections)])
    return scipy.linalg.polar(projections[:, chosen])[0]
