"""An active space as files for other programs."""

import hashlib
import io
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.atomic import molden_parts, molden_sections
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import Settings
from sannbf_hpc.store.files import FORMAT, read_json, read_record, write_bytes, write_json
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.ownership import refuse_foreign
from sannbf_hpc.store.records import prepared_from

_MOLPRO_NUMBERS = {"D2h": (1, 4, 6, 7, 8, 5, 3, 2), "C2v": (1, 4, 2, 3), "C2h": (1, 4, 2, 3), "D2": (1, 4, 3, 2)}


def export_campaign(settings: Settings, out: Path) -> list[str]:
    """Write the space that a run would start from. Return what to tell the user."""
    source = open_source(settings.system)
    with threadpool_limits(1):  # as a run does
        told = _export(source.build(), source if isinstance(source, Molecule) else None, out)
    advice = "These are the orbitals before the CASSCF. Export the run's folder for those after it."
    return told + [advice] * bool(settings.system.casscf)


def export_run(folder: RunFolder, out: Path) -> list[str]:
    """Write the space that a run has, in the orbitals of its observables. Return what to tell the user."""
    plan = stored_plan(folder)
    if not plan["integrals"].is_finished(folder):
        raise InputError(f"{folder.path}: has no integrals yet. Give the `run` or `submit` command again.")
    space = prepared_from(read_record(plan["integrals"].output(folder))).space
    if space.rotation is not None:
        coefficients = None if space.coefficients is None else space.coefficients @ space.rotation.T
        space = ActiveSpace(rotated(space.hamiltonian, space.rotation.T), None, coefficients, core=space.core)
    molecule = Molecule(plan.settings.system) if plan.settings.system.is_molecule else None
    if molecule is not None:
        folder.check_holds(molecule.identity)
    return _export(space, molecule, out)


def _export(space: ActiveSpace, molecule: Molecule | None, out: Path) -> list[str]:
    sector = space.hamiltonian.sector
    files = {"active.fcidump": _fcidump(space)}
    told = [f"{out / 'active.fcidump'}: {sector.particles} electrons in {sector.orbitals} orbitals, 2S = {sector.spin}"]
    if molecule is not None:
        files["orbitals.molden"] = _molden(space, molecule)
        first = molecule.orbitals_of(space).core.shape[1]
        told.append(f"{out / 'orbitals.molden'}: the active ones are {first} to {first + sector.orbitals - 1}, from 0")
    _write(out, {name: text.encode() for name, text in files.items()})
    return told + [f"Warning: {warning}" for warning in space.warnings]


def _fcidump(space: ActiveSpace) -> str:
    from pyscf.tools import fcidump

    hamiltonian = space.hamiltonian
    sector = hamiltonian.sector
    numbers = _orbital_symmetries(space)
    text = io.StringIO()
    text.write(f" &FCI NORB={sector.orbitals},NELEC={sector.particles},MS2={sector.spin},\n")
    text.write(f"  ORBSYM={','.join(str(numbers[own]) for own in _labels(space))},\n")
    text.write(f"  ISYM={numbers[sector.irrep]},\n &END\n")
    packed = hamiltonian.two_body[np.tril_indices(len(hamiltonian.two_body))]
    fcidump.write_eri(text, packed, sector.orbitals, tol=1e-13)
    fcidump.write_hcore(text, hamiltonian.one_body, sector.orbitals, tol=1e-13)
    return text.getvalue() + f" {hamiltonian.core_energy:.16g}  0  0  0  0\n"


def _labels(space: ActiveSpace) -> tuple[int, ...]:
    return space.symmetry.labels if space.symmetry else (0,) * space.hamiltonian.sector.orbitals


def _orbital_symmetries(space: ActiveSpace) -> tuple[int, ...]:
    """Return Molpro's number for each irrep."""
    from pyscf.symm.param import IRREP_ID_TABLE

    names = set(space.symmetry.names) if space.symmetry else set()
    return next(
        (own for group, own in _MOLPRO_NUMBERS.items() if set(IRREP_ID_TABLE[group]) == names), tuple(range(1, 9))
    )


def _molden(space: ActiveSpace, molecule: Molecule) -> str:
    """The active orbitals have the occupations of their lowest mean field. The others are canonical in its field."""
    orbitals = molecule.orbitals_of(space)
    density = lowest_mean_field(space.hamiltonian).densities.sum(axis=0)
    canonical = orbitals.canonical(density)
    occupations = np.concatenate([[2.0] * orbitals.core.shape[1], density.diagonal(), [0.0] * canonical.empty])
    sections = molden_sections(*molden_parts(molecule.mole, canonical.coefficients), occupations, canonical.levels)
    return f"[Molden Format]\nsannbf-hpc, format {FORMAT}\n{sections}"


def _write(out: Path, files: dict[str, bytes]) -> None:
    """export.json has the digests of what was written, by which a file of the user's is told from ours."""
    index = out / "export.json"
    refuse_foreign([index])
    known = read_json(index).get("sha256", {}) if index.exists() else {}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    for path in (out / name for name in files if (out / name).exists()):
        ours = known.get(path.name), digests[path.name]
        if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() not in ours:
            raise InputError(
                f"{path}: would be replaced, but is no unchanged export. Choose another folder with --out."
            )
    for name, content in files.items():
        write_bytes(out / name, content)
    write_json(index, {"sha256": known | digests})
