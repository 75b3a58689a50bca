"""The stage that copies the states below an excited one into its folder, which then stands alone."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.campaign.job import Job, Pace
from sannbf_hpc.campaign.plan import Stage, finished_state
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import from_table
from sannbf_hpc.settings.keys import Origin
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.store.files import Record, read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import spin_from

_FACTS = ("energy", "energy_error", "converged")


class StoredState(NamedTuple):
    """`record` has the arrays `average` and `walkers`, and the state's result among its facts."""

    settings: Settings
    spin: SpinFunction | None
    record: Record


def lower_stage(job: Job, stage: Stage) -> None:
    pace, own = Pace(0), job.integrals[0].hamiltonian

    def work() -> Record:
        states, arrays = list[dict[str, Any]](), dict[str, np.ndarray]()
        for number, path in enumerate(stage.settings.excited.below):
            folder = RunFolder(Path(path))
            plan, last, result = finished_state(folder)
            theirs = read_record(plan["integrals"].output(folder)).arrays
            if not all(np.allclose(theirs[name], getattr(own, name), atol=1e-8) for name in ("one_body", "two_body")):
                raise InputError(
                    f"`excited.below`: {path} has other orbitals, as can happen on another machine. Run it again here."
                )
            meta, trained = read_record(last.output(folder))
            kept = {name: trained[name] for name in ("average", "walkers")}
            for spin in plan.of_kind("spin"):
                kept |= read_record(spin.output(folder)).arrays
            arrays |= {f"{number}.{name}": array for name, array in kept.items()}
            facts = {name: result[name] for name in _FACTS} | {name: meta[name] for name in ("exponent", "thinning")}
            states.append(facts | {"folder": path, "settings": last.settings.as_table()})
        return Record({"states": states}, arrays)

    job.save(stage, job.world.on_root(work), True, seconds=pace.seconds)


def stored_states(record: Record, own: Settings) -> tuple[StoredState, ...]:
    """Each is evaluated in the precision of the run that it lies below."""
    states = []
    for number, meta in enumerate(record.meta["states"]):
        prefix, settings = f"{number}.", from_table(meta["settings"], Origin(meta["folder"]))
        arrays = {name.removeprefix(prefix): array for name, array in record.arrays.items() if name.startswith(prefix)}
        settings = replace(settings, ansatz=replace(settings.ansatz, precision=own.ansatz.precision))
        part = Record(meta, arrays)
        states.append(StoredState(settings, spin_from(part) if "spinors" in arrays else None, part))
    return tuple(states)
