"""Optimization progress and walkers, to and from records."""

from typing import Any

import numpy as np
import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.kernels.interface import Guide
from sannbf_hpc.optimize.step import Progress, StepRecord
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.store.files import Record


def walkers_record(walkers: Walkers) -> Record:
    meta = {"exponent": walkers.exponent, "thinning": walkers.thinning}
    return Record(meta, {"walkers": walkers.configurations.cpu().numpy()})


def walkers_from(record: Record, device: torch.device) -> Walkers:
    configurations = torch.tensor(record.arrays["walkers"], device=device)
    return Walkers(configurations, record.meta["exponent"], record.meta["thinning"])


def progress_record(progress: Progress, history: list[tuple[float, ...]], **more: Any) -> Record:
    """The random streams have no state beyond the seed and the step."""
    shape, guide, (meta, arrays) = progress.state.shape, progress.guide, walkers_record(progress.walkers)
    columns = [*StepRecord._fields, "seconds"]
    meta |= {
        "step": progress.step,
        "effort": progress.effort,
        "hidden": shape.hidden,
        "layers": shape.layers,
        "sets": shape.sets,
    }
    tensors = {"parameters": progress.state.parameters, "average": progress.average, "memory": progress.memory}
    arrays |= {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["history"] = np.array(history, float).reshape(-1, len(columns))
    if guide is not None:
        meta["guide_exchange"] = guide.exchange
        arrays |= {"guide_linear": guide.linear, "guide_quadratic": guide.quadratic}
    return Record(meta | {"columns": columns} | more, arrays)


def progress_from(record: Record, state: State) -> tuple[Progress, list[tuple[float, ...]]]:
    """`state` gives everything but the parameters."""
    (meta, arrays), device, guide = record, state.kernels.device, None
    parameters, average, memory = (
        torch.tensor(arrays[name], device=device) for name in ("parameters", "average", "memory")
    )
    if "guide_linear" in arrays:
        guide = Guide(arrays["guide_linear"], arrays["guide_quadratic"], meta["guide_exchange"])
    progress = Progress(
        meta["step"],
        state.with_parameters(parameters),
        average,
        memory,
        walkers_from(record, device),
        guide,
        meta["effort"],
    )
    return progress, [tuple(row) for row in arrays["history"].tolist()]
