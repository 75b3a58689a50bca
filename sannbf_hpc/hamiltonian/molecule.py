"""Active-space integrals of a molecule, through PySCF."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.hamiltonian.avas import has_metals, require_labels, selected_orbitals
from sannbf_hpc.hamiltonian.basis import element_bases, plain_name, safe_parsers
from sannbf_hpc.hamiltonian.geometry import Atoms, read_geometry
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import fits, in_irrep
from sannbf_hpc.hamiltonian.orbitals import active_sector, localizing_rotation, rotated
from sannbf_hpc.hamiltonian.point_group import adapted_orbitals, with_point_group
from sannbf_hpc.hamiltonian.scf import LEAST_OVERLAP, Orbitals, canonical_orbitals, configured
from sannbf_hpc.settings import System


class Molecule:
    """A `Source`. It is checked on construction, and the SCF waits until something needs it."""

    def __init__(self, system: System) -> None:
        self._system = system
        atoms = read_geometry(str(system.atoms))
        self._bases = element_bases([symbol for symbol, _ in atoms], system.basis, system.ecp)
        self._mole = mole = self._built(atoms)
        self._overlap = mole.intor("int1e_ovlp")
        self._independent = int((np.linalg.eigvalsh(self._overlap) > LEAST_OVERLAP).sum())
        if system.select:
            require_labels(mole, system.select)
            is_local = has_metals(system.select) and system.irrep is None
            self._kind = system.orbitals or ("localized" if is_local else "canonical")
            return
        spin = self._window.spin
        mole.spin = spin if (mole.nelectron - spin) % 2 == 0 else mole.nelectron % 2
        mole.spin = min(mole.spin, mole.nelectron, 2 * self._independent - mole.nelectron)
        is_minimal_hydrogen = mole.nao == mole.natm and set(mole.elements) == {"H"}
        is_atomic = is_minimal_hydrogen and self._window.orbitals == mole.nao and system.irrep is None
        self._kind = system.orbitals or ("lowdin" if is_atomic else "canonical")

    @property
    def sector(self) -> Sector:
        return self._window if self._system.irrep is None else self.build().hamiltonian.sector

    @property
    def identity(self) -> str:
        """A second SCF may choose other signs or mix degenerate orbitals, so the recipe names the system."""
        system = self._system
        places = np.round(self._mole.atom_coords(), 9) + 0.0
        basis = plain_name(system.basis) if isinstance(system.basis, str) else sorted(self._basis_names.items())
        space = (system.select, system.spin, system.electrons) if system.select else self._window
        recipe = [self._mole.elements, places.tolist(), basis, system.charge, self._kind, system.frozen, space]
        # Format 1 applied the potentials of def2 without naming them, and knew none of the other keys.
        is_def2 = "def2" in basis and system.ecp is None
        extras = {
            "potentials": None if is_def2 else self._potentials or system.ecp and "def2" in basis,
            "relativity": system.relativity == "x2c",
            "irrep": None if system.irrep is None else str(system.irrep).lower(),
        }
        recipe += [(name, value) for name, value in extras.items() if value]
        return hashlib.sha256(repr(tuple(recipe)).encode()).hexdigest()

    @property
    def is_delocalized(self) -> bool:
        return self._kind == "canonical"

    def build(self) -> ActiveSpace:
        return self._space

    def orbitals_by_atom(self) -> dict[str, list[int]]:
        """The active orbitals that have most of their Löwdin population on one atom, such as "Fe0"."""
        values, vectors = np.linalg.eigh(self._overlap)
        populations = ((vectors * np.sqrt(np.abs(values))) @ vectors.T @ self._space.coefficients) ** 2
        found = {
            f"{self._mole.atom_pure_symbol(atom)}{atom}": np.flatnonzero(populations[first:last].sum(axis=0) > 0.6)
            for atom, (*_, first, last) in enumerate(self._mole.aoslice_by_atom())
        }
        return {name: orbitals.tolist() for name, orbitals in found.items() if len(orbitals)}

    @cached_property
    def _space(self) -> ActiveSpace:
        from pyscf import lib

        with lib.with_omp_threads(1):  # threads add in no fixed order, and a run must repeat bit for bit
            orbitals = self._orbitals
            active = orbitals.active
            symmetry = None
            if self._kind == "canonical":
                active, symmetry = adapted_orbitals(self._mole, active, orbitals.levels)
            hamiltonian = self._integrals(orbitals, active)
        if symmetry is not None and not fits(hamiltonian, symmetry.labels):
            symmetry = None
        if self._system.irrep is not None:
            if symmetry is None:
                raise InputError(
                    "`system.irrep`: the active orbitals do not have the molecule's symmetry. Choose `system.frozen` "
                    "and `system.active` so that they split no degenerate shell."
                )
            hamiltonian = in_irrep(hamiltonian, symmetry, self._system.irrep)
        if self._kind == "localized":
            rotation = localizing_rotation(hamiltonian)
            hamiltonian = rotated(hamiltonian, rotation)
            active = active @ rotation
        notes = (*self._notes(), *orbitals.notes)
        return ActiveSpace(
            hamiltonian,
            coefficients=active,
            warnings=orbitals.warnings,
            notes=notes,
            symmetry=symmetry,
            spin_is_assumed=self._system.spin is None,
            atomic=AtomicData.of(self._mole, orbitals.core, active),
        )

    @cached_property
    def _window(self) -> Sector:
        """The active space, in all irreps."""
        if not self._system.select:
            return active_sector(self._system, self._independent, self._mole.nelectron, None, "the molecule")
        electrons = self._mole.nelectron - 2 * self._orbitals.core.shape[1]
        return active_sector(self._system, self._orbitals.active.shape[1], electrons, None, "`system.select`")

    @cached_property
    def _orbitals(self) -> Orbitals:
        system = self._system
        values, vectors = np.linalg.eigh(self._overlap)
        kept = values > LEAST_OVERLAP
        lowdin = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
        if system.select:
            orbitals = selected_orbitals(self._mole, system)
        elif self._kind != "canonical" and self._window.orbitals == self._mole.nao:
            from pyscf import scf

            return Orbitals(configured(scf.RHF(self._mole), system), lowdin[:, :0], lowdin, np.zeros(len(lowdin)))
        else:
            mole = self._mole if system.irrep is None else with_point_group(self._mole)
            orbitals = canonical_orbitals(mole, system, self._window.orbitals)
        if self._kind == "canonical":
            return orbitals
        rotation = _nearest_to_atomic(orbitals.active.T @ self._overlap @ lowdin)
        return orbitals._replace(active=orbitals.active @ rotation)

    def _integrals(self, orbitals: Orbitals, active: np.ndarray) -> Hamiltonian:
        from pyscf import ao2mo

        field = orbitals.field
        bare = field.get_hcore()
        density = 2 * orbitals.core @ orbitals.core.T
        potential = np.zeros_like(bare)
        if orbitals.core.size:
            coulomb, exchange = field.get_jk(field.mol, density)
            potential = coulomb - exchange / 2
        fitting = getattr(field, "with_df", None)
        two_body = ao2mo.kernel(self._mole, active) if fitting is None else fitting.ao2mo(active)
        two_body = two_body.reshape(active.shape[1] * (active.shape[1] + 1) // 2, -1)
        one_body = active.T @ (bare + potential) @ active
        core_energy = float(self._mole.energy_nuc() + np.vdot(density, bare + potential / 2))
        return Hamiltonian(self._window, core_energy, (one_body + one_body.T) / 2, (two_body + two_body.T) / 2)

    @property
    def _basis_names(self) -> dict[str, str]:
        return {symbol: plain_name(entry.basis) for symbol, entry in self._bases.items()}

    @property
    def _potentials(self) -> dict[str, str]:
        return {symbol: plain_name(entry.potential) for symbol, entry in self._bases.items() if entry.potential}

    def _notes(self) -> list[str]:
        notes = [
            f"{symbol} has the core potential {entry.potential} in place of {entry.core_electrons} electrons."
            for symbol, entry in self._bases.items()
            if entry.potential
        ]
        if dropped := self._mole.nao - self._independent:
            notes.append(f"The basis is nearly dependent: {dropped} of its {self._mole.nao} functions are left out.")
        return notes

    def _built(self, atoms: Atoms) -> Any:
        from pyscf import gto

        system = self._system
        electrons = sum(gto.charge(symbol) - self._bases[symbol].core_electrons for symbol, _ in atoms) - system.charge
        if electrons < 0:
            raise InputError(f"`system.charge` = {system.charge} leaves {electrons} electrons.")
        if self._potentials and system.relativity == "x2c":
            raise InputError(
                f'`system.relativity` = "x2c" needs all electrons, but {", ".join(self._potentials)} would have a '
                "core potential. Choose an all-electron basis, such as cc-pvdz-dk or ano-rcc."
            )
        try:
            with safe_parsers():
                return gto.M(
                    atom=atoms,
                    basis={symbol: entry.basis for symbol, entry in self._bases.items()},
                    ecp=self._potentials,
                    unit=system.unit,
                    charge=system.charge,
                    spin=electrons % 2,
                    verbose=0,
                    dump_input=False,
                    parse_arg=False,
                )
        except (RuntimeError, KeyError, OSError, ValueError, AssertionError) as error:
            names = ", ".join(dict.fromkeys(repr(entry.basis) for entry in self._bases.values()))
            cause = " ".join(str(error).split())
            raise InputError(f"`system.basis`: PySCF does not have {names} for all these atoms ({cause}).") from None


def _nearest_to_atomic(projections: np.ndarray) -> np.ndarray:
    """The rotation of an active space to the Löwdin orbitals that lie most within it."""
    chosen = np.sort(scipy.linalg.qr(projections, pivoting=True)[2][: len(projections)])
    return scipy.linalg.polar(projections[:, chosen])[0]
