"""PySCF's molecule, from a campaign's geometry and the names of its basis and core potentials."""

from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.basis import element_bases, plain_name, safe_parsers
from sannbf_hpc.hamiltonian.geometry import Atoms, read_geometry
from sannbf_hpc.settings import System


class NamedMolecule:
    def __init__(self, system: System) -> None:
        self._system = system
        atoms = read_geometry(str(system.atoms))
        self._bases = element_bases([symbol for symbol, _ in atoms], system.basis, system.ecp)
        self.mole = self._built(atoms)

    @property
    def basis(self) -> str | list[tuple[str, str]]:
        """In one spelling."""
        if isinstance(self._system.basis, str):
            return plain_name(self._system.basis)
        return sorted((symbol, plain_name(entry.basis)) for symbol, entry in self._bases.items())

    @property
    def potentials(self) -> dict[str, str]:
        return {symbol: plain_name(entry.potential) for symbol, entry in self._bases.items() if entry.potential}

    @property
    def notes(self) -> list[str]:
        return [
            f"{symbol} has the core potential {entry.potential} in place of {entry.core_electrons} electrons."
            for symbol, entry in self._bases.items()
            if entry.potential
        ]

    def _built(self, atoms: Atoms) -> Any:
        from pyscf import gto

        system = self._system
        electrons = sum(gto.charge(symbol) - self._bases[symbol].core_electrons for symbol, _ in atoms) - system.charge
        if electrons < 0:
            raise InputError(f"`system.charge` = {system.charge} leaves {electrons} electrons.")
        if self.potentials and system.relativity == "x2c":
            raise InputError(
                f'`system.relativity` = "x2c" needs all electrons, but {", ".join(self.potentials)} would have a '
                "core potential. Choose an all-electron basis, such as cc-pvdz-dk or ano-rcc."
            )
        try:
            with safe_parsers():
                return gto.M(
                    atom=atoms,
                    basis={symbol: entry.basis for symbol, entry in self._bases.items()},
                    ecp=self.potentials,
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
