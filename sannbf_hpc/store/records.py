"""What each stage stores, to and from records. docs/formats.md describes the same layouts."""

from typing import Any

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.sources import ActiveSpace
from sannbf_hpc.mps.dmrg import Blocks
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.store.files import Record


def _present(**arrays: np.ndarray | None) -> dict[str, np.ndarray]:
    return {name: array for name, array in arrays.items() if array is not None}


def integrals_record(space: ActiveSpace, mean_field: MeanField) -> Record:
    hamiltonian, sector, magnet = space.hamiltonian, space.hamiltonian.sector, mean_field.magnet
    meta = {
        "sector": [sector.orbitals, sector.n_alpha, sector.n_beta],
        "core_energy": hamiltonian.core_energy,
        "fingerprint": hamiltonian.fingerprint,
        "mean_field_energy": mean_field.energy,
        "warnings": list(space.warnings),
    } | ({"magnet_energy": magnet.energy} if magnet else {})
    arrays = _present(
        one_body=hamiltonian.one_body,
        two_body=hamiltonian.two_body,
        rotation=space.rotation,
        coefficients=space.coefficients,
        mean_field_alpha=mean_field.alpha,
        mean_field_beta=mean_field.beta,
        magnet_alpha=magnet.alpha if magnet else None,
        magnet_beta=magnet.beta if magnet else None,
    )
    return Record(meta, arrays)


def integrals_from(record: Record) -> tuple[ActiveSpace, MeanField]:
    meta, arrays = record
    hamiltonian = Hamiltonian(Sector(*meta["sector"]), meta["core_energy"], arrays["one_body"], arrays["two_body"])
    space = ActiveSpace(hamiltonian, arrays.get("rotation"), arrays.get("coefficients"), tuple(meta["warnings"]))

    def field(name: str, magnet: MeanField | None = None) -> MeanField:
        return MeanField(meta[f"{name}_energy"], arrays[f"{name}_alpha"], arrays[f"{name}_beta"], magnet)

    return space, field("mean_field", field("magnet") if "magnet_energy" in meta else None)


def spin_record(function: SpinFunction, **meta: Any) -> Record:
    arrays = _present(coefficients=function.coefficients, spinors=function.spinors, nodes=function.nodes)
    return Record(meta | {"terms": function.terms}, arrays)


def spin_from(record: Record) -> SpinFunction:
    return SpinFunction(record.arrays["coefficients"], record.arrays["spinors"], record.arrays.get("nodes"))


def mps_record(blocks: Blocks, **meta: Any) -> Record:
    index = np.array([[*label, *block.shape] for label, block in blocks.items()])
    return Record(meta, {"blocks": index, "values": np.concatenate([block.ravel() for block in blocks.values()])})


def mps_from(record: Record) -> Blocks:
    index = record.arrays["blocks"]
    values = np.split(record.arrays["values"], np.cumsum(index[:, 4] * index[:, 5])[:-1])
    return {tuple(row[:4].tolist()): flat.reshape(row[4:]) for row, flat in zip(index, values, strict=True)}
