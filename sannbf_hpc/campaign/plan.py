"""The stages of a campaign, and the name under which each one's work is stored.

A stage's label is a hash of all the keys that its result depends on, the labels of earlier stages included. A
change of settings therefore gives new labels to just the stages that it affects, and the old results stay.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.files import from_table
from sannbf_hpc.settings.keys import Origin, Role
from sannbf_hpc.solver.stage import Stage, digest
from sannbf_hpc.solver.stages import Conclude, SolveExactly, measuring_stages, stage_named
from sannbf_hpc.store.files import FORMAT, read_newest
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.json_values import from_json, to_json
from sannbf_hpc.store.migration import current_manifest
from sannbf_hpc.store.records import sector_from, sector_table


@dataclass(frozen=True)
class PlannedStage:
    """A stage's `work` with its place in a folder. `settings` are those that its choices were resolved from."""

    work: Stage
    label: str
    settings: Settings

    @property
    def name(self) -> str:
        return self.work.name

    @property
    def choices(self) -> Choices:
        return self.work.choices

    def output(self, folder: RunFolder) -> Path:
        return folder.stage_path(self.label) / self.work.file

    def pieces(self, folder: RunFolder) -> Path:
        """Return the folder of the pieces that it has saved, which goes once it is finished."""
        return folder.stage_path(self.label) / "pieces"

    def is_finished(self, folder: RunFolder, warn: Callable[[str], object] | None = None) -> bool:
        record = read_newest(self.output(folder), warn)
        return record is not None and record.meta["finished"]


@dataclass(frozen=True)
class Plan:
    """Stages in an order in which they can run. `settings` are as the user gave them.

    `format` is that of the file that it was read from.
    """

    identity: str
    electrons: Sector
    settings: Settings
    stages: tuple[PlannedStage, ...]
    format: int = FORMAT

    def __getitem__(self, name: str) -> PlannedStage:
        return next(stage for stage in self.stages if stage.name == name)

    def of_kind(self, *kinds: type[Stage]) -> list[PlannedStage]:
        return [stage for stage in self.stages if isinstance(stage.work, kinds)]

    @property
    def description(self) -> str:
        return f"{self.electrons.particles} electrons in {self.electrons.orbitals} orbitals, 2S = {self.electrons.spin}"

    def measuring(self, state: PlannedStage, settings: Settings, choices: Choices, variant: Any = None) -> "Plan":
        """The stages up to `state`, and then an estimate of it with these settings."""
        key = digest(state.label, variant, settings.chosen(Role.MEASURING))
        states = choices.states + len(settings.excited.below)
        keys: dict[type[Stage], str] = {
            SolveExactly: digest(
                self["integrals"].label,
                states,
                choices.lanczos_seconds < math.inf and key,
                bool(choices.estimate.groups),
            ),
            Conclude: key if choices.lanczos == "off" else digest(key, choices.lanczos),
        }
        added = [
            PlannedStage(stage, f"{stage.name}-{keys.get(type(stage), key)}", settings)
            for stage in measuring_stages(state.name, choices)
        ]
        return replace(self, stages=(*self.stages[: self.stages.index(state) + 1], *added))

    def as_manifest(self) -> dict[str, Any]:
        stages = [
            {
                "name": stage.name,
                "label": stage.label,
                "needs": stage.work.needs,
                "settings": stage.settings.as_table(),
                "choices": to_json(stage.choices),
            }
            for stage in self.stages
        ]
        system = {"identity": self.identity, "description": self.description} | sector_table(self.electrons)
        return system | {"settings": self.settings.as_table(), "stages": stages}


def stored_plan(folder: RunFolder) -> Plan:
    """The plan that a folder holds.

    Raises:
        InputError: It holds none, or a damaged one.
    """
    manifest = folder.manifest()
    origin = Origin(str(folder.manifest_path))

    def stage_from(table: dict[str, Any]) -> PlannedStage:
        work = stage_named(table["name"], table["needs"], from_json(Choices, table["choices"]))
        return PlannedStage(work, table["label"], from_table(table["settings"], origin))

    try:
        manifest = current_manifest(manifest, origin)
        stages = tuple(map(stage_from, manifest["stages"]))
        settings = from_table(manifest["settings"], origin)
        return Plan(manifest["identity"], sector_from(manifest), settings, stages, manifest["format"])
    except (KeyError, TypeError, AttributeError, ValueError, AssertionError) as error:
        raise origin.error("stages", f"damaged, or not written by sannbf ({error!r}).") from None
