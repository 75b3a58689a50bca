"""Any stage's work to and from a record."""

from collections.abc import Callable
from typing import Any

from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.stages import MEASUREMENTS, TRAININGS
from sannbf_hpc.store import checkpoints, records
from sannbf_hpc.store.files import Record

#: By kind of stage: from its value to a record, and back.
_CODECS: dict[str, tuple[Callable[[Any], Record], Callable[[Record], Any]]] = {
    "integrals": (records.prepared_record, records.prepared_from),
    "spin": (records.coupling_record, records.coupling_from),
    "roots": (records.roots_record, records.roots_from),
    "dmrg": (records.dmrg_record, records.dmrg_from),
    "lower": (checkpoints.lower_record, checkpoints.lower_from),
    **dict.fromkeys(TRAININGS, (checkpoints.training_record, checkpoints.training_from)),
    **dict.fromkeys(MEASUREMENTS, (checkpoints.piece_record, checkpoints.piece_from)),
}


def stage_record(kind: str, saved: Saved[Any]) -> Record:
    return stamped(_CODECS[kind][0](saved.value), saved)


def stamped(record: Record, saved: Saved[Any]) -> Record:
    return Record(
        record.meta | {"finished": saved.finished, "seconds": saved.seconds, "ranks": saved.ranks}, record.arrays
    )


def saved_from(kind: str, record: Record) -> Saved[Any]:
    meta = record.meta
    return Saved(_CODECS[kind][1](record), meta["finished"], meta["seconds"], meta["ranks"])
