"""The starts, their fits to coupled cluster and their race, to and from records."""

import numpy as np

from sannbf_hpc.ansatz.linear_backflow import LinearBackflow
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.solver.values import Race
from sannbf_hpc.starts.values import Standing, Start, Starts
from sannbf_hpc.store.checkpoints import projector_arrays, projector_from, training_from, training_record
from sannbf_hpc.store.files import Record, prefixed, under
from sannbf_hpc.store.json_values import from_json, to_json


def starts_record(starts: Starts) -> Record:
    tables = []
    arrays: dict[str, np.ndarray] = {}
    for number, start in enumerate(starts.ranked):
        field = start.determinant
        tables.append({"energy": start.energy, "method": start.method, "mean_field_energy": field.energy})
        own = {"alpha": field.alpha, "beta": field.beta} | ({} if start.sets is None else {"sets": start.sets})
        arrays |= prefixed(f"{number}.", own | projector_arrays(start.projector))
    return Record({"starts": tables, "entrants": starts.entrants, "is_cut_short": starts.is_cut_short}, arrays)


def starts_from(record: Record) -> Starts:
    ranked = []
    for number, table in enumerate(record.meta["starts"]):
        own = under(f"{number}.", record.arrays)
        field = MeanField(table["mean_field_energy"], own["alpha"], own["beta"])
        ranked.append(Start(field, table["energy"], table["method"], own.get("sets"), projector_from(own)))
    return Starts(tuple(ranked), record.meta["entrants"], record.meta.get("is_cut_short", False))


def fits_record(fits: tuple[LinearBackflow | None, ...]) -> Record:
    arrays: dict[str, np.ndarray] = {}
    for number, fit in enumerate(fits):
        arrays |= prefixed(f"{number}.", vars(fit)) if fit else {}
    return Record({"starts": len(fits)}, arrays)


def fits_from(record: Record) -> tuple[LinearBackflow | None, ...]:
    each = (under(f"{number}.", record.arrays) for number in range(record.meta["starts"]))
    return tuple(LinearBackflow(**arrays) if arrays else None for arrays in each)


def race_record(race: Race) -> Record:
    """Its `step` only ever grows, and so tells whether a job has got on."""
    trainings = {}
    arrays: dict[str, np.ndarray] = {}
    for number, training in race.trainings.items():
        trainings[number], own = training_record(training)
        arrays |= prefixed(f"{number}.", own)
    steps = {number: own.steps for number, own in race.standings.items()}
    steps |= {number: own.progress.step for number, own in race.trainings.items()}
    meta = {
        "trainings": trainings,
        "standings": {number: to_json(own) for number, own in race.standings.items()},
        "doubts": {number: to_json(own) for number, own in race.doubts.items()},
    }
    return Record(meta | {"round": race.round, "step": sum(steps.values())}, arrays)


def race_from(record: Record) -> Race:
    meta = record.meta
    stored = {int(number): Record(own, under(f"{number}.", record.arrays)) for number, own in meta["trainings"].items()}
    return Race(
        trainings={number: training_from(stored[number]) for number in sorted(stored)},
        standings={int(number): from_json(Standing, own) for number, own in meta["standings"].items()},
        doubts={int(number): float(own) for number, own in meta["doubts"].items()},
        round=meta["round"],
    )
