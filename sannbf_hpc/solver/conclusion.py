"""From the stages' work to a result and its verdict."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.extrapolation import Extrapolated, combined, extrapolate, tail_excess
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.summary import Summary, Sums, rounding_of, summarize
from sannbf_hpc.estimators.verdict import Below, Evidence, findings
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.kernels.bits import irreps_of
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.settings import ORBITAL_BOUND
from sannbf_hpc.solver.estimation import Subject, merged
from sannbf_hpc.solver.levels import related_levels, spectrum_notes, spectrum_warnings
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.result import Level, Outcome, Pretraining, Result, SpinSummary
from sannbf_hpc.solver.spectrum import transitions_of
from sannbf_hpc.solver.values import Coupling, Dmrg, Piece, Training

_PURE = 0.9  # the weight of one irrep
_OF_THE_LOWEST = ("energy", "energy_error", "variance", "s2", "s2_error", "extrapolated", "irrep")


class _Assessed(NamedTuple):
    """One state's estimate and its verdict."""

    subject: Subject
    sums: Sums
    evidence: Evidence
    level: Level
    notes: list[str]


class Finished(NamedTuple):
    """The work of the stages before the result. What a run has no stage for is None.

    Attributes:
        optimizations: The stages of the state that was trained first.
        pieces: Those of each state's estimate.
        seconds: Of all the stages.
    """

    optimizations: list[Saved[Training]]
    pieces: list[list[Piece]]
    span: Piece | None
    roots: tuple[Root, ...] | None
    dmrg: Dmrg | None
    pretraining: Training | None
    seconds: float


def conclude(subjects: Sequence[Subject], work: Finished) -> Outcome:
    """Return the result for these states, which come lowest first."""
    trainings = work.optimizations
    states = [_assessed(*pair, trainings) for pair in zip(subjects, work.pieces, strict=True)]
    lowest = states[0]
    problem = lowest.subject.problem
    space = problem.prepared.space
    rounding = rounding_of(problem.choices.ansatz.precision)

    observables: dict[str, Measured] = {}
    occupations = {}
    for number, state in enumerate(states, 1):
        prefix = f"state{number}." if number > 1 else ""
        measured = state.subject.observables.results(state.sums, rounding)
        observables |= {prefix + name: value for name, value in measured.items()}
        if (leading := state.subject.observables.leading_occupations(state.sums)) is not None:
            occupations[prefix + "leading_configurations"] = leading
    one_body = lowest.subject.observables.one_body(lowest.sums)
    warnings = [*space.warnings, *lowest.level.warnings]
    notes = [*space.notes, *lowest.notes, *_notes(problem, lowest.subject.training)]
    levels: tuple[Level, ...] = ()
    if (span := work.span) is not None:
        transitions = transitions_of(problem, span)
        observables["transition_rdm1"] = transitions.between_eigenstates()
        one_body = observables["transition_rdm1"].value[0, 0]
        levels = related_levels([state.level for state in states], transitions, space.atomic)
        warnings += spectrum_warnings(levels, span)
        notes += spectrum_notes(len(work.roots or ()), len(levels))

    result = Result(
        **{name: getattr(lowest.level, name) for name in _OF_THE_LOWEST},
        parameters=lowest.subject.state.shape.parameters,
        steps=sum(saved.value.progress.step for saved in trainings),
        stop_reason=lowest.subject.training.stop_reason,
        ranks=trainings[-1].ranks,
        seconds=work.seconds,
        converged=not warnings,
        warnings=tuple(warnings),
        mean_field_energy=problem.prepared.mean_field.energy,
        likely_excess=max(lowest.level.energy - lowest.level.extrapolated.energy, 0.0),
        sampling=lowest.evidence.summary.sampling,
        spin_function=_spin_summary(problem.coupling),
        notes=tuple(notes),
        excited=lowest.evidence.below,
        pretrain=_pretraining(work),
        states=levels,
    )
    molden = None if space.atomic is None or one_body is None else space.atomic.natural_orbitals_molden(one_body)
    return Outcome(result, observables, _reached(lowest.subject.training, work.pieces[0][0]), occupations, molden)


