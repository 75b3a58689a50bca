"""The history of a run: one row for each optimization step behind its state."""

import csv
import io
import math
from typing import NamedTuple

from sannbf_hpc.estimators.history import StepRecord, as_columns
from sannbf_hpc.store.files import FORMAT, Record, read_newest
from sannbf_hpc.store.folder import RunFolder

_FIRST_COLUMNS = (
    "energy",
    "variance",
    "noise",
    "acceptance",
    "distinct",
    "exponent",
    "rate",
    "s2",
    "s2_error",
    "seconds",
)
_COUNTS = ("distinct", "draws", "walkers", "hidden", "images", "moves")


class RunStep(NamedTuple):
    """The seconds of the `record` run on over the stages."""

    stage: str
    record: StepRecord


def history_from(checkpoint: Record) -> list[StepRecord]:
    columns = checkpoint.meta["columns"]
    return [
        StepRecord.of_columns(dict(zip(columns, row, strict=True))) for row in checkpoint.arrays["history"].tolist()
    ]


def read_history(folder: RunFolder) -> list[RunStep]:
    """From the checkpoints, so no step is ever lost or doubled."""
    steps: list[RunStep] = []
    for stage in folder.manifest()["stages"]:
        path = folder.stage_path(stage["label"]) / "checkpoint.h5"
        if stage["name"].startswith("optimize") and (checkpoint := read_newest(path)):
            earlier = steps[-1].record.seconds if steps else 0.0
            rows = history_from(checkpoint)
            steps += [RunStep(stage["name"], row._replace(seconds=earlier + row.seconds)) for row in rows]
    return steps


def history_csv(folder: RunFolder) -> str:
    steps = read_history(folder)
    names, values = as_columns([step.record for step in steps])
    header = ["step", "stage", *_FIRST_COLUMNS, "format", *(name for name in names if name not in _FIRST_COLUMNS)]
    text = io.StringIO()
    writer = csv.DictWriter(text, header, lineterminator="\n")
    writer.writeheader()
    for number, (step, row) in enumerate(zip(steps, values.tolist(), strict=True), 1):
        cells = {name: _cell(name, value) for name, value in zip(names, row, strict=True)}
        writer.writerow(cells | {"step": number, "stage": step.stage, "format": FORMAT})
    return text.getvalue()


def _cell(column: str, value: float) -> float | str:
    if math.isnan(value):
        return ""
    return int(value) if column in _COUNTS else value
