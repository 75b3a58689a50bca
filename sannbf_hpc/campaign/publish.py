"""The files at the top of a run folder, which are copies of what the stages hold."""

from typing import Any

from sannbf_hpc.campaign.plan import Plan
from sannbf_hpc.store.files import Record, read_record, write_bytes, write_json, write_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.history import history_csv


def publish(folder: RunFolder, plan: Plan) -> dict[str, Any]:
    """Write history.csv, observables.h5 and, last, result.json. Returns the result."""
    stage = plan["result"]
    meta, arrays = read_record(stage.output(folder))
    result = meta["result"]
    result["settings"]["reference"] = stage.settings.reference
    write_bytes(folder.path / "history.csv", history_csv(folder).encode())
    if arrays:
        write_record(folder.path / "observables.h5", Record({}, arrays))
    else:
        (folder.path / "observables.h5").unlink(missing_ok=True)
    write_json(folder.stage_path(stage.label) / "result.json", result)
    write_json(folder.result_path, result)
    return result
