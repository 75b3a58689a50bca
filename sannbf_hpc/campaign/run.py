"""Whole commands: run a campaign in one job, do one stage of a submitted one, or measure a stored state again."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

from sannbf_hpc.campaign.lower import lower_state, prepared_in
from sannbf_hpc.campaign.neighbour import neighbour_in, sampled_orbitals
from sannbf_hpc.campaign.plan import Plan, PlannedStage, stored_plan
from sannbf_hpc.campaign.planning import checked_plan, with_network_of
from sannbf_hpc.campaign.publish import adopt, publish
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor, holding
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace, Source
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.mps.dmrg import require_block2
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Checkpoint, Settings
from sannbf_hpc.settings.files import Assignment, assigned, assigned_keys, check_together
from sannbf_hpc.settings.keys import Origin, Role, keys_with, summary_of, with_values
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.memory import Hardware, require_memory, shape_of
from sannbf_hpc.solver.result import Result
from sannbf_hpc.solver.stage import Inputs
from sannbf_hpc.solver.stages import Conclude, Excite, Measure, Optimize
from sannbf_hpc.solver.values import LowerState, Prepared
from sannbf_hpc.store.files import read_newest, read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import prepared_from

if TYPE_CHECKING:
    from torch.nn import Module

    from sannbf_hpc.pyscf.densities import NetworkDensities
    from sannbf_hpc.solver.driver import Driver

_REMEASURABLE = Role.MEASURING | Role.JOB
_CHANGED = "The input has changed since this run was planned. Run it again with another --out."


def run_campaign(
    world: World,
    settings: Settings,
    folder: RunFolder,
    reporter: Reporter,
    source: Source | None = None,
    module: Module | None = None,
    supervisor: Supervisor | None = None,
    before: RunFolder | None = None,
) -> Result:
    """Do every stage that is not finished, in order, and publish the result.

    Args:
        world: The ranks, all of which make this call.
        settings: As the user gave them.
        folder: The run folder, new or begun.
        reporter: Where the progress goes.
        source: The system, where it does not come from the settings or has been read already.
        module: The user's own network.
        supervisor: That of a longer job, whose wall time this run is part of.
        before: The finished run of the geometry before this one, in a scan.

    Raises:
        InputError: The run was refused, and nothing was written.
        Interrupted: It stopped on request, with its work saved.
    """
    began = time.monotonic()
    supervisor = supervisor or Supervisor(world, settings.checkpoint.walltime)
    require_module(settings, module)

    def planned() -> Plan:
        nonlocal source
        if settings.pretrain.bond_dimension is not None:
            require_block2()
        plan, source = checked_plan(settings, folder, (world.size, world.local_size), source)
        return plan

    plan = world.on_rank_zero(planned)
    with supervisor.catching_signals():
        machine = _claimed(world, settings)
        with holding(world, folder.path):
            world.on_rank_zero(lambda: adopt(folder, plan))
            choices = plan.stages[-1].choices
            reporter.note(
                f"{plan.description}; {settings.ansatz.kind} of {choices.ansatz.representation}s with "
                f"{shape_of(choices.ansatz, plan.electrons).parameters:,} parameters; {machine}"
            )
            if choices.switched_off:
                reporter.note(choices.switched_off)
            driver_for(world, folder, plan, reporter, supervisor, source, module, began, before).solve()
            return world.on_rank_zero(lambda: publish(folder, plan))


def _claimed(world: World, settings: Settings) -> str:
    """Claim each rank's device, and return words for what the job runs on."""
    device = world.claim_device(Hardware.of(settings).device)
    return f"{world.size} × {world.threads} cores, on the {'CPU' if device.type == 'cpu' else 'GPU (cuda)'}"


def run_submitted_stage(
    world: World, folder: RunFolder, label: str, ranks: int, walltime: float | None, reporter: Reporter
) -> None:
    """The work of one job of `submit`, whose driver holds the folder's lock."""
    plan = world.on_rank_zero(lambda: stored_plan(folder))
    supervisor = Supervisor(world, min(filter(None, (walltime, plan.settings.checkpoint.walltime)), default=None))
    if world.size != ranks:
        raise InputError(
            f"The stage asked for {ranks} ranks, but was started on {world.size}. Check the site's "
            "`launcher` and `options`."
        )
    stage = next((stage for stage in plan.stages if stage.label == label), None)
    if stage is None:
        raise InputError(f"{folder.path}: its settings have changed, and it no longer has the stage {label}.")
    with supervisor.catching_signals():
        driver = driver_for(world, folder, plan, reporter, supervisor)
        if stage.choices.optimizer.seconds < math.inf:  # their time counts against the budget
            for earlier in plan.stages[: plan.stages.index(stage)]:
                driver.listener.is_finished(earlier.name)
        if stage.work.samples:
            reporter.note(_claimed(world, stage.settings))
        elif driver.hardware.device == "cuda":  # its job has asked for no GPU
            driver.hardware = driver.hardware._replace(device="auto")
        driver.solve([stage.work])


