"""Trainings, pieces of an estimate and lower states, to and from records. All their tensors come back on the CPU."""

import numpy as np
import torch

from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.estimators.history import as_columns
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.kernels.interface import Guide
from sannbf_hpc.optimize.pretraining import Fit
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.safeguards import Fallback
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.settings.files import from_table
from sannbf_hpc.settings.keys import Origin
from sannbf_hpc.solver.result import Lanczos, Nevpt2
from sannbf_hpc.solver.values import Exact, LowerState, Piece, Training
from sannbf_hpc.store.files import Record, prefixed, under
from sannbf_hpc.store.history import history_from
from sannbf_hpc.store.json_values import from_json, to_json
from sannbf_hpc.store.migration import ansatz_of_format_1
from sannbf_hpc.store.records import spin_arrays, spin_from
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector

_DRAWS_AT_FULL_EFFORT = 200  # format 1 stored a share of a limit; the count adapts again from about there
#: The rules' own numbers, which format 2 had among the others, by their names there.
_KEPT_BY_FORMAT_2 = {
    "stride": "confidence",
    "projected_at": "restarted_at",
    "grown_at": "grown_at",
    "searched_at": "searched_at",
}
_FACTS = ("folder", "energy", "energy_error", "converged")


def walkers_record(walkers: Walkers) -> Record:
    meta = {"exponent": walkers.exponent, "thinning": walkers.thinning}
    return Record(meta, {"walkers": walkers.configurations.cpu().numpy()})


def walkers_from(record: Record) -> Walkers:
    return Walkers(torch.from_numpy(record.arrays["walkers"]), record.meta["exponent"], record.meta["thinning"])


def projector_arrays(projector: Projector | None) -> dict[str, np.ndarray]:
    if projector is None:
        return {}
    arrays = {"targets": projector.group.targets, "signs": projector.group.signs, "characters": projector.characters}
    return prefixed("symmetry.", arrays | {"doubt": np.array([projector.doubt])})


def projector_from(arrays: dict[str, np.ndarray]) -> Projector | None:
    own = under("symmetry.", arrays)
    if not own:
        return None
    return Projector(Permutations(own["targets"], own["signs"]), own["characters"], float(own["doubt"][0]))


def _progress_record(progress: Progress) -> Record:
    """The random streams have no state beyond the seed and the step."""
    meta, arrays = walkers_record(progress.walkers)
    meta |= {
        "step": progress.step,
        "hidden": progress.hidden,
        "sets": progress.sets,
        "steps_before": progress.steps_before,
        "draws": progress.draws.count,
        "control": progress.draws.control,
    }
    meta |= {"pair_freedom": progress.pair_freedom, "setbacks": progress.setbacks, "kept": dict(progress.kept)}
    arrays |= {name: getattr(progress, name).cpu().numpy() for name in ("average", "memory")}
    arrays |= projector_arrays(progress.projector)
    if progress.parameters is not progress.average:
        arrays["parameters"] = progress.parameters.cpu().numpy()
    if (guide := progress.draws.guide) is not None:
        meta["guide_exchange"] = guide.exchange
        arrays |= {"guide_linear": guide.linear, "guide_quadratic": guide.quadratic}
    return Record(meta, arrays)


def _progress_from(record: Record) -> Progress:
    meta, arrays = record
    guide = None
    if "guide_linear" in arrays:
        guide = Guide(arrays["guide_linear"], arrays["guide_quadratic"], meta["guide_exchange"])
    draws = meta["draws"] if "draws" in meta else _DRAWS_AT_FULL_EFFORT * meta["effort"]
    plan = DrawPlan(draws, guide, meta.get("control"))
    kept = meta["kept"] if "kept" in meta else {new: meta[old] for old, new in _KEPT_BY_FORMAT_2.items() if old in meta}
    average = torch.from_numpy(arrays["average"])
    parameters = torch.from_numpy(arrays["parameters"]) if "parameters" in arrays else average
    memory = torch.from_numpy(arrays["memory"])
    walkers = walkers_from(record)
    names = "step", "hidden", "sets", "pair_freedom", "setbacks", "steps_before"
    numbers = {name: meta[name] for name in names if name in meta}
    return Progress(
        parameters=parameters,
        average=average,
        memory=memory,
        walkers=walkers,
        draws=plan,
        kept=kept,
        projector=projector_from(arrays),
        **numbers,
    )


