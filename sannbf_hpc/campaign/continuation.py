"""Going on from a checkpoint of the same state that other settings made."""

from typing import Any

from sannbf_hpc.campaign.plan import PlannedStage
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import Role, keys_with
from sannbf_hpc.store.files import Record, read_newest
from sannbf_hpc.store.folder import RunFolder


def changed_tuning(checkpoint: Record, stage: PlannedStage) -> dict[str, tuple[Any, Any]]:
    """The old and the new value of each key that differs."""
    old = checkpoint.meta["tuning"]
    chosen = stage.settings.chosen(Role.TRAINING)
    new = {key: list(value) if isinstance(value, tuple) else value for key, value in chosen.items()}
    pairs = {key: (old.get(key, "default"), new.get(key, "default")) for key in sorted(old | new)}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def predecessor(folder: RunFolder, stage: PlannedStage) -> Record | None:
    """The furthest checkpoint of the same state under other tuning, if the present settings would go on from it.

    A finished one serves only where more steps are asked for; other changes make the stage run again.
    """
    output = stage.output(folder)
    choices = stage.choices.optimizer
    length = set(keys_with(Settings, Role.LENGTH))
    usable = []
    for other in sorted(output.parent.parent.glob(stage.label.rpartition("-")[0] + "-*")):
        record = read_newest(other / output.name)
        if record is None or _is_spoilt(record):
            continue
        step = record.meta["step"]
        changes = changed_tuning(record, stage).keys()
        same_tuning = changes <= length
        if choices.stops_early:
            fits = step <= choices.steps and (not record.meta["finished"] or bool(changes & length))
        else:
            fits = step < choices.steps or (step == choices.steps and same_tuning)
        if fits:
            usable.append((step, same_tuning, record))
    return max(usable, key=lambda entry: entry[:2])[2] if usable else None


def _is_spoilt(checkpoint: Record) -> bool:
    """Format 1 kept the state that had run away, and no sound one to go back to."""
    return checkpoint.meta["stop_reason"] == "ran away" and "sound" not in checkpoint.meta
