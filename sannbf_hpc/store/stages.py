"""Any stage's work to and from a record."""

from collections.abc import Callable
from typing import Any

from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.stage import Stage
from sannbf_hpc.store import checkpoints, races, records
from sannbf_hpc.store.files import Record

#: By file: from a stage's value to a record, and back.
_CODECS: dict[str, tuple[Callable[[Any], Record], Callable[[Record], Any]]] = {
    "hamiltonian.h5": (records.prepared_record, records.prepared_from),
    "casscf.h5": (records.casscf_record, records.casscf_from),
    "nevpt2.h5": (records.corrections_record, records.corrections_from),
    "spin.h5": (records.coupling_record, records.coupling_from),
    "roots.h5": (records.roots_record, records.roots_from),
    "mps.h5": (records.dmrg_record, records.dmrg_from),
    "starts.h5": (races.starts_record, races.starts_from),
    "fits.h5": (races.fits_record, races.fits_from),
    "race.h5": (races.race_record, races.race_from),
    "lower.h5": (checkpoints.lower_record, checkpoints.lower_from),
    "checkpoint.h5": (checkpoints.training_record, checkpoints.training_from),
    "sums.h5": (checkpoints.piece_record, checkpoints.piece_from),
    "lanczos.h5": (checkpoints.pieces_record, checkpoints.pieces_from),
    "exact.h5": (checkpoints.exact_record, checkpoints.exact_from),
}


def stage_record(stage: Stage, saved: Saved[Any]) -> Record:
    return stamped(_CODECS[stage.file][0](saved.value), saved)


def stamped(record: Record, saved: Saved[Any]) -> Record:
    return Record(
        record.meta | {"finished": saved.finished, "seconds": saved.seconds, "ranks": saved.ranks}, record.arrays
    )


def saved_from(stage: Stage, record: Record) -> Saved[Any]:
    meta = record.meta
    return Saved(_CODECS[stage.file][1](record), meta["finished"], meta["seconds"], meta["ranks"])
