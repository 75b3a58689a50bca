"""The stages of a campaign, and the name under which each one's work is stored.

A stage's label is a hash of all that its result depends on, the labels of earlier stages included. A
change of settings therefore gives new labels to just the stages that it affects, and the old results stay.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.defaults import coupling_path_of, follows_mean_field, for_pretraining, resolved_stages
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import Source
from sannbf_hpc.settings import Checkpoint, Settings
from sannbf_hpc.settings.files import from_table
from sannbf_hpc.settings.keys import Origin
from sannbf_hpc.store.files import read_json, read_newest
from sannbf_hpc.store.folder import RunFolder

OUTPUTS = {
    "integrals": "hamiltonian.h5",
    "spin": "spin.h5",
    "dmrg": "mps.h5",
    "lower": "lower.h5",
    "pretrain": "checkpoint.h5",
    "optimize": "checkpoint.h5",
    "estimate": "sums.h5",
    "result": "result.h5",
}
#: Keys that make another state. A run cannot go on from a checkpoint that differs in one of these.
LINEAGE = (
    "seed",
    "optimizer.rule",
    *(f"ansatz.{key}" for key in ("kind", "network", "hidden", "layers", "sets", "representation", "start")),
)
TUNING = ("ansatz.precision", "sampler.", "local_energy.", "optimizer.", "excited.penalty")


@dataclass(frozen=True)
class Stage:
    """`name` is the kind, with a number where there can be several. `needs` are names."""

    name: str
    label: str
    needs: tuple[str, ...]
    settings: Settings

    @property
    def kind(self) -> str:
        return self.name.rstrip("0123456789")

    def output(self, folder: RunFolder) -> Path:
        return folder.stage_path(self.label) / OUTPUTS[self.kind]

    def on_any_machine(self) -> "Stage":
        """The stored device and time budget belong to the job that made the state."""
        return replace(self, settings=replace(self.settings, device="auto", checkpoint=Checkpoint()))

    def is_finished(self, folder: RunFolder, warn: Callable[[str], object] | None = None) -> bool:
        record = read_newest(self.output(folder), warn)
        return record is not None and record.meta["finished"]


@dataclass(frozen=True)
class Plan:
    """Stages in an order in which they can run. `settings` are as the user gave them."""

    identity: str
    electrons: Sector
    settings: Settings
    stages: tuple[Stage, ...]

    def __getitem__(self, name: str) -> Stage:
        return next(stage for stage in self.stages if stage.name == name)

    def of_kind(self, *kinds: str) -> list[Stage]:
        return [stage for stage in self.stages if stage.kind in kinds]

    @property
    def description(self) -> str:
        return f"{self.electrons.particles} electrons in {self.electrons.orbitals} orbitals, 2S = {self.electrons.spin}"

    def measuring(self, state: Stage, settings: Settings, variant: Any = None) -> "Plan":
        """The stages up to `state`, and then an estimate of it with these settings."""
        stages = self.stages[: self.stages.index(state) + 1]
        key = _digest(
            state.label, variant, settings.chosen("seed", "estimate.", "sampler.", "local_energy.", "ansatz.precision")
        )
        count = 1 if settings.sampler.method == "exact" else settings.estimate.pieces
        pieces = tuple(
            Stage(f"estimate{n}", f"estimate{n}-{key}", (state.name,), settings) for n in range(1, count + 1)
        )
        result = Stage("result", f"result-{key}", tuple(piece.name for piece in pieces), settings)
        return replace(self, stages=(*stages, *pieces, result))

    def as_manifest(self) -> dict[str, Any]:
        sector = self.electrons
        return {
            "identity": self.identity,
            "description": self.description,
            "sector": [sector.orbitals, sector.n_alpha, sector.n_beta],
            "settings": self.settings.as_table(),
            "stages": [
                {"name": stage.name, "label": stage.label, "needs": stage.needs, "settings": stage.settings.as_table()}
                for stage in self.stages
            ],
        }


def stored_plan(folder: RunFolder) -> Plan:
    manifest, origin = folder.manifest(), Origin(str(folder.manifest_path))
    try:
        stages = tuple(
            Stage(stage["name"], stage["label"], tuple(stage["needs"]), from_table(stage["settings"], origin))
            for stage in manifest["stages"]
        )
        return Plan(manifest["identity"], Sector(*manifest["sector"]), from_table(manifest["settings"], origin), stages)
    except (KeyError, TypeError, AttributeError) as error:
        raise origin.error("stages", f"damaged, or not written by sannbf ({error!r}).") from None


def finished_state(folder: RunFolder) -> tuple[Plan, Stage, dict[str, Any]]:
    """A run's plan, the stage that holds its state, and its result."""
    plan = stored_plan(folder)
    if not plan["result"].is_finished(folder) or not folder.result_path.exists():
        raise InputError(f"{folder.path}: has no result yet. Run the same campaign again to finish it.")
    return plan, plan.of_kind("optimize")[-1], read_json(folder.result_path)


def _lower_label(path: str, identity: str, own: Settings) -> str:
    try:
        plan, stage, _ = finished_state(RunFolder(Path(path)))
    except InputError as error:
        raise InputError(f"`excited.below`: {error}") from None
    ansatz = stage.settings.ansatz
    faults = {
        f"is a run of other integrals, electrons or spin ({plan.description})": plan.identity != identity,
        f'needs ansatz.representation = "{ansatz.representation}"': ansatz.representation != own.ansatz.representation,
        "has a module for its network, which a run folder does not hold": ansatz.network.startswith("custom"),
    }
    for fault in (fault for fault, applies in faults.items() if applies):
        raise InputError(f"`excited.below`: {path} {fault}.")
    return stage.label


def make_plan(settings: Settings, source: Source) -> Plan:
    electrons, identity = source.sector, source.identity
    optimizations = resolved_stages(settings, electrons, source.delocalized)
    first, stages = optimizations[0], dict[str, Stage]()

    def add(name: str, needs: tuple[str, ...], own: Settings, *keys: Any) -> None:
        earlier = [stages[need].label for need in needs]
        stages[name] = Stage(name, "-".join([name, _digest(earlier, keys[0]), *map(_digest, keys[1:])]), needs, own)

    add("integrals", (), first, identity)
    needs: tuple[str, ...] = ("integrals",)
    if first.ansatz.kind == "sa-nnbf":
        waits = needs if follows_mean_field(first, electrons) else ()
        add("spin", waits, first, [coupling_path_of(first, electrons), first.chosen("spin_function.")])
        needs += ("spin",)
    if first.excited.below:
        add("lower", ("integrals",), first, [_lower_label(path, identity, first) for path in first.excited.below])
        needs += ("lower",)
    if first.pretrain.bond_dimension is not None:
        add(
            "dmrg",
            ("integrals",),
            first,
            first.chosen("pretrain.bond_dimension", "pretrain.sweeps", "ansatz.representation"),
        )
        fitting = for_pretraining(first)
        add("pretrain", (*needs, "dmrg"), fitting, _lineage(fitting), fitting.chosen(*TUNING))
        needs = ("pretrain",)
    for number, own in enumerate(optimizations, 1):
        add(f"optimize{number}", needs, own, _lineage(own), own.chosen(*TUNING))
        needs = (f"optimize{number}",)
    return Plan(identity, electrons, settings, tuple(stages.values())).measuring(stages[needs[0]], optimizations[-1])


def _lineage(settings: Settings) -> dict[str, Any]:
    """Format 1's labels do not name a single layer."""
    return {key: value for key, value in settings.chosen(*LINEAGE).items() if (key, value) != ("ansatz.layers", 1)}


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:10]
