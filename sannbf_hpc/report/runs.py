"""What a report shows of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.publish import published_result
from sannbf_hpc.estimators.history import StepRecord, trace
from sannbf_hpc.store.folder import RunFolder, run_folders
from sannbf_hpc.store.history import read_history


@dataclass(frozen=True)
class ShownRun:
    """`result` is empty until the run has one."""

    name: str
    folder: RunFolder
    system: str
    settings: dict[str, Any]
    result: dict[str, Any]
    history: list[StepRecord]

    def trace(self, column: str) -> np.ndarray:
        return np.arange(1.0, len(self.history) + 1) if column == "step" else trace(self.history, column)

    def observable(self, name: str) -> dict[str, Any] | None:
        """Return that of the exact state if the run has it, and else the network's."""
        observables = self.result.get("observables", {})
        entry = observables.get(f"exact_{name}") or observables.get(name)
        return entry if entry and len(entry.get("value", ())) else None


def shown_runs(paths: Sequence[Path]) -> list[ShownRun]:
    folders, runs = [folder for path in paths for folder in run_folders(path)], []
    names = [folder.path.resolve().name for folder in folders]
    for folder, name in zip(folders, names, strict=True):
        manifest = folder.manifest()
        result = published_result(folder, stored_plan(folder)) or {}
        settings = result.get("settings", manifest["stages"][-1]["settings"])
        name = name if names.count(name) == 1 else str(folder.path)
        history = [step.record for step in read_history(folder)]
        runs.append(ShownRun(name, folder, manifest["description"], settings, result, history))
    return runs
