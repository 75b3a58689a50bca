"""Whole commands: plan a campaign, run its stages in one job, or measure a stored state again."""

from __future__ import annotations

import contextlib
import importlib
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sannbf_hpc.campaign.control import Control, Reporter
from sannbf_hpc.campaign.defaults import resolved_stages, shape_of
from sannbf_hpc.campaign.job import Job
from sannbf_hpc.campaign.memory import plan_memory
from sannbf_hpc.campaign.plan import Plan, Stage, make_plan, stored_plan
from sannbf_hpc.campaign.publish import publish
from sannbf_hpc.errors import InputError, Interrupted, SannbfError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import Source, open_source
from sannbf_hpc.mps.dmrg import require_block2
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import Assignment, assigned, check_together, parse_assignment
from sannbf_hpc.settings.keys import Origin
from sannbf_hpc.store.files import read_newest, write_json
from sannbf_hpc.store.folder import RunFolder, locked

if TYPE_CHECKING:
    from torch.nn import Module

# Imported when needed: the first stages, and a refusal of bad input, should not wait for torch.
_MODULES = {
    **dict.fromkeys(("integrals", "spin", "dmrg"), "prepare"),
    **dict.fromkeys(("estimate", "result"), "measure"),
    "lower": "lower",
}
_REMEASURABLE = (
    "seed",
    "device",
    "memory",
    "reference",
    "estimate",
    "sampler",
    "local_energy",
    "checkpoint",
    "ansatz.backend",
    "ansatz.precision",
)


def check_memory(stages: list[Settings], electrons: Sector, ranks: int, ranks_on_host: int) -> None:
    for stage in stages:
        plan_memory(stage, electrons, ranks, ranks_on_host).require_fit()


def checked_plan(
    settings: Settings, folder: RunFolder, ranks: tuple[int, int] | None, source: Source | None = None
) -> tuple[Plan, Source]:
    """Refuse all that can be refused before any work. `ranks` are those in all and on this host, if it is the one."""

    def check_sector(sector: Sector, delocalized: bool = False) -> None:
        stages = resolved_stages(settings, sector, delocalized)
        if ranks is not None:
            check_memory(stages, sector, *ranks)

    source = source or open_source(settings.system, check_sector)
    check_sector(source.sector, source.delocalized)
    folder.check_holds(source.identity)
    if folder.path.resolve() in (Path(path).resolve() for path in settings.excited.below):
        raise InputError(f"`excited.below` names {folder.path}, the folder of this run. Choose another with --out.")
    # The same settings resume the stored plan, even if a later release would read "auto" otherwise.
    if folder.manifest_path.is_file() and not settings.excited.below:
        stored = stored_plan(folder)
        if stored.settings == settings:
            return stored, source
    return make_plan(settings, source), source


def run_campaign(
    world: World,
    settings: Settings,
    folder: RunFolder,
    reporter: Reporter,
    source: Source | None = None,
    module: Module | None = None,
) -> dict[str, Any]:
    """Every stage that is not finished, in order. Returns the result."""
    control = Control(world, settings.checkpoint.walltime)
    require_module(settings, module)

    def planned() -> Plan:
        nonlocal source
        if settings.pretrain.bond_dimension is not None:
            require_block2()
        plan, source = checked_plan(settings, folder, (world.size, world.local_size), source)
        return plan

    plan = world.on_root(planned)
    if settings.device == "cuda":
        world.claim_device(settings.device)
    job, source = Job(world, folder, plan, reporter, control, source, module), None
    with holding(job, folder):
        world.on_root(lambda: adopt(folder, plan))
        last = plan.of_kind("optimize")[-1].settings
        reporter.note(
            f"{plan.description}; {last.ansatz.kind} of {last.ansatz.representation}s with "
            f"{shape_of(last, plan.electrons).parameters:,} parameters; {world.size} × {world.threads} cores"
        )
        return _run_all(job, plan.stages)


def require_module(settings: Settings, module: Module | None) -> None:
    if settings.ansatz.network.startswith("custom") and module is None:
        raise InputError(
            "`ansatz.network` is a torch module, and a run folder holds only its values. Use the Python interface, "
            "and give the module as `network`."
        )


