"""The system that the settings name, whether from a file or a molecule."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace, Source
from sannbf_hpc.hamiltonian.fcidump import read_fcidump
from sannbf_hpc.hamiltonian.fcidump_header import Header
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import Symmetry, file_symmetry, in_irrep
from sannbf_hpc.hamiltonian.orbitals import (
    Window,
    active_sector,
    active_window,
    aufbau_occupations,
    localizing_rotation,
    rotated,
    window_of,
)
from sannbf_hpc.settings import System


@dataclass(frozen=True)
class GivenIntegrals:
    """A `Source` whose integrals are at hand, and are to be localized or left as they are."""

    space: ActiveSpace
    localize: bool = False

    @property
    def identity(self) -> str:
        fingerprint = self.space.hamiltonian.fingerprint
        return hashlib.sha256(f"localized {fingerprint}".encode()).hexdigest() if self.localize else fingerprint

    @property
    def sector(self) -> Sector:
        return self.space.hamiltonian.sector

    @property
    def is_delocalized(self) -> bool:
        return not self.localize and self.space.hamiltonian.is_delocalized

    def build(self) -> ActiveSpace:
        if not self.localize:
            return self.space
        rotation = localizing_rotation(self.space.hamiltonian)
        return replace(
            self.space, hamiltonian=rotated(self.space.hamiltonian, rotation), rotation=rotation, symmetry=None
        )


def open_source(system: System, check_size: Callable[[Sector], object] = lambda sector: None) -> Source:
    """Read and check the system.

    Args:
        system: The campaign's table of that name.
        check_size: May refuse the size of an FCIDUMP before its integrals take memory.

    Raises:
        InputError: The file, the molecule or the active space cannot be used.
    """
    if system.fcidump is None:
        from sannbf_hpc.hamiltonian.molecule import Molecule

        return Molecule(system)
    return GivenIntegrals(_filed_space(system, Path(system.fcidump), check_size), system.orbitals == "localized")


def _filed_space(system: System, path: Path, check_size: Callable[[Sector], object]) -> ActiveSpace:
    if system.source is not None and not path.exists():
        raise InputError(f"{path}: no such file. Get it from {system.source}, then set `system.fcidump`.")

    def window_in(header: Header) -> Window:
        if header.electrons is None and isinstance(system.active, tuple):
            raise InputError(f"{path}: the header has no NELEC, so a list in `system.active` has no core. Add it.")
        electrons = header.electrons or 0
        occupations = aufbau_occupations(header.orbitals, electrons, abs(header.spin or electrons % 2))
        return window_of(system, occupations, str(path))

    def sector_in(header: Header) -> Sector:
        return active_sector(system, window_in(header), header.electrons, header.spin, str(path))

    file = read_fcidump(path, lambda header: check_size(sector_in(header)))
    header = file.header
    sector = sector_in(header)
    whole = Hamiltonian(Sector(header.orbitals, 0, 0), file.core_energy, file.one_body, file.two_body)
    hamiltonian = active_window(whole, window_in(header), sector)

    symmetry = None
    if header.orbital_irreps is not None and len(header.orbital_irreps) == header.orbitals:
        symmetry = file_symmetry(hamiltonian, header.orbital_irreps, window_in(header).active)
    if system.irrep is not None:
        if symmetry is None:
            raise InputError(
                f"{path}: `system.irrep` needs the orbitals' irreps, but ORBSYM is missing or does not fit the "
                "integrals, counted from 0 or from 1. Write the file with symmetry, or leave `system.irrep` out."
            )
        hamiltonian = in_irrep(hamiltonian, symmetry, system.irrep)

    is_spin_filed = system.spin is None and header.spin == 0
    notes = []
    if is_spin_filed and sector.spin and system.electrons is None:
        notes.append(f"{path.name} has MS2=0 with an odd number of electrons, so the spin is taken as 2S = 1.")
    return ActiveSpace(
        hamiltonian,
        warnings=file.warnings,
        notes=tuple(notes),
        symmetry=symmetry,
        filed_irreps=_filed_irreps(header, symmetry) if system.irrep is None else (),
        spin_is_assumed=is_spin_filed,
    )


def _filed_irreps(header: Header, symmetry: Symmetry | None) -> tuple[int, ...]:
    """Return the irreps that ISYM may mean. ISYM=0 means none.

    PySCF writes ISYM=1 for the totally symmetric irrep even where its labels count from 0.
    """
    if symmetry is None or not header.irrep:
        return ()
    first = int(symmetry.names[0])
    usual = first if header.irrep == 1 else header.irrep
    return (usual, header.irrep + 1) if header.may_count_irrep_from_zero and first == 1 else (usual,)
