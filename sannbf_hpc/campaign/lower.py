"""The finished runs below an excited state. They are copied into its folder, which then stands alone."""

from pathlib import Path

import numpy as np

from sannbf_hpc.campaign.plan import Plan, PlannedStage, stored_plan
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.preparing_stages import Couple
from sannbf_hpc.solver.stages import Optimize
from sannbf_hpc.solver.values import LowerState, Prepared
from sannbf_hpc.store.files import read_json, read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import coupling_from, prepared_from
from sannbf_hpc.store.results import result_from


def finished_plan(folder: RunFolder) -> Plan:
    plan = stored_plan(folder)
    if not plan["result"].is_finished(folder) or not folder.result_path.exists():
        raise InputError(f"{folder.path}: has no result yet. Run the same campaign again to finish it.")
    return plan


def lower_stage(path: str, identity: str, own: Choices) -> PlannedStage:
    """The stage that holds the state of the run at `path`.

    Raises:
        InputError: That run cannot lie below this one.
    """
    try:
        plan = finished_plan(RunFolder(Path(path)))
    except InputError as error:
        raise InputError(f"`excited.below`: {error}") from None
    stage = plan.of_kind(Optimize)[-1]
    ansatz = stage.choices.ansatz
    faults = {
        f"is a run of other integrals, electrons or spin ({plan.description})": plan.identity != identity,
        f'needs ansatz.representation = "{ansatz.representation}"': ansatz.representation != own.ansatz.representation,
        "has several states. Raise its `excited.states` instead": stage.choices.states > 1,
        "has a module for its network, which a run folder does not hold": ansatz.network.startswith("custom"),
    }
    for fault in (fault for fault, applies in faults.items() if applies):
        raise InputError(f"`excited.below`: {path} {fault}.")
    return stage


def prepared_in(path: str) -> Prepared:
    folder = RunFolder(Path(path))
    return prepared_from(read_record(finished_plan(folder)["integrals"].output(folder)))


def lower_state(path: str, own: Prepared) -> LowerState:
    from sannbf_hpc.store.checkpoints import training_from

    theirs = prepared_in(path).space.hamiltonian
    for name in ("one_body", "two_body"):
        if not np.allclose(getattr(theirs, name), getattr(own.space.hamiltonian, name), atol=1e-8):
            raise InputError(
                f"`excited.below`: {path} has other orbitals, as can happen on another machine. Run it again here."
            )
    folder = RunFolder(Path(path))
    plan = finished_plan(folder)
    result = result_from(read_json(folder.result_path))
    stage = plan.of_kind(Optimize)[-1]
    progress = training_from(read_record(stage.output(folder))).progress
    spin = next((coupling_from(read_record(own.output(folder))).function for own in plan.of_kind(Couple)), None)
    ansatz = progress.choices_of(stage.choices.ansatz)
    facts = path, result.energy, result.energy_error, result.converged
    energies = result.lanczos, result.extrapolated, result.nevpt2
    return LowerState(*facts, ansatz, spin, progress.average, progress.walkers, progress.projector, *energies)