def estimate_again(
    world: World, folder: RunFolder, assignments: Sequence[Assignment], reporter: Reporter, module: Module | None = None
) -> Result:
    """Measure a folder's latest state, finished or not, and publish the result.

    Raises:
        InputError: There is no state, or one of the `assignments` would make another.
    """
    plan = world.on_rank_zero(lambda: _measuring_plan(world, folder, assignments))
    require_module(plan.settings, module)
    supervisor = Supervisor(world, plan["result"].settings.checkpoint.walltime)
    with holding(world, folder.path), supervisor.catching_signals():
        measuring = [stage.work for stage in plan.of_kind(Measure, Conclude)]
        driver_for(world, folder, plan, reporter, supervisor, module=module).solve(measuring)
        return world.on_rank_zero(lambda: publish(folder, plan))


def driver_for(
    world: World,
    folder: RunFolder,
    plan: Plan,
    reporter: Reporter,
    supervisor: Supervisor,
    source: Source | None = None,
    module: Module | None = None,
    began: float | None = None,
    before: RunFolder | None = None,
) -> Driver:
    """The driver of a plan, with the folder listening."""
    began = began or time.monotonic()
    # Imported late: a refusal of bad input should not wait for torch.
    from sannbf_hpc.campaign.keeper import Keeper
    from sannbf_hpc.solver.driver import Driver

    below = plan.settings.excited.below

    @cache
    def molecule() -> Molecule:
        found = Molecule(plan.settings.system)
        if found.identity != plan.identity:
            raise InputError(_CHANGED)
        return found

    @cache
    def network() -> NetworkDensities:
        from sannbf_hpc.pyscf.densities import NetworkDensities

        return NetworkDensities(world, plan.settings)

    def space() -> ActiveSpace | Prepared:
        nonlocal source
        if below:
            return prepared_in(below[0])
        given = source or open_source(plan.settings.system)
        source = None  # its integrals are not needed again
        if given.identity != plan.identity or given.sector != plan.electrons:
            raise InputError(_CHANGED)
        return given.build()

    def lower_states() -> tuple[LowerState, ...]:
        own = prepared_from(read_record(plan["integrals"].output(folder)))
        return tuple(lower_state(path, own) for path in below)

    keeper = Keeper(world, folder, plan, reporter, supervisor, began)
    stages = [stage.work for stage in plan.stages]
    inputs = Inputs(space, lower_states, module, molecule, lambda hamiltonian, watch: network()(hamiltonian, watch))
    if before is not None:
        inputs = replace(
            inputs,
            neighbours_orbitals=partial(sampled_orbitals, before),
            neighbour=partial(neighbour_in, before, folder),
        )
    return Driver(world, stages, inputs, Hardware.of(plan.stages[-1].settings), keeper)


def require_module(settings: Settings, module: Module | None) -> None:
    if settings.ansatz.network.startswith("custom") and module is None:
        raise InputError(
            "`ansatz.network` is a torch module, and a run folder holds only its values. Use the Python interface, "
            "and give the module as `network`."
        )


def latest_state(folder: RunFolder, plan: Plan) -> tuple[PlannedStage, int]:
    """The last optimization stage that has a checkpoint, and its step. Of several states, all must have begun."""
    for stage in reversed(plan.of_kind(Excite)[-1:] or plan.of_kind(Optimize)):
        if (record := read_newest(stage.output(folder))) is not None:
            return stage, record.meta["step"]
    raise InputError(
        f"{folder.path}: holds no optimized state yet, or not all of several. Give the `run` or `submit` command again."
    )


def _measuring_plan(world: World, folder: RunFolder, assignments: Sequence[Assignment]) -> Plan:
    """The state's stored choices, but for the slices that an assignment names."""
    plan = stored_plan(folder)
    folder.check_holds(plan.identity)
    state, step = latest_state(folder, plan)
    # The stored device and wall time belong to the job that made the state.
    settings = assigned(replace(state.settings, device="auto", checkpoint=Checkpoint()), assignments)
    keys = assigned_keys(assignments)
    for key in keys:
        if not key.startswith(tuple(keys_with(Settings, _REMEASURABLE))):
            raise InputError(
                f"--set {key}: that would make another state; use `sannbf run`. `estimate` takes "
                f"{summary_of(Settings, _REMEASURABLE)}."
            )
    check_together(settings, Origin("--set"))
    asked = with_network_of(state.choices, resolved(with_values(settings, {"optimizer.minutes": None}), plan.electrons))
    if "sampler.walkers" not in keys:  # whose default depends on orbitals that are not at hand here
        asked = replace(asked, sampler=replace(asked.sampler, walkers=state.choices.sampler.walkers))
    slices = {key.partition(".")[0] for key in keys} & {"seed", "ansatz", "estimate", "sampler", "local_energy"}
    slices |= {"estimate_seconds", "lanczos", "lanczos_seconds"}
    choices = replace(state.choices, **{name: getattr(asked, name) for name in slices})
    require_memory([choices], plan.electrons, Hardware.of(settings), world.size, world.local_size)
    return plan.measuring(state, settings, choices, [step, settings.device, settings.ansatz.backend])
