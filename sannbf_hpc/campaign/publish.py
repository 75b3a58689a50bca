"""The files at the top of a run folder: its plan, and copies of what the stages hold."""

import contextlib
import itertools
import re
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import Plan, stored_plan
from sannbf_hpc.solver.result import Result
from sannbf_hpc.solver.stages import Conclude
from sannbf_hpc.store.files import (
    FORMAT,
    DamagedError,
    Record,
    read_json,
    read_record,
    write_bytes,
    write_json,
    write_record,
)
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.history import history_csv, read_history
from sannbf_hpc.store.ownership import refuse_foreign
from sannbf_hpc.store.results import result_from

_MOLDEN = "natural_orbitals"


def adopt(folder: RunFolder, plan: Plan) -> None:
    """Make this the folder's plan. The caller holds the lock.

    The published files go first, unless they are this plan's. Their stages keep all that they were made from.
    """
    folder.check_holds(plan.identity)
    if folder.manifest_path.is_file():
        result = plan[Conclude.kind]
        if stored_plan(folder)[Conclude.kind].label != result.label or not result.is_finished(folder):
            for path in (*folder.published_paths, *_own_molden_files(folder)):
                path.unlink(missing_ok=True)
    write_json(folder.manifest_path, plan.as_manifest())


def publish(folder: RunFolder, plan: Plan) -> Result:
    """Write history.csv, observables.h5, natural_orbitals.molden and, last, result.json. Return the result."""
    refuse_foreign(folder.published_paths)
    stage = plan[Conclude.kind]
    meta, arrays = read_record(stage.output(folder))
    result = meta["result"]
    result["settings"]["reference"] = stage.settings.reference
    write_bytes(folder.path / "history.csv", history_csv(folder).encode())
    if arrays:
        write_record(folder.path / "observables.h5", Record({}, arrays))
    else:
        (folder.path / "observables.h5").unlink(missing_ok=True)
    for path in _own_molden_files(folder):
        path.unlink()
    if sections := meta.get("natural_orbitals"):
        names = itertools.chain([f"{_MOLDEN}.molden"], (f"{_MOLDEN}-{number}.molden" for number in itertools.count(2)))
        path = next(path for path in map(folder.path.joinpath, names) if not path.exists())
        write_bytes(path, _molden_file(sections, FORMAT))
        if path.stem != _MOLDEN:
            note = f"The natural orbitals are in {path.name}, since {_MOLDEN}.molden is a file of yours."
            result["notes"] = [*result["notes"], note]
    write_json(folder.stage_path(stage.label) / "result.json", result)
    write_json(folder.result_path, result)
    return result_from(result)


def published_result(folder: RunFolder, plan: Plan) -> dict[str, Any] | None:
    """Return the content of result.json, or None if the folder's plan has no result yet."""
    if not folder.result_path.exists():
        return None
    result = read_json(folder.result_path)
    # Before format 3, an earlier plan's result stayed in place until the next one was done.
    if plan.format < 3 and not plan[Conclude.kind].is_finished(folder) and result["steps"] != len(read_history(folder)):
        return None
    return result


def _molden_file(sections: str, version: int) -> bytes:
    return f"[Molden Format]\nsannbf-hpc, format {version}\n{sections}".encode()


def _own_molden_files(folder: RunFolder) -> list[Path]:
    """Return those that are, to the byte, of a result in this folder. One that is edited or brought is the user's."""
    present = [path for path in folder.path.glob("*.molden") if re.fullmatch(rf"{_MOLDEN}(-\d+)?", path.stem)]
    written = set()
    for path in folder.path.glob(f"stages/*/{Conclude.file}") if present else ():
        with contextlib.suppress(DamagedError):
            if sections := read_record(path).meta.get("natural_orbitals"):
                written |= {_molden_file(sections, version) for version in range(1, FORMAT + 1)}
    return [path for path in present if path.is_file() and path.read_bytes() in written]
