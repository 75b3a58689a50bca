"""From the stages' work to a result and its verdict."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.extrapolation import Extrapolated, combined, extrapolate
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.summary import Summary, rounding_of, summarize
from sannbf_hpc.estimators.verdict import Below, Evidence, findings
from sannbf_hpc.hamiltonian.projection import projected_energy
from sannbf_hpc.kernels.bits import irreps_of
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.estimation import merged, trained_state
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.parts import observables_of
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.result import Outcome, Pretraining, Result, SpinSummary
from sannbf_hpc.solver.values import Coupling, Piece, Training

_PURE = 0.9  # the weight of one irrep


def conclude(problem: Problem, work: Mapping[str, Saved[Any]]) -> Outcome:
    """`work` has every stage before the result by name, in order."""
    trainings: list[Saved[Training]] = [saved for name, saved in work.items() if name.startswith("optimize")]
    pieces: list[Piece] = [saved.value for name, saved in work.items() if name.startswith("estimate")]
    training = trainings[-1].value
    state = trained_state(problem, training)
    sector = problem.hamiltonian.sector
    rounding = rounding_of(problem.choices.ansatz.precision)
    sums = merged(pieces)

    summary = summarize(sums, pieces[0].origin, rounding, sector.particles)
    upper_bound = _upper_bound(problem)
    extrapolated = extrapolate([row for saved in trainings for row in saved.value.history], summary)
    if problem.prepared.ci is not None and not problem.below:
        extrapolated = combined(extrapolated, Extrapolated(*problem.prepared.ci[1:]))
    below = tuple(_below(problem, training, summary))
    evidence = Evidence(
        summary=summary,
        excess=max(summary.energy - extrapolated.energy, 0.0),
        energies=trace(training.history, "energy"),
        stop_reason=training.stop_reason,
        tolerance=problem.choices.optimizer.tolerance,
        upper_bound=upper_bound,
        spin_tolerance=_spin_tolerance(problem, rounding),
        below=below,
        excess_error=extrapolated.error,
    )
    warnings = (*problem.prepared.space.warnings, *findings(evidence))
    irrep, irrep_notes = _irrep(problem, state, pieces[0])
    result = Result(
        energy=summary.energy,
        energy_error=summary.energy_error,
        variance=summary.variance,
        s2=sector.spin_squared + summary.spin_excess,
        s2_error=summary.spin_error,
        parameters=state.shape.parameters,
        steps=sum(saved.value.progress.step for saved in trainings),
        stop_reason=training.stop_reason,
        ranks=trainings[-1].ranks,
        seconds=sum(saved.seconds for saved in work.values()),
        converged=not warnings,
        warnings=warnings,
        mean_field_energy=problem.prepared.mean_field.energy,
        likely_excess=evidence.excess,
        sampling=summary.sampling,
        spin_function=_spin_summary(problem.coupling),
        extrapolated=extrapolated,
        irrep=irrep,
        notes=(*problem.prepared.space.notes, *irrep_notes, *_notes(problem, training)),
        excited=below,
        pretrain=_pretraining(work),
    )
    return Outcome(result, observables_of(problem).results(sums, rounding), _reached(problem, training, pieces[0]))


def _upper_bound(problem: Problem) -> float:
    """The lowest energy of a simpler state of the same spin and irrep. An excited state has none."""
    prepared = problem.prepared
    hamiltonian = prepared.space.hamiltonian
    if problem.below:
        return math.inf
    bounds = [math.inf if prepared.ci is None else prepared.ci.variational]
    if not hamiltonian.sector.labels:
        fields = filter(None, (prepared.mean_field, prepared.mean_field.broken_symmetry))
        bounds += [projected_energy(hamiltonian, field.alpha, field.beta) for field in fields]
    return min(bounds)


def _spin_tolerance(problem: Problem, rounding: float) -> float:
    """How far ⟨S²⟩ may be off before it is a finding."""
    if problem.coupling is None:
        return 1e-2
    return 100 * rounding + problem.coupling.loss * problem.hamiltonian.sector.particles**2


def _below(problem: Problem, training: Training, summary: Summary) -> Iterator[Below]:
    for number, lower in enumerate(problem.below):
        overlap, overlap_error = training.overlaps[number] if training.overlaps else (None, None)
        gap_error = math.hypot(summary.energy_error, lower.energy_error)
        yield Below(lower.folder, lower.converged, summary.energy - lower.energy, gap_error, overlap, overlap_error)


def _irrep(problem: Problem, state: State, piece: Piece) -> tuple[str | int | None, list[str]]:
    """The irrep that has the most weight in the state, and what there is to say of it."""
    space = problem.prepared.space
    irrep = problem.prepared.start_irrep
    notes = []
    if space.symmetry is not None:
        device = problem.machine.device
        walkers = piece.walkers and piece.walkers.on(device)
        configurations = walkers.configurations if walkers else all_configurations(state.shape.sector, device)
        amplitudes = state.amplitudes(configurations)
        weights = reweighting(amplitudes, walkers.exponent if walkers else 0.0, amplitudes.log.max())
        shares = sum_by(irreps_of(configurations, space.symmetry.labels), weights / weights.sum(), 8)
        irrep = space.symmetry.names[int(torch.argmax(shares))]
        if shares.max() < _PURE:
            names = zip(space.symmetry.names, shares.tolist(), strict=False)
            parts = ", ".join(f"{name} {share:.0%}" for name, share in names if share > 0.02)
            notes.append(f"The state mixes irreps ({parts}), as degenerate states may. `system.irrep` picks one.")
    if space.filed_irrep is not None and irrep is not None and space.filed_irrep != irrep:
        notes.append(
            f"The file has ISYM={space.filed_irrep}, but this is the lowest state of all, whose irrep is {irrep}. "
            "Set `system.irrep` to get another."
        )
    return irrep, notes


def _notes(problem: Problem, training: Training) -> Iterator[str]:
    if setbacks := training.progress.controls.setbacks:
        yield f"The energy ran away {setbacks} time(s), and the run went back to an earlier state."
    if problem.prepared.space.rotation is not None and "renyi2" in problem.choices.estimate.observables:
        yield (
            "renyi2 is for cuts between the localized orbitals that were sampled. For the input's, ask for it in a "
            "new run, which then keeps them."
        )


def _spin_summary(coupling: Coupling | None) -> SpinSummary | None:
    if coupling is None:
        return None
    return SpinSummary(coupling.path, coupling.function.terms, coupling.loss, coupling.flips)


def _pretraining(work: Mapping[str, Saved[Any]]) -> Pretraining | None:
    if "pretrain" not in work:
        return None
    fit, start = work["pretrain"].value.fits
    return Pretraining(work["dmrg"].value.energy, *fit, *start)


def _reached(problem: Problem, training: Training, piece: Piece) -> dict[str, str | float]:
    progress = training.progress
    reached: dict[str, str | float] = {
        "device": problem.machine.device.type,
        "ansatz.backend": problem.machine.backend,
        "ansatz.hidden": progress.hidden,
    }
    if progress.controls.damping > 0:
        reached["optimizer.damping"] = progress.controls.damping
        reached["optimizer.momentum"] = progress.controls.momentum
        reached["optimizer.whiten"] = progress.controls.whitening > 0
    if piece.walkers is not None:
        reached["sampler.exponent"] = piece.walkers.exponent
        reached["sampler.thinning"] = round(piece.walkers.thinning)
    return reached
