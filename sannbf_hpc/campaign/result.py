"""The result of a run: the estimate, how it was reached, and the verdict."""

import dataclasses
import importlib.metadata
import math
import platform
from typing import Any

import numpy as np

from sannbf_hpc import __version__
from sannbf_hpc.campaign.job import Job
from sannbf_hpc.campaign.problem import Problem
from sannbf_hpc.estimators.summary import Summary, Sums, summarize
from sannbf_hpc.estimators.verdict import Below, Evidence, findings
from sannbf_hpc.store.files import Record, read_newest
from sannbf_hpc.store.history import step_energies

_LARGEST_IN_JSON = 2**16


def compose_result(job: Job, problem: Problem, pieces: list[Record], sums: Sums) -> Record:
    """`meta["result"]` is result.json. The arrays are the observables."""
    earlier = job.plan.of_kind("integrals", "spin", "lower", "dmrg", "pretrain", "optimize")
    records = {stage.name: record for stage in earlier if (record := read_newest(stage.output(job.folder)))}
    trained = [records[stage.name] for stage in job.plan.of_kind("optimize")]
    last, spin, sector = records[earlier[-1].name], records.get("spin"), problem.shape.sector
    summary = summarize(sums, pieces[0].meta["origin"], problem.rounding, sector.particles)
    spin_tolerance = problem.spin_tolerance(spin.meta["loss"] if spin else 0)
    below = _below(problem, last, summary)
    evidence = Evidence(
        summary, step_energies(last), last.meta["stop_reason"], problem.settings.optimizer.tolerance,
        problem.mean_field.energy, spin_tolerance, below,
    )  # fmt: skip
    warnings = [*problem.space.warnings, *findings(evidence)]
    observables, arrays = _observables(problem, sums)

    result = {
        "energy": summary.energy,
        "energy_error": summary.energy_error,
        "variance": summary.variance,
        "s2": sector.spin_squared + summary.spin_excess,
        "s2_error": summary.spin_error,
        "parameters": problem.shape.parameters,
        "steps": sum(record.meta["step"] for record in trained),
        "stop_reason": last.meta["stop_reason"],
        "ranks": last.meta["ranks"],
        "seconds": sum(record.meta["seconds"] for record in (*records.values(), *pieces)),
        "converged": not warnings,
        "warnings": warnings,
        "mean_field_energy": problem.mean_field.energy,
        "likely_excess": summary.likely_excess,
        "sampling": summary.sampling and dataclasses.asdict(summary.sampling),
        "spin_function": spin and _spin_summary(spin),
        "observables": observables,
        "settings": _settings_in_force(job, problem, pieces[0]),
        "versions": _versions(),
    }
    if below:
        result["excited"] = [lower._asdict() for lower in below]
    if "pretrain" in records:
        result["pretrain"] = {"dmrg_energy": records["dmrg"].meta["energy"]} | records["pretrain"].meta.get("fit", {})
    return Record({"result": result}, arrays)


def _spin_summary(spin: Record) -> dict[str, Any]:
    """A stored function without `flips` has none."""
    return {name: spin.meta[name] for name in ("path", "terms", "loss")} | {"flips": spin.meta.get("flips", 0)}


def _below(problem: Problem, trained: Record, summary: Summary) -> tuple[Below, ...]:
    overlaps = trained.meta.get("overlaps", [(None, None)] * len(problem.below))
    facts = [stored.record.meta for stored in problem.below]
    return tuple(
        Below(
            meta["folder"], meta["converged"], summary.energy - meta["energy"],
            math.hypot(summary.energy_error, meta["energy_error"]), *overlap,
        )
        for meta, overlap in zip(facts, overlaps, strict=True)
    )  # fmt: skip


def _observables(problem: Problem, sums: Sums) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    observables, entries, arrays = problem.observables, {}, dict[str, np.ndarray]()
    for name, measured in observables.results(sums, problem.rounding).items():
        arrays |= {f"{name}.{part}": array for part, array in measured._asdict().items()}
        entry: dict[str, Any] = {"file": "observables.h5", "shape": measured.value.shape}
        if measured.value.size <= _LARGEST_IN_JSON:
            entry |= {part: array.tolist() for part, array in measured._asdict().items()}
        if name == "group_spin_correlation":
            entry["groups"] = [group for group, _ in observables.options.groups or ()]
        entries[name] = entry
    return entries, arrays


def _settings_in_force(job: Job, problem: Problem, piece: Record) -> dict[str, Any]:
    table: dict[str, Any] = problem.settings.as_table() | {
        "device": problem.device.type,
        "stage": job.plan.settings.as_table()["stage"],
    }
    table["ansatz"]["backend"] = problem.backend
    if "exponent" in piece.meta:
        table["sampler"] |= {"exponent": piece.meta["exponent"], "thinning": round(piece.meta["thinning"])}
    return table


def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "torch", "numba", "h5py", "pyscf", "mpi4py")
    return {"sannbf-hpc": __version__, "python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in packages
    }
