"""The history of a run: one row for each optimization step behind its state."""

import csv
import io
import math
from typing import Any

import numpy as np

from sannbf_hpc.store.files import FORMAT, Record, read_newest
from sannbf_hpc.store.folder import RunFolder

COLUMNS = (
    "step",
    "stage",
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


def step_energies(checkpoint: Record) -> np.ndarray:
    return checkpoint.arrays["history"][:, checkpoint.meta["columns"].index("energy")]


def read_history(folder: RunFolder) -> list[dict[str, Any]]:
    """From the checkpoints, so no step is ever lost or doubled. Steps and seconds run on over the stages."""
    rows: list[dict[str, Any]] = []
    for stage in folder.manifest()["stages"]:
        if stage["name"].startswith("optimize") and (
            record := read_newest(folder.stage_path(stage["label"]) / "checkpoint.h5")
        ):
            earlier = rows[-1]["seconds"] if rows else 0.0
            for values in record.arrays["history"].tolist():
                row = dict(zip(record.meta["columns"], values, strict=True))
                row |= {"step": len(rows) + 1, "stage": stage["name"], "distinct": int(row["distinct"])}
                rows.append(row | {"seconds": earlier + row["seconds"]})
    return rows


def history_csv(folder: RunFolder) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, "format"])
    for row in read_history(folder):
        writer.writerow(
            [*("" if isinstance(row[name], float) and math.isnan(row[name]) else row[name] for name in COLUMNS), FORMAT]
        )
    return text.getvalue()