def adopt(folder: RunFolder, plan: Plan) -> None:
    """Make this the folder's plan. The caller holds the lock."""
    folder.check_holds(plan.identity)
    write_json(folder.manifest_path, plan.as_manifest())


def estimate_again(
    world: World, folder: RunFolder, assignments: Sequence[Assignment], reporter: Reporter, module: Module | None = None
) -> dict[str, Any]:
    plan = world.on_root(lambda: _measuring_plan(world, folder, assignments))
    for name, _ in map(parse_assignment, assignments):
        if not name.startswith(_REMEASURABLE):
            raise InputError(
                f"--set {name}: that would make another state; use `sannbf run`. `estimate` takes "
                f"{', '.join(_REMEASURABLE)}."
            )
    require_module(plan.settings, module)
    job = Job(world, folder, plan, reporter, Control(world, plan["result"].settings.checkpoint.walltime), None, module)
    with holding(job, folder):
        return _run_all(job, plan.of_kind("estimate", "result"))


def run_submitted_stage(
    world: World, folder: RunFolder, label: str, ranks: int, walltime: float | None, reporter: Reporter
) -> None:
    """The work of one job of `submit`, whose driver holds the folder's lock."""
    plan = world.on_root(lambda: stored_plan(folder))
    control = Control(world, min(filter(None, (walltime, plan.settings.checkpoint.walltime)), default=None))
    if world.size != ranks:
        raise InputError(
            f"The stage asked for {ranks} ranks, but was started on {world.size}. Check the site's "
            "`launcher` and `options`."
        )
    stage = next((stage for stage in plan.stages if stage.label == label), None)
    if stage is None:
        raise InputError(f"{folder.path}: its settings have changed, and it no longer has the stage {label}.")
    with control.catching_signals():
        run_stage(Job(world, folder, plan, reporter, control), stage)


def latest_state(folder: RunFolder, plan: Plan) -> tuple[Stage, int]:
    """The last optimization stage that has a checkpoint, and its step."""
    for stage in reversed(plan.of_kind("optimize")):
        if (record := read_newest(stage.output(folder))) is not None:
            return stage, record.meta["step"]
    raise InputError(f"{folder.path}: holds no optimized state yet. Give the `run` or `submit` command again.")


def run_stage(job: Job, stage: Stage) -> None:
    """Do a stage unless it is finished. A failure is left in its status.json."""
    if job.world.on_root(lambda: stage.is_finished(job.folder, job.warn)):
        return
    module = importlib.import_module(f"sannbf_hpc.campaign.{_MODULES.get(stage.kind, 'train')}")
    with holding(job, RunFolder(job.folder.stage_path(stage.label))):
        job.write_status(stage)
        try:
            getattr(module, f"{stage.kind if stage.kind in _MODULES else 'train'}_stage")(job, stage)
        except Interrupted:
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, SannbfError) else traceback.format_exception_only(error)[-1].strip()
            job.write_status(stage, cause=cause)
            log = job.folder.stage_path(stage.label) / "stage.log"
            with contextlib.suppress(OSError):
                if job.world.is_root and not log.exists():  # a submitted job has its whole output there
                    log.write_text(f"Error: {cause}\n" if isinstance(error, SannbfError) else traceback.format_exc())
            raise


@contextlib.contextmanager
def holding(job: Job, folder: RunFolder) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        job.world.on_root(lambda: stack.enter_context(locked(folder.path)))
        yield


def _run_all(job: Job, stages: Sequence[Stage]) -> dict[str, Any]:
    with job.control.catching_signals():
        for stage in stages:
            run_stage(job, stage)
        return job.world.on_root(lambda: publish(job.folder, job.plan))


def _measuring_plan(world: World, folder: RunFolder, assignments: Sequence[Assignment]) -> Plan:
    plan = stored_plan(folder)
    state, step = latest_state(folder, plan)
    settings = assigned(state.on_any_machine().settings, assignments)
    check_together(settings, Origin("--set"))
    settings = resolved_stages(settings, plan.electrons)[0]
    check_memory([settings], plan.electrons, world.size, world.local_size)
    return plan.measuring(state, settings, [step, settings.device, settings.ansatz.backend])
