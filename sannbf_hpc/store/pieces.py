"""The pieces of an unfinished stage, to and from records. Each is numbers, text and arrays, in these types."""

import dataclasses
from typing import Any

import numpy as np

from sannbf_hpc.ansatz.linear_backflow import LinearBackflow
from sannbf_hpc.ci.energies import CiEnergies
from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.irreps import Symmetry
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.pieces import Made
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.values import Prepared
from sannbf_hpc.starts.rivals import Rivals
from sannbf_hpc.starts.values import Start
from sannbf_hpc.store.files import Record
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        ActiveSpace, AtomicData, CiEnergies, Hamiltonian, LinearBackflow, Made, MeanField, Permutations, Prepared,
        Projector, Rivals, Sector, Start, Survey, Symmetry,
    )
}  # fmt: skip


def piece_as_record(saved: Saved[Made]) -> Record:
    arrays: dict[str, np.ndarray] = {}

    def flat(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = str(len(arrays))
            arrays[name] = value
            # Products round differently in the other order, and a resumed run has to equal an unbroken one.
            return {"array": name, "is_fortran": bool(np.isfortran(value))}
        if (kind := type(value).__name__) in _TYPES:
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            return {"type": kind, "fields": {name: flat(getattr(value, name)) for name in names}}
        if isinstance(value, tuple):
            return [flat(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    return Record({"piece": flat(saved.value), "seconds": saved.seconds}, arrays)


def piece_in(record: Record) -> Saved[Made]:
    def whole(data: Any) -> Any:
        if isinstance(data, list):
            return tuple(map(whole, data))
        if not isinstance(data, dict):
            return data
        if "array" in data:
            return np.asarray(record.arrays[data["array"]], order="F" if data["is_fortran"] else "C")
        return _TYPES[data["type"]](**{name: whole(item) for name, item in data["fields"].items()})

    return Saved(whole(record.meta["piece"]), True, record.meta["seconds"], 1)