def training_record(training: Training) -> Record:
    meta, arrays = _progress_record(training.progress)
    meta |= {"stop_reason": training.stop_reason, "fingerprint": training.fingerprint}
    arrays["parameters"] = training.progress.parameters.cpu().numpy()
    meta["columns"], arrays["history"] = as_columns(training.history)
    for name in ("sound", "latest"):
        meta[name], earlier = _progress_record(getattr(training.fallback, name))
        arrays |= prefixed(f"{name}.", earlier)
    if training.fits:
        fit, start = training.fits
        meta["fit"] = fit._asdict() | {f"start_{name}": value for name, value in start._asdict().items()}
    if training.made_on:
        meta["made_on"] = training.made_on
    if training.overlaps:
        meta["overlaps"] = training.overlaps
    return Record(meta, arrays)


def training_from(record: Record) -> Training:
    meta, arrays = record
    progress = _progress_from(record)
    fallback = Fallback.at(progress)
    if "sound" in meta:
        fallback = Fallback(
            *(_progress_from(Record(meta[name], under(f"{name}.", arrays))) for name in ("sound", "latest"))
        )
    fits = None
    if "fit" in meta:
        fit, start = (Fit(*(meta["fit"][prefix + name] for name in Fit._fields)) for prefix in ("", "start_"))
        fits = fit, start
    overlaps = tuple(map(tuple, meta.get("overlaps", ())))
    made_on = tuple(meta["made_on"]) if "made_on" in meta else None
    history = history_from(record)
    return Training(progress, history, fallback, meta["fingerprint"], meta["stop_reason"], fits, overlaps, made_on)


def piece_record(piece: Piece) -> Record:
    if piece.walkers is None:
        return Record({"origin": piece.origin}, piece.sums)
    meta, arrays = walkers_record(piece.walkers)
    return Record(meta | {"origin": piece.origin, "rounds": piece.rounds}, arrays | piece.sums)


def piece_from(record: Record) -> Piece:
    sums = {name: array for name, array in record.arrays.items() if name != "walkers"}
    walkers = walkers_from(record) if "walkers" in record.arrays else None
    return Piece(record.meta["origin"], sums, record.meta.get("rounds", 0), walkers)


def pieces_record(pieces: tuple[Piece, ...]) -> Record:
    records = [piece_record(piece) for piece in pieces]
    arrays = {f"{number}.{name}": array for number, own in enumerate(records) for name, array in own.arrays.items()}
    return Record({"states": [own.meta for own in records], "rounds": sum(piece.rounds for piece in pieces)}, arrays)


def pieces_from(record: Record) -> tuple[Piece, ...]:
    states = enumerate(record.meta["states"])
    return tuple(piece_from(Record(meta, under(f"{number}.", record.arrays))) for number, meta in states)


def exact_record(exact: Exact) -> Record:
    meta = {name: getattr(exact, name) for name in ("energies", "residual", "is_converged", "rounds")}
    arrays = {"vectors": exact.vectors, "spin_correlations": exact.spin_correlations}
    return Record(meta, {name: array for name, array in arrays.items() if array is not None})


def exact_from(record: Record) -> Exact:
    meta, arrays = record
    return Exact(tuple(meta["energies"]), meta["residual"], meta["is_converged"], meta["rounds"], **arrays)


def lower_record(states: tuple[LowerState, ...]) -> Record:
    tables = []
    arrays: dict[str, np.ndarray] = {}
    for number, state in enumerate(states):
        meta, own = walkers_record(state.walkers)
        own["average"] = state.parameters.cpu().numpy()
        own |= projector_arrays(state.projector)
        arrays |= prefixed(f"{number}.", own | (spin_arrays(state.spin) if state.spin else {}))
        tables.append(
            meta
            | {name: getattr(state, name) for name in _FACTS}
            | {name: to_json(getattr(state, name)) for name in ("ansatz", "lanczos", "extrapolated", "nevpt2")}
        )
    return Record({"states": tables}, arrays)


def lower_from(record: Record) -> tuple[LowerState, ...]:
    states = []
    for number, meta in enumerate(record.meta["states"]):
        arrays = under(f"{number}.", record.arrays)
        if "ansatz" in meta:
            ansatz = from_json(AnsatzChoices, meta["ansatz"])
        else:
            ansatz = ansatz_of_format_1(from_table(meta["settings"], Origin(meta["folder"])))
        state = LowerState(
            **{name: meta[name] for name in _FACTS},
            ansatz=ansatz,
            spin=spin_from(arrays) if "spinors" in arrays else None,
            parameters=torch.from_numpy(arrays["average"]),
            walkers=walkers_from(Record(meta, arrays)),
            projector=projector_from(arrays),
            lanczos=from_json(Lanczos, meta.get("lanczos")),
            extrapolated=from_json(Extrapolated, meta.get("extrapolated")),
            nevpt2=from_json(Nevpt2, meta.get("nevpt2")),
        )
        states.append(state)
    return tuple(states)
