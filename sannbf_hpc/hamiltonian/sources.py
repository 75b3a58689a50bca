"""The system that the settings name, whether from a file or a molecule."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.fcidump import read_fcidump
from sannbf_hpc.hamiltonian.fcidump_header import Header
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.orbitals import active_sector, active_window, localizing_rotation, rotated
from sannbf_hpc.settings import System


@dataclass(frozen=True)
class ActiveSpace:
    """The electrons' Hamiltonian in the orbitals that are sampled.

    `rotation` has those orbitals as columns over the user's, where the two differ. `coefficients` has
    them over a molecule's atomic orbitals.
    """

    hamiltonian: Hamiltonian
    rotation: np.ndarray | None = None
    coefficients: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Source:
    """A checked system. `identity` is the same whenever the physics is; `build` does the costly part.

    `delocalized` orbitals spread over the molecule, as canonical ones do.
    """

    sector: Sector
    identity: str
    delocalized: bool
    build: Callable[[], ActiveSpace]


def open_source(system: System, check_sector: Callable[[Sector], object] = lambda sector: None) -> Source:
    """`check_sector` may refuse a size before it takes memory."""
    if system.fcidump is None:
        from sannbf_hpc.hamiltonian.molecule import Molecule

        molecule = Molecule(system)
        check_sector(molecule.sector)

        def build() -> ActiveSpace:
            hamiltonian, coefficients, warnings = molecule.integrals()
            return ActiveSpace(hamiltonian, None, coefficients, warnings)

        return Source(molecule.sector, molecule.identity, molecule.orbitals == "canonical", build)

    path = Path(system.fcidump)
    if system.source is not None and not path.exists():
        raise InputError(f"{path}: no such file. Get it from {system.source}, then set `system.fcidump`.")

    def sector_in(header: Header) -> Sector:
        return active_sector(system, header.orbitals, header.electrons, header.spin, str(path))

    file = read_fcidump(path, lambda header: check_sector(sector_in(header)))
    whole = Hamiltonian(Sector(file.header.orbitals, 0, 0), file.core_energy, file.one_body, file.two_body)
    hamiltonian = active_window(whole, system.frozen, sector_in(file.header))
    return source_of(hamiltonian, system.orbitals == "localized", file.warnings)


def source_of(hamiltonian: Hamiltonian, localize: bool, warnings: tuple[str, ...] = ()) -> Source:
    if not localize:
        # Local orbitals exchange little with the others, next to their own repulsion.
        delocalized = bool(hamiltonian.exchange.sum() > 1.5 * hamiltonian.exchange.trace())
        return Source(
            hamiltonian.sector,
            hamiltonian.fingerprint,
            delocalized,
            lambda: ActiveSpace(hamiltonian, warnings=warnings),
        )

    def build() -> ActiveSpace:
        rotation = localizing_rotation(hamiltonian)
        return ActiveSpace(rotated(hamiltonian, rotation), rotation, warnings=warnings)

    return Source(
        hamiltonian.sector, hashlib.sha256(f"localized {hamiltonian.fingerprint}".encode()).hexdigest(), False, build
    )
