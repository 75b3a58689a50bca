"""One state's estimate, its distance from the exact energy, and its verdict."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from sannbf_hpc.estimators.extrapolation import Extrapolated, after_step, combined, extrapolate, tail_excess
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.estimators.lanczos import Step
from sannbf_hpc.estimators.summary import Summary, Sums, rounding_of, summarize
from sannbf_hpc.estimators.verdict import Below, Evidence, findings, step_findings
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.kernels.bits import irreps_of
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.bounds import exact_bound, sampled_bound
from sannbf_hpc.solver.checks import Raced, doubts_of
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.result import Lanczos, Level
from sannbf_hpc.solver.values import Exact, Piece, Training, merged

_PURE = 0.9  # the weight of one irrep


class Measurements(NamedTuple):
    """The pieces of a state's estimate, and of its Lanczos step or else the exact energies."""

    pieces: list[Piece]
    steps: list[Piece]
    exact: Exact | None


class Assessed(NamedTuple):
    """One state's estimate and its verdict."""

    subject: Subject
    sums: Sums
    evidence: Evidence
    level: Level
    notes: list[str]


def assessed(
    subject: Subject, measured: Measurements, first_trainings: list[Saved[Training]], raced: Raced | None
) -> Assessed:
    """`first_trainings` are the stages of the state that was trained first, which the race was for."""
    problem = subject.problem
    prepared = problem.prepared
    training = subject.training
    sector = problem.hamiltonian.sector
    rounding = rounding_of(problem.choices.ansatz.precision)
    sums = merged(measured.pieces)
    summary = summarize(sums, measured.pieces[0].origin, rounding, sector.particles)
    is_first = training is first_trainings[-1].value
    history = [row for saved in first_trainings for row in saved.value.history] if is_first else training.history
    raced = None if problem.below else raced

    if measured.exact is None:
        lanczos = sampled_bound(measured.steps, summary, problem.below)
    else:
        lanczos = exact_bound(measured.exact, len(problem.below), summary)
    is_exact = lanczos is not None and lanczos.exact
    upper_bound = min(_upper_bound(problem), raced.upper_bound if raced else math.inf)
    extrapolated, with_tail = _extrapolations(problem, history, summary, lanczos)
    symmetry_doubt = 0.0 if is_exact else _symmetry_doubt(problem, training, summary)
    race_doubt = raced.doubt(summary.energy) if raced and not is_exact else 0.0
    if not is_exact:
        lowest = min(summary.energy, upper_bound, lanczos.energy if lanczos else math.inf)
        shift = max(extrapolated.energy - lowest, 0.0)
        doubts = shift, symmetry_doubt, min(race_doubt, summary.energy - with_tail)
        extrapolated = Extrapolated(extrapolated.energy - shift, math.hypot(extrapolated.error, *doubts))

    evidence = Evidence(
        summary=summary,
        excess=summary.energy - min(with_tail, extrapolated.energy),
        energies=trace(training.history, "energy"),
        stop_reason=training.stop_reason,
        tolerance=problem.choices.optimizer.tolerance,
        upper_bound=upper_bound,
        spin_tolerance=_spin_tolerance(problem, rounding),
        below=() if problem.root else tuple(_below(problem, training, summary)),
        excess_error=extrapolated.error,
        is_excited=bool(problem.below) or not is_first,
        symmetry_doubt=symmetry_doubt,
        variance_excess=summary.energy - extrapolate(history, summary).energy + tail_excess(summary),
        race_doubt=race_doubt,
        is_excess_exact=is_exact,
    )
    of_input = () if problem.root else (*prepared.space.warnings, *(() if is_exact else doubts_of(prepared, raced)))
    warnings = (*of_input, *findings(evidence))
    irrep, notes = _irrep(subject, measured.pieces[0])
    if lanczos is not None:
        own = (
            [] if is_exact else step_findings(evidence, lanczos.gain and summary.energy - lanczos.energy, lanczos.error)
        )
        lanczos = lanczos._replace(converged=not of_input and not own, warnings=(*of_input, *own))
    level = Level(
        energy=summary.energy,
        energy_error=summary.energy_error,
        gap=0.0,
        gap_error=0.0,
        variance=summary.variance,
        s2=sector.spin_squared + summary.spin_excess,
        s2_error=summary.spin_error,
        extrapolated=extrapolated,
        irrep=irrep,
        converged=not warnings,
        warnings=warnings,
        lanczos=lanczos,
    )
    return Assessed(subject, sums, evidence, level, [*notes, *_lanczos_notes(problem, lanczos)])


def _extrapolations(
    problem: Problem, history: History, summary: Summary, lanczos: Lanczos | None
) -> tuple[Extrapolated, float]:
    """Return the estimate of the exact energy, and what it would be if the whole tail of the variance counted."""
    if lanczos is not None and lanczos.exact:
        return Extrapolated(lanczos.energy, lanczos.error), lanczos.energy
    extrapolated = extrapolate(history, summary)
    with_tail = extrapolated._replace(energy=extrapolated.energy - tail_excess(summary))
    if lanczos is not None and lanczos.gain > 0:
        extrapolated = with_tail = after_step(history, summary, Step(*lanczos[:4]))
    if problem.prepared.ci is not None:
        of_ci = Extrapolated(*problem.prepared.ci[1:])
        extrapolated, with_tail = (combined(own, of_ci) for own in (extrapolated, with_tail))
    return extrapolated, with_tail.energy


def _lanczos_notes(problem: Problem, lanczos: Lanczos | None) -> Iterator[str]:
    if lanczos is None and problem.choices.lanczos != "off":
        yield "There was no time for a Lanczos step. `sannbf estimate` adds it."
    elif lanczos is not None and not lanczos.exact and not lanczos.gain:
        yield (
            f"The Lanczos step's gain is lost in its noise of {1e3 * lanczos.gain_error:.2g} mHa, so `lanczos` "
            "claims none and repeats `energy`. More `estimate.samples` lower the noise."
        )


def _symmetry_doubt(problem: Problem, training: Training, summary: Summary) -> float:
    """No state lies far below the selected CI's estimate, which is of every symmetry."""
    projector = training.progress.projector
    ci = problem.prepared.ci
    if projector is None:
        return 0.0
    return min(projector.doubt, math.inf if ci is None else max(summary.energy - ci.estimate + ci.error, 0.0))


def _upper_bound(problem: Problem) -> float:
    """An energy that a simpler method reaches for this state."""
    prepared = problem.prepared
    hamiltonian = prepared.space.hamiltonian
    bounds = [math.inf if prepared.ci is None else prepared.ci.variational]
    if problem.root and prepared.ci is not None:  # excited states lie close, and a missed one shifts all above it
        bounds.append(prepared.ci.estimate + 3 * prepared.ci.error)
    if not hamiltonian.sector.labels and not problem.below:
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


def _irrep(subject: Subject, piece: Piece) -> tuple[str | int | None, list[str]]:
    """The irrep that has the most weight in the state, and what there is to say of it."""
    problem = subject.problem
    state = subject.state
    space = problem.prepared.space
    # A projection may have picked a small part of the start.
    irrep = None if subject.training.progress.projector else problem.prepared.start_irrep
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
    if space.filed_irreps and irrep is not None and irrep not in space.filed_irreps:
        notes.append(
            f"The file has ISYM={space.filed_irreps[0]}, but this is the lowest state of all, whose irrep is "
            f"{irrep}. Set `system.irrep` to get another."
        )
    return irrep, notes
