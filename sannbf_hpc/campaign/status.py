"""The state of each stage, read from the folder alone, so also while a run goes on."""

import contextlib
import math
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import PlannedStage, stored_plan
from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.error_bars import recent_energy
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.solver.stages import Excite, Optimize
from sannbf_hpc.store.files import read_json, read_newest
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.history import history_from
from sannbf_hpc.store.locks import is_locked


def read_status(stage_path: Path) -> dict[str, Any]:
    try:
        return read_json(stage_path / "status.json")
    except InputError:
        return {}


def read_jobs(stage_path: Path) -> list[dict[str, Any]]:
    """A submitted stage's jobs: each has the scheduler's `id`, and how it `ended` where a driver has asked."""
    try:
        return read_json(stage_path / "jobs.json")["jobs"]
    except InputError:
        return []


def schedulers_words(stage_path: Path) -> str | None:
    """What the scheduler said of the last job's end."""
    for job in read_jobs(stage_path)[-1:]:
        told = [job.get("ended")]
        with contextlib.suppress(OSError):
            lines = (stage_path / "scheduler.log").read_text(errors="replace").splitlines()
            told += [line.strip() for line in lines if job["id"] in line or "PBS: job killed" in line][-1:]
        if any(told):
            return f"job {job['id']}: " + "; ".join(filter(None, told))
    return None


def run_status(folder: RunFolder) -> dict[str, Any]:
    plan = stored_plan(folder)
    stages = [_stage_status(folder, stage) for stage in plan.stages]
    states = {stage["state"] for stage in stages}
    state = next((state for state in ("running", "queued", "failed") if state in states), None)
    state = state or ("finished" if states == {"finished"} else "running" if is_locked(folder.path) else "stopped")
    return {"folder": str(folder.path), "system": plan.description, "state": state, "stages": stages}


def _stage_status(folder: RunFolder, stage: PlannedStage) -> dict[str, Any]:
    path = folder.stage_path(stage.label)
    live, record = read_status(path), read_newest(stage.output(folder))
    meta = record.meta if record else {}
    if meta.get("finished"):
        state = "finished"
    elif is_locked(path):
        state = "running"
    elif "cause" in live:
        state = "failed"
    elif live.get("queued") and (is_locked(folder.path) or is_locked(path / "job")):
        state = "queued"
    else:
        state = "stopped" if record else "waiting"
    saved_step = meta.get("step", meta.get("rounds"))
    energy = meta.get("result", meta).get("energy", meta.get("mean_field_energy"))
    if isinstance(stage.work, Optimize | Excite) and record and saved_step:
        energy = recent_energy(trace(history_from(record), "energy"), math.nan)
    return {
        "name": stage.name,
        "state": state,
        "step": live.get("step", saved_step) if state == "running" else saved_step,
        "steps": saved_step if state == "finished" else live.get("steps"),
        "energy": live.get("energy", energy) if state == "running" or energy is None else energy,
        "seconds_left": live.get("seconds_left") if state == "running" else None,
        "cause": live.get("cause") if state == "failed" else None,
        "jobs": [job["id"] for job in read_jobs(path)],
        "scheduler": schedulers_words(path) if state in ("failed", "stopped", "waiting") else None,
        "log": str(path / "stage.log") if (path / "stage.log").exists() else None,
    }
