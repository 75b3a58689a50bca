"""The work of the stages before any sampling, to and from records. docs/formats.md describes the same layouts."""

import numpy as np

from sannbf_hpc.ci.energies import CiEnergies, Root
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import Symmetry
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.solver.values import Casscf, Correction, Coupling, Dmrg, Prepared
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.store.files import Record
from sannbf_hpc.store.json_values import from_json, to_json

_ATOMIC_ARRAYS = ("dipole", "fixed_dipole", "molden_orbitals")
_CASSCF_FACTS = ("rounds", "energy", "gain", "is_converged")


def _present(**arrays: np.ndarray | None) -> dict[str, np.ndarray]:
    return {name: array for name, array in arrays.items() if array is not None}


def sector_table(sector: Sector) -> dict[str, object]:
    return {"sector": [sector.orbitals, sector.n_alpha, sector.n_beta], "labels": sector.labels, "irrep": sector.irrep}


def sector_from(table: dict) -> Sector:
    orbitals, n_alpha, n_beta = table["sector"]
    return Sector(orbitals, n_alpha, n_beta, tuple(table.get("labels", ())), table.get("irrep", 0))


def _space_record(space: ActiveSpace) -> Record:
    hamiltonian = space.hamiltonian
    meta = sector_table(hamiltonian.sector) | {
        "core_energy": hamiltonian.core_energy,
        "fingerprint": hamiltonian.fingerprint,
        "warnings": space.warnings,
        "notes": space.notes,
        "symmetry": to_json(space.symmetry),
        "filed_irreps": space.filed_irreps,
        "spin_is_assumed": space.spin_is_assumed,
    }
    arrays = _present(
        one_body=hamiltonian.one_body,
        two_body=hamiltonian.two_body,
        rotation=space.rotation,
        coefficients=space.coefficients,
        core=space.core,
    )
    if space.atomic is not None:
        meta["molden_basis"] = space.atomic.molden_basis
        arrays |= {name: getattr(space.atomic, name) for name in _ATOMIC_ARRAYS}
    return Record(meta, arrays)


def _space_from(record: Record) -> ActiveSpace:
    meta, arrays = record
    atomic = None
    if "molden_basis" in meta:
        atomic = AtomicData(molden_basis=meta["molden_basis"], **{name: arrays[name] for name in _ATOMIC_ARRAYS})
    return ActiveSpace(
        Hamiltonian(sector_from(meta), meta["core_energy"], arrays["one_body"], arrays["two_body"]),
        rotation=arrays.get("rotation"),
        coefficients=arrays.get("coefficients"),
        warnings=tuple(meta["warnings"]),
        notes=tuple(meta.get("notes", ())),
        symmetry=from_json(Symmetry, meta.get("symmetry")),
        filed_irreps=tuple(own for own in meta.get("filed_irreps", [meta.get("filed_irrep")]) if own is not None),
        spin_is_assumed=meta.get("spin_is_assumed", False),
        atomic=atomic,
        core=arrays.get("core"),
    )


def casscf_record(casscf: Casscf) -> Record:
    meta, arrays = _space_record(casscf.space)
    return Record(meta | {name: getattr(casscf, name) for name in _CASSCF_FACTS}, arrays)


def casscf_from(record: Record) -> Casscf:
    return Casscf(_space_from(record), **{name: record.meta[name] for name in _CASSCF_FACTS})


def corrections_record(corrections: tuple[Correction, ...]) -> Record:
    return Record({"states": [own._asdict() for own in corrections], "rounds": len(corrections)}, {})


def corrections_from(record: Record) -> tuple[Correction, ...]:
    return tuple(Correction(**own | {"warnings": tuple(own["warnings"])}) for own in record.meta["states"])


def prepared_record(prepared: Prepared) -> Record:
    meta, arrays = _space_record(prepared.space)
    meta |= {"start_irrep": prepared.start_irrep, "ci": to_json(prepared.ci), "ci_warnings": prepared.ci_warnings}
    meta["is_cut_short"] = prepared.is_cut_short
    mean_field = prepared.mean_field
    fields = {"mean_field": mean_field, "magnet": mean_field.broken_symmetry, "start": prepared.start}
    for name, field in (fields | {"start_magnet": prepared.start and prepared.start.broken_symmetry}).items():
        if field is not None:
            meta[f"{name}_energy"] = field.energy
            arrays |= {f"{name}_alpha": field.alpha, f"{name}_beta": field.beta}
    return Record(meta, arrays)


def prepared_from(record: Record) -> Prepared:
    meta, arrays = record

    def field(name: str, broken_symmetry: MeanField | None = None) -> MeanField | None:
        if f"{name}_energy" not in meta:
            return None
        return MeanField(meta[f"{name}_energy"], arrays[f"{name}_alpha"], arrays[f"{name}_beta"], broken_symmetry)

    mean_field = field("mean_field", field("magnet"))
    assert mean_field is not None
    ci = from_json(CiEnergies, meta.get("ci"))
    start = field("start", field("start_magnet"))
    return Prepared(
        _space_from(record),
        mean_field,
        start,
        ci,
        meta.get("start_irrep"),
        tuple(meta.get("ci_warnings", ())),
        meta.get("is_cut_short", False),
    )


def roots_record(roots: tuple[Root, ...]) -> Record:
    tables = [{"ci": to_json(root.energies), "start_energy": root.start.energy} for root in roots]
    arrays = {f"{n}.{spin}": getattr(root.start, spin) for n, root in enumerate(roots) for spin in ("alpha", "beta")}
    return Record({"roots": tables}, arrays)


def roots_from(record: Record) -> tuple[Root, ...]:
    roots = []
    for number, table in enumerate(record.meta["roots"]):
        start = MeanField(table["start_energy"], record.arrays[f"{number}.alpha"], record.arrays[f"{number}.beta"])
        roots.append(Root(from_json(CiEnergies, table["ci"]), start))
    return tuple(roots)


def spin_arrays(function: SpinFunction) -> dict[str, np.ndarray]:
    return _present(coefficients=function.coefficients, spinors=function.spinors, nodes=function.nodes)


def spin_from(arrays: dict[str, np.ndarray]) -> SpinFunction:
    return SpinFunction(arrays["coefficients"], arrays["spinors"], arrays.get("nodes"))


def coupling_record(coupling: Coupling) -> Record:
    meta = {"path": coupling.path, "flips": coupling.flips, "loss": coupling.loss, "terms": coupling.function.terms}
    return Record(meta, spin_arrays(coupling.function))


def coupling_from(record: Record) -> Coupling:
    return Coupling(spin_from(record.arrays), record.meta["path"], record.meta.get("flips", 0), record.meta["loss"])


def dmrg_record(dmrg: Dmrg) -> Record:
    index = np.array([[*label, *block.shape] for label, block in dmrg.blocks.items()])
    values = np.concatenate([block.ravel() for block in dmrg.blocks.values()])
    return Record({"energy": dmrg.energy}, {"blocks": index, "values": values})


def dmrg_from(record: Record) -> Dmrg:
    index = record.arrays["blocks"]
    values = np.split(record.arrays["values"], np.cumsum(index[:, 4] * index[:, 5])[:-1])
    blocks = {tuple(row[:4].tolist()): flat.reshape(row[4:]) for row, flat in zip(index, values, strict=True)}
    return Dmrg(record.meta["energy"], blocks)
