"""From settings to a plan: resolve them once, label the stages, and refuse all that can be refused before any work."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sannbf_hpc.campaign.lower import lower_stage
from sannbf_hpc.campaign.plan import Plan, PlannedStage, stored_plan
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.active_space import Source
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.keys import Role, keys_with, value_at, walk, with_values
from sannbf_hpc.solver.defaults import resolved, resolved_stages
from sannbf_hpc.solver.memory import Hardware, require_memory
from sannbf_hpc.solver.stage import InputLabels
from sannbf_hpc.solver.stages import Measure, Optimize, stages_of
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.migration import as_stored_by

_ALWAYS_READ = 64  # orbitals: an irrep may make room for what the whole space would be refused


class _Optimization(NamedTuple):
    settings: Settings
    choices: Choices


def checked_plan(
    settings: Settings, folder: RunFolder, ranks: tuple[int, int] | None, source: Source | None = None
) -> tuple[Plan, Source]:
    """Plan a campaign for a folder, and write nothing.

    Args:
        settings: As the user gave them.
        folder: Where the run goes. It may hold an earlier plan, which is then resumed or built on.
        ranks: Those in all and those on this host, if this is the host that it will run on.
        source: The system, if it has been read already.

    Raises:
        InputError: The system, a key, the memory or the folder does not allow the run.
    """

    def check_size(sector: Sector, is_delocalized: bool = False) -> None:
        stages = resolved_stages(settings, sector, is_delocalized)
        if ranks is not None:
            require_memory(stages, sector, Hardware.of(settings), *ranks)

    def check_before_reading(sector: Sector) -> None:
        if settings.system.irrep is None or sector.orbitals > _ALWAYS_READ:
            check_size(sector)

    source = source or open_source(settings.system, check_before_reading)
    folder.check_holds(source.identity)
    if folder.path.resolve() in (Path(path).resolve() for path in settings.excited.below):
        raise InputError(f"`excited.below` names {folder.path}, the folder of this run. Choose another with --out.")
    stored = stored_plan(folder) if folder.manifest_path.is_file() else None
    electrons = stored.electrons if stored else source.sector  # which may take an SCF
    check_size(electrons, stored is None and source.is_delocalized)
    wanted = settings if stored is None else as_stored_by(stored.format, settings)
    if stored is not None and stored.settings == wanted and not settings.excited.below:
        return replace(stored, settings=settings), source
    return replace(_made_plan(wanted, source, electrons, stored), settings=settings), source


def _made_plan(settings: Settings, source: Source, electrons: Sector, stored: Plan | None) -> Plan:
    identity = source.identity
    optimizations = _optimizations(settings, electrons, source.is_delocalized, stored)
    first = optimizations[0]
    below = [lower_stage(path, identity, first.choices) for path in settings.excited.below]
    if below:  # overlaps need the same orbitals
        orbitals = below[0].choices.orbitals
        optimizations = [own._replace(choices=replace(own.choices, orbitals=orbitals)) for own in optimizations]

    inputs = InputLabels(identity, [lower.label for lower in below])
    planned: dict[str, PlannedStage] = {}
    for stage in stages_of(first.settings, [own.choices for own in optimizations]):
        if isinstance(stage, Measure):
            break
        own = stage.settings_among([optimization.settings for optimization in optimizations])
        earlier = [planned[name].label for name in stage.needs if planned[name].work.is_in_later_labels]
        planned[stage.name] = PlannedStage(stage, stage.label(earlier, own, inputs), own)
    stages = tuple(planned.values())
    return Plan(identity, electrons, settings, stages).measuring(stages[-1], *optimizations[-1])


def _optimizations(
    settings: Settings, electrons: Sector, is_delocalized: bool, stored: Plan | None
) -> list[_Optimization]:
    """A network that the folder has begun stays what "auto" made it then, so that it can be trained further."""
    fresh = list(map(_Optimization, settings.stages(), resolved_stages(settings, electrons, is_delocalized)))
    if stored is None:
        return fresh
    kept: list[_Optimization] = []
    for (new, choices), old, stage in zip(fresh, stored.settings.stages(), stored.of_kind(Optimize), strict=False):
        changes = {key: value_at(new, key) for key, _ in walk(Settings) if value_at(new, key) != value_at(old, key)}
        for key in keys_with(Settings, Role.FIXED_AUTO):  # spelling out what auto became
            if value_at(choices, key) == value_at(stage.choices, key):
                changes.pop(key, None)
        if changes.keys() & keys_with(Settings, Role.STATE | Role.START):
            break
        own = with_values(stage.settings, changes)
        kept.append(_Optimization(own, with_network_of(stage.choices, resolved(own, electrons, is_delocalized))))
    for own, choices in fresh[len(kept) :] if kept else ():
        same = with_network_of(kept[0].choices, choices)
        ansatz = replace(same.ansatz, hidden=choices.ansatz.hidden, widest=choices.ansatz.widest)
        kept.append(_Optimization(own, replace(same, ansatz=ansatz)))
    return kept or fresh


def with_network_of(stored: Choices, choices: Choices) -> Choices:
    """New choices for a stored state, which keep all that its parameters refer to."""
    ansatz = replace(stored.ansatz, precision=choices.ansatz.precision)
    # The chains of an estimate that has begun depend on this.
    sampler = replace(choices.sampler, is_planned=choices.sampler.is_planned and stored.sampler.is_planned)
    return replace(choices, orbitals=stored.orbitals, spin=stored.spin, ansatz=ansatz, sampler=sampler)
