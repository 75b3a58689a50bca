"""A result as result.json has it, with its observables, the settings in force and the libraries' versions."""

import importlib.metadata
import math
import platform
from typing import Any

import numpy as np

from sannbf_hpc import __version__
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import NO_STEP_LIMIT, Choices
from sannbf_hpc.settings.keys import Role, keys_with, value_at, with_values
from sannbf_hpc.solver.result import Outcome, Result
from sannbf_hpc.store.files import Record
from sannbf_hpc.store.json_values import from_json, to_json

_LARGEST_IN_JSON = 2**16
_PACKAGES = ("numpy", "scipy", "torch", "numba", "h5py", "pyscf", "mpi4py")


def outcome_record(outcome: Outcome, settings: Settings, choices: Choices) -> Record:
    """`meta["result"]` is result.json. The arrays are the observables."""
    table = to_json(outcome.result)
    for name in ("excited", "pretrain", "states", "lanczos", "starts", "nevpt2"):
        if not table[name]:
            del table[name]
    for level in table.get("states", ()):
        level.update(level.pop("radiation") or {})
    entries = {}
    arrays: dict[str, np.ndarray] = {}
    for name, measured in outcome.observables.items():
        arrays |= {f"{name}.{part}": array for part, array in measured._asdict().items()}
        entry: dict[str, Any] = {"file": "observables.h5", "shape": measured.value.shape}
        if measured.value.size <= _LARGEST_IN_JSON:
            entry |= {part: array.tolist() for part, array in measured._asdict().items()}
        if name.endswith("group_spin_correlation"):
            entry["groups"] = [group for group, _ in choices.estimate.groups or ()]
        if name in outcome.occupations:
            arrays[f"{name}.occupations"] = outcome.occupations[name]
            entry["occupations"] = outcome.occupations[name].tolist()
        entries[name] = entry
    table["observables"] = entries
    table["settings"] = with_values(settings, _in_force(choices) | outcome.reached).as_table()
    table["versions"] = {"sannbf-hpc": __version__, "python": platform.python_version()}
    table["versions"] |= {name: importlib.metadata.version(name) for name in _PACKAGES}
    return Record({"result": table, "natural_orbitals": outcome.natural_orbitals}, arrays)


def result_from(table: dict[str, Any]) -> Result:
    levels = [level | {"radiation": level if "dipole" in level else None} for level in table.get("states", ())]
    return from_json(Result, table | {"states": levels})


def _in_force(choices: Choices) -> dict[str, Any]:
    """What "auto" became, by campaign key."""
    optimizer = choices.optimizer
    keys = {
        "spin_function.method": choices.spin.method,
        "sampler.method": "exact" if choices.sampler.is_exact else "metropolis",
        "local_energy.threshold": None
        if choices.local_energy.threshold == math.inf
        else choices.local_energy.threshold,
        "optimizer.max_steps": optimizer.steps if optimizer.stops_early and optimizer.steps < NO_STEP_LIMIT else None,
    }
    same_name = [
        *keys_with(Settings, Role.FIXED_AUTO),
        *(f"sampler.{name}" for name in ("walkers", "moves", "burn_in")),
        *(f"optimizer.{name}" for name in ("tolerance", "rate", "schedule", "max_norm")),
    ]
    return keys | {key: value_at(choices, key) for key in same_name}
