"""The files at the top of a run folder: its plan, and copies of what the stages hold."""

from sannbf_hpc.campaign.plan import Plan
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.files import FORMAT, Record, read_record, write_bytes, write_json, write_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.history import history_csv
from sannbf_hpc.store.results import result_from


def adopt(folder: RunFolder, plan: Plan) -> None:
    """Make this the folder's plan. The caller holds the lock."""
    folder.check_holds(plan.identity)
    write_json(folder.manifest_path, plan.as_manifest())


def publish(folder: RunFolder, plan: Plan) -> Result:
    """Write history.csv, observables.h5, natural_orbitals.molden and, last, result.json. Returns the result."""
    stage = plan["result"]
    meta, arrays = read_record(stage.output(folder))
    result = meta["result"]
    result["settings"]["reference"] = stage.settings.reference
    write_bytes(folder.path / "history.csv", history_csv(folder).encode())
    if arrays:
        write_record(folder.path / "observables.h5", Record({}, arrays))
    else:
        (folder.path / "observables.h5").unlink(missing_ok=True)
    molden = folder.path / "natural_orbitals.molden"
    if sections := meta.get("natural_orbitals"):
        write_bytes(molden, f"[Molden Format]\nsannbf-hpc, format {FORMAT}\n{sections}".encode())
    elif molden.is_file() and b"sannbf-hpc" in molden.read_bytes()[:40]:  # ours, of an earlier state
        molden.unlink()
    write_json(folder.stage_path(stage.label) / "result.json", result)
    write_json(folder.result_path, result)
    return result_from(result)
