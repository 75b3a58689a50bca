"""Active-space integrals of a molecule, through PySCF."""

import hashlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.hamiltonian.avas import (
    Occupied,
    has_metals,
    mean_field_for,
    mean_field_from,
    prepared_field,
    require_labels,
    selected_orbitals,
)
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import fits, in_irrep
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.named_molecule import NamedMolecule
from sannbf_hpc.hamiltonian.orbital_file import GivenOrbitals, read_orbitals, require_same_molecule
from sannbf_hpc.hamiltonian.orbitals import (
    Window,
    active_sector,
    aufbau_occupations,
    localizing_rotation,
    rotated,
    window_of,
)
from sannbf_hpc.hamiltonian.point_group import adapted_orbitals, with_point_group
from sannbf_hpc.hamiltonian.scf import (
    LEAST_OVERLAP,
    Orbitals,
    canonical_orbitals,
    configured,
    orthonormal,
    restricted_field,
)
from sannbf_hpc.settings import System


class Molecule:
    """A `Source`. It is checked on construction, and the SCF waits until something needs it.

    `like` is a molecule whose mean field for `system.select` is this one's too.
    """

    def __init__(self, system: System, like: "Molecule | None" = None) -> None:
        self._system = system
        self._like = like
        self._named = None if system.atoms is None else NamedMolecule(system)
        self._given = None if system.orbital_file is None else _given_orbitals(system, self._named)
        origin = self._given or self._named
        assert origin is not None
        self.mole = mole = origin.mole
        self._overlap = mole.intor("int1e_ovlp")
        self._independent = int((np.linalg.eigvalsh(self._overlap) > LEAST_OVERLAP).sum())
        highest = min(mole.nelectron, 2 * self._independent - mole.nelectron)
        if system.orbital_spin is not None and system.orbital_spin not in range(mole.nelectron % 2, highest + 1, 2):
            raise InputError(
                f"`system.orbital_spin` = {system.orbital_spin} is no 2S of {mole.nelectron} electrons here."
            )
        if system.select:
            require_labels(mole, system.select)
            is_local = has_metals(system.select) and system.irrep is None
            self._kind = system.orbitals or ("localized" if is_local else "canonical")
            return
        spin = self._whole_sector.spin if system.orbital_spin is None else system.orbital_spin
        mole.spin = min(spin if (mole.nelectron - spin) % 2 == 0 else mole.nelectron % 2, highest)
        is_minimal_hydrogen = mole.nao == mole.natm and set(mole.elements) == {"H"} and self._given is None
        is_atomic = is_minimal_hydrogen and self._whole_sector.orbitals == mole.nao and system.irrep is None
        self._kind = system.orbitals or ("lowdin" if is_atomic else "canonical")

    @property
    def sector(self) -> Sector:
        return self._whole_sector if self._system.irrep is None else self.build().hamiltonian.sector

    @property
    def identity(self) -> str:
        """A second SCF may choose other signs or mix degenerate orbitals, so the recipe names the system."""
        system = self._system
        places = np.round(self.mole.atom_coords(), 9) + 0.0
        named = None if self._given else self._named
        basis = named.basis if named else ""
        space = (system.select, system.spin, system.electrons) if system.select else self._whole_sector
        frozen = 0 if system.select or isinstance(system.active, tuple) else len(self.window.core)
        recipe = [self.mole.elements, places.tolist(), basis, system.charge, self._kind, frozen, space]
        # Format 1 applied the potentials of def2 without naming them, and knew none of the other keys.
        is_def2 = "def2" in basis and system.ecp is None
        extras = {
            "potentials": None if is_def2 or named is None else named.potentials or system.ecp and "def2" in basis,
            "relativity": system.relativity == "x2c",
            "irrep": None if system.irrep is None else str(system.irrep).lower(),
            "file": self._given and self._given.fingerprint,
            "active": (system.select or isinstance(system.active, tuple)) and system.active,
            "threshold": system.select_threshold != System.select_threshold and system.select_threshold,
            "relax": system.relax,
            "orbital spin": system.orbital_spin is not None and str(system.orbital_spin),
        }
        recipe += [(name, value) for name, value in extras.items() if value]
        return hashlib.sha256(repr(tuple(recipe)).encode()).hexdigest()

    @property
    def is_delocalized(self) -> bool:
        return self._kind == "canonical"

    def build(self) -> ActiveSpace:
        return self._space

    def orbitals_of(self, space: ActiveSpace) -> Orbitals:
        """Return those that a space of this molecule is in, with a mean field that gives integrals but has no SCF."""
        assert space.coefficients is not None
        core = self._orbitals.core if space.core is None else space.core  # which format 2 did not store
        if np.abs(core.T @ self._overlap @ space.coefficients).max(initial=0) > 1e-4:
            raise InputError("The SCF gives other core orbitals than this run had. Run it again in another folder.")
        return Orbitals(self._bare_field, core, space.coefficients, np.zeros(space.coefficients.shape[1]))

    def space_in(self, orbitals: Orbitals, before: ActiveSpace) -> ActiveSpace:
        """Return a space after its orbitals have moved a little."""
        hamiltonian = self._integrals(orbitals, orbitals.active, replace(before.hamiltonian.sector, labels=(), irrep=0))
        symmetry = before.symmetry if before.symmetry and fits(hamiltonian, before.symmetry.labels) else None
        if self._system.irrep is not None:
            if symmetry is None:
                raise InputError("`system.irrep`: the CASSCF has broken the molecule's symmetry. Leave the key out.")
            hamiltonian = in_irrep(hamiltonian, symmetry, self._system.irrep)
        atomic = AtomicData.of(self.mole, orbitals.core, orbitals.active)
        moved = replace(before, coefficients=orbitals.active, core=orbitals.core, atomic=atomic)
        return replace(moved, hamiltonian=hamiltonian, symmetry=symmetry)

    @property
    def orbital_spin(self) -> int:
        """With `system.select`: 2S of the mean field that it picks from."""
        return self._occupied.unpaired

    @cached_property
    def mean_field(self) -> Any:
        """Without `system.select`: the restricted one whose orbitals `window` counts."""
        from pyscf import lib

        with lib.with_omp_threads(1):
            mole = self.mole if self._system.irrep is None else with_point_group(self.mole)
            return restricted_field(mole, self._system)

    @cached_property
    def window(self) -> Window:
        """Without `system.select`: the core and the active orbitals by number."""
        system = self._system
        if self._given is not None:
            return _given_window(system, self._given)
        electrons = self.mole.nelectron
        spin = next(
            (own for own in (system.orbital_spin, system.spin) if own is not None and (own + electrons) % 2 == 0),
            electrons % 2,
        )
        return window_of(system, aufbau_occupations(self._independent, electrons, spin), "the molecule")

    def orbitals_by_atom(self) -> dict[str, list[int]]:
        """The active orbitals that have most of their Löwdin population on one atom, such as "Fe0"."""
        values, vectors = np.linalg.eigh(self._overlap)
        populations = ((vectors * np.sqrt(np.abs(values))) @ vectors.T @ self._space.coefficients) ** 2
        found = {
            f"{self.mole.atom_pure_symbol(atom)}{atom}": np.flatnonzero(populations[first:last].sum(axis=0) > 0.6)
            for atom, (*_, first, last) in enumerate(self.mole.aoslice_by_atom())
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
                active, symmetry = adapted_orbitals(self.mole, active, orbitals.levels)
            hamiltonian = self._integrals(orbitals, active, self._whole_sector)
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
            core=orbitals.core,
            atomic=AtomicData.of(self.mole, orbitals.core, active),
        )

    @cached_property
    def _whole_sector(self) -> Sector:
        """The active space, in all irreps."""
        spin = self._given and self._given.spin
        if not self._system.select:
            return active_sector(self._system, self.window, self.mole.nelectron, spin, "the molecule")
        window = Window(*(list(range(own.shape[1])) for own in (self._selected.core, self._selected.active)))
        return active_sector(self._system, window, self.mole.nelectron, spin, "`system.select`")

    @cached_property
    def _bare_field(self) -> Any:
        from pyscf import scf

        is_fitted_if_large = self._system.select and self._given is None
        return (prepared_field if is_fitted_if_large else configured)(scf.RHF(self.mole), self._system)

    @cached_property
    def _occupied(self) -> Occupied:
        """What `system.select` picks from."""
        if self._like is not None:
            return self._like._occupied
        if self._given is None:
            return mean_field_for(self.mole, self._system)
        order = np.argsort(-self._given.occupations, kind="stable")
        occupations = self._given.occupations[order]
        orbitals = orthonormal(self._given.coefficients[:, order], self._overlap)
        counts = int((occupations > 1.5).sum()), int((np.abs(occupations - 1) <= 0.5).sum())
        return Occupied(self._bare_field, orbitals, (orbitals * occupations) @ orbitals.T, *counts)

    @cached_property
    def _selected(self) -> Orbitals:
        return selected_orbitals(self.mole, self._system, self._occupied)

    def _relaxed(self, first: Orbitals) -> Orbitals:
        """Return as many orbitals with as many electrons, from the mean field of the lowest state of this spin."""
        sector = self._whole_sector
        lowest = lowest_mean_field(self._integrals(first, first.active, sector))
        occupied = mean_field_from(first, lowest.broken_symmetry or lowest, self._system)
        sized = replace(self._system, active=sector.orbitals, electrons=sector.particles)
        relaxed = selected_orbitals(self.mole, sized, occupied)
        notes = (*first.notes, "That space was carried into a mean field of this state's own spin.")
        return relaxed._replace(warnings=first.warnings or relaxed.warnings, notes=notes)

    @cached_property
    def _orbitals(self) -> Orbitals:
        system = self._system
        values, vectors = np.linalg.eigh(self._overlap)
        kept = values > LEAST_OVERLAP
        lowdin = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
        if system.select:
            orbitals = self._relaxed(self._selected) if system.relax else self._selected
        elif self._given is not None:
            core, active = self.window
            taken = orthonormal(self._given.coefficients[:, core + active], self._overlap)
            distinct = np.arange(len(active), dtype=float)  # the user's orbitals are not mixed
            orbitals = Orbitals(self._bare_field, taken[:, : len(core)], taken[:, len(core) :], distinct)
        elif self._kind != "canonical" and self._whole_sector.orbitals == self.mole.nao:
            return Orbitals(self._bare_field, lowdin[:, :0], lowdin, np.zeros(len(lowdin)))
        else:
            orbitals = canonical_orbitals(self.mean_field, self.window)
        if self._kind == "canonical":
            return orbitals
        rotation = _nearest_to_atomic(orbitals.active.T @ self._overlap @ lowdin)
        return orbitals._replace(active=orbitals.active @ rotation)

    def _integrals(self, orbitals: Orbitals, active: np.ndarray, sector: Sector) -> Hamiltonian:
        from pyscf import ao2mo

        field = orbitals.field
        bare = field.get_hcore()
        density = 2 * orbitals.core @ orbitals.core.T
        potential = np.zeros_like(bare)
        if orbitals.core.size:
            coulomb, exchange = field.get_jk(field.mol, density)
            potential = coulomb - exchange / 2
        fitting = getattr(field, "with_df", None)
        two_body = ao2mo.kernel(self.mole, active) if fitting is None else fitting.ao2mo(active)
        two_body = two_body.reshape(active.shape[1] * (active.shape[1] + 1) // 2, -1)
        one_body = active.T @ (bare + potential) @ active
        core_energy = float(self.mole.energy_nuc() + np.vdot(density, bare + potential / 2))
        return Hamiltonian(sector, core_energy, (one_body + one_body.T) / 2, (two_body + two_body.T) / 2)

    def _notes(self) -> list[str]:
        notes = self._named.notes if self._named and self._given is None else []
        if self._given is not None and self.mole.charge != self._system.charge:
            notes.append(f"The molecule has the charge {self.mole.charge:+d}, as in its orbital file.")
        if dropped := self.mole.nao - self._independent:
            notes.append(f"The basis is nearly dependent: {dropped} of its {self.mole.nao} functions are left out.")
        return notes


def _given_orbitals(system: System, named: NamedMolecule | None) -> GivenOrbitals:
    path = Path(str(system.orbital_file))
    given = read_orbitals(path, system.charge)
    if named is not None:
        require_same_molecule(path, given.mole, named.mole, system.basis != System.basis)
    elif system.basis != System.basis:
        raise InputError(f"{path}: brings its own basis, so leave out `system.basis`.")
    if given.is_unrestricted and not system.select and (system.frozen or system.active):
        raise InputError(
            f"{path}: has different orbitals for the two spins, so their numbers name no active space. Use "
            "`system.select`, which picks from their natural orbitals, or write those with `sannbf export`."
        )
    return given


def _given_window(system: System, given: GivenOrbitals) -> Window:
    """The orbitals outside the active space are core or empty by their occupations."""
    path = str(system.orbital_file)
    window = window_of(system, given.occupations, path)
    if isinstance(system.active, tuple):
        return window
    if window_of(replace(system, frozen=0, active=tuple(window.active)), given.occupations, path) != window:
        raise InputError(
            f"{path}: its first {len(window.core)} orbitals are not just the occupied ones outside the active space. "
            "Check `system.frozen`, or give `system.active` as a list."
        )
    return window


def _nearest_to_atomic(projections: np.ndarray) -> np.ndarray:
    """The rotation of an active space to the Löwdin orbitals that lie most within it."""
    chosen = np.sort(scipy.linalg.qr(projections, pivoting=True)[2][: len(projections)])
    return scipy.linalg.polar(projections[:, chosen])[0]