def _assessed(subject: Subject, pieces: list[Piece], first_trainings: list[Saved[Training]]) -> _Assessed:
    """`first_trainings` are the stages of the state that was trained first."""
    problem = subject.problem
    training = subject.training
    sector = problem.hamiltonian.sector
    rounding = rounding_of(problem.choices.ansatz.precision)
    sums = merged(pieces)
    summary = summarize(sums, pieces[0].origin, rounding, sector.particles)

    is_first = training is first_trainings[-1].value
    history = [row for saved in first_trainings for row in saved.value.history] if is_first else training.history
    extrapolated = extrapolate(history, summary)
    with_tail = extrapolated._replace(energy=extrapolated.energy - tail_excess(summary))
    variance_excess = summary.energy - with_tail.energy
    if problem.prepared.ci is not None:
        of_ci = Extrapolated(*problem.prepared.ci[1:])
        extrapolated, with_tail = (combined(own, of_ci) for own in (extrapolated, with_tail))
    doubt = _symmetry_doubt(problem, training, summary)
    extrapolated = extrapolated._replace(error=math.hypot(extrapolated.error, doubt))
    evidence = Evidence(
        summary=summary,
        excess=max(summary.energy - with_tail.energy, 0.0),
        energies=trace(training.history, "energy"),
        stop_reason=training.stop_reason,
        tolerance=problem.choices.optimizer.tolerance,
        upper_bound=_upper_bound(problem),
        spin_tolerance=_spin_tolerance(problem, rounding),
        below=() if problem.root else tuple(_below(problem, training, summary)),
        excess_error=extrapolated.error,
        is_excited=bool(problem.below) or not is_first,
        symmetry_doubt=doubt,
        variance_excess=variance_excess,
    )
    warnings = tuple(findings(evidence))
    irrep, notes = _irrep(subject, pieces[0])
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
    )
    return _Assessed(subject, sums, evidence, level, notes)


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


def _notes(problem: Problem, training: Training) -> Iterator[str]:
    if setbacks := training.progress.setbacks:
        yield f"The energy ran away {setbacks} time(s), and the run went back to an earlier state."
    if projector := training.progress.projector:
        yield (
            f"The state was projected on {len(projector)} symmetries of the integrals, so its observables have those "
            "too. `ansatz.symmetrize = false` leaves it as it started."
        )
    if problem.choices.switched_off:
        yield problem.choices.switched_off
    unrotated = ORBITAL_BOUND if problem.choices.orbitals.may_localize else (*ORBITAL_BOUND, "orbital_entropy")
    bound = [name for name in problem.choices.estimate.observables if name in unrotated]
    if problem.prepared.space.rotation is not None and bound:
        yield (
            f"{', '.join(bound)}: given in the localized orbitals that were sampled, `Run.rotation`. For the input's, "
            "ask for that in a new run without `system.orbitals`, which then keeps them."
        )


def _spin_summary(coupling: Coupling | None) -> SpinSummary | None:
    if coupling is None:
        return None
    return SpinSummary(coupling.path, coupling.function.terms, coupling.loss, coupling.flips)


def _pretraining(work: Finished) -> Pretraining | None:
    if work.dmrg is None or work.pretraining is None or work.pretraining.fits is None:
        return None
    fit, start = work.pretraining.fits
    return Pretraining(work.dmrg.energy, *fit, *start)


def _reached(training: Training, piece: Piece) -> dict[str, str | float]:
    """Return the campaign keys that adapted or that the machine decided, as they were at the last step."""
    reached: dict[str, str | float] = {"ansatz.hidden": training.progress.hidden}
    if training.made_on is not None:
        reached["device"], reached["ansatz.backend"] = training.made_on
    if training.history and (last := training.history[-1]).momentum >= 0:
        reached["optimizer.damping"] = last.damping
        reached["optimizer.momentum"] = last.momentum
        reached["optimizer.whiten"] = last.whitening > 0
    if piece.walkers is not None:
        reached["sampler.walkers"] = len(training.progress.walkers.configurations)
        reached["sampler.exponent"] = piece.walkers.exponent
        reached["sampler.thinning"] = round(piece.walkers.thinning)
    return reached
