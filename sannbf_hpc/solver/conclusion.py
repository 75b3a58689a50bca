"""From the stages' work to a result and its verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.summary import rounding_of
from sannbf_hpc.estimators.verdict import Below
from sannbf_hpc.settings import ORBITAL_BOUND
from sannbf_hpc.solver.assessment import Assessed, Measurements, assessed
from sannbf_hpc.solver.bounds import corrected, gaps_of
from sannbf_hpc.solver.checks import Raced, check_of
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.levels import related_levels, spectrum_notes, spectrum_warnings
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.result import Level, Outcome, Pretraining, Result, SpinSummary
from sannbf_hpc.solver.spectrum import transitions_of
from sannbf_hpc.solver.values import Correction, Coupling, Dmrg, Exact, Piece, Training

_OF_THE_LOWEST = ("energy", "energy_error", "variance", "s2", "s2_error", "extrapolated", "irrep", "lanczos", "nevpt2")


class Finished(NamedTuple):
    """The work of the stages before the result. What a run has no stage for is None.

    Attributes:
        optimizations: The stages of the state that was trained first.
        pieces: Those of each state's estimate.
        steps: For each piece of the Lanczos step, that of each state.
        corrections: Of NEVPT2, for each state or for none.
        seconds: Of all the stages.
    """

    optimizations: list[Saved[Training]]
    pieces: list[list[Piece]]
    steps: list[tuple[Piece, ...]]
    exact: Exact | None
    raced: Raced | None
    span: Piece | None
    roots: tuple[Root, ...] | None
    dmrg: Dmrg | None
    pretraining: Training | None
    corrections: tuple[Correction, ...]
    seconds: float


def conclude(subjects: Sequence[Subject], work: Finished) -> Outcome:
    """Return the result for these states, which come lowest first."""
    trainings = work.optimizations
    states = [
        assessed(subject, Measurements(pieces, [own[number] for own in work.steps], work.exact), trainings, work.raced)
        for number, (subject, pieces) in enumerate(zip(subjects, work.pieces, strict=True))
    ]
    for number, correction in enumerate(work.corrections):
        states[number] = states[number]._replace(level=_with_nevpt2(states[number].level, correction))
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
        if work.exact is not None and work.exact.spin_correlations is not None:
            of_orbitals = work.exact.spin_correlations[len(state.subject.problem.below)]
            of_groups = state.subject.observables.by_groups(of_orbitals)
            observables[f"{prefix}exact_group_spin_correlation"] = Measured(of_groups, np.zeros_like(of_groups))
        if (leading := state.subject.observables.leading_occupations(state.sums)) is not None:
            occupations[prefix + "leading_configurations"] = leading
    one_body = lowest.subject.observables.one_body(lowest.sums)
    warnings = list(lowest.level.warnings)
    is_exact = lowest.evidence.is_excess_exact
    notes = [*space.notes, *lowest.notes, *_notes(problem, lowest.subject.training)]
    levels: tuple[Level, ...] = ()
    if (span := work.span) is not None:
        transitions = transitions_of(problem, span)
        observables["transition_rdm1"] = transitions.between_eigenstates()
        one_body = observables["transition_rdm1"].value[0, 0]
        levels = related_levels([state.level for state in states], transitions, space.atomic)
        warnings += spectrum_warnings(levels, span)
        notes += () if is_exact else spectrum_notes(len(work.roots or ()), len(levels))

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
        excited=tuple(_with_best_gaps(problem, lowest)),
        pretrain=_pretraining(work),
        states=levels,
        checked=check_of(problem.prepared, work.raced, is_exact),
        starts=work.raced.listed(problem.prepared) if work.raced else (),
    )
    molden = None if space.atomic is None or one_body is None else space.atomic.natural_orbitals_molden(one_body)
    return Outcome(result, observables, _reached(lowest.subject.training, work.pieces[0][0]), occupations, molden)


def _with_nevpt2(level: Level, correction: Correction) -> Level:
    warnings = (*level.warnings, *correction.warnings)
    return replace(level, nevpt2=corrected(level, correction), warnings=warnings, converged=not warnings)


def _with_best_gaps(problem: Problem, state: Assessed) -> Iterator[Below]:
    for lower, below in zip(problem.below, state.evidence.below, strict=False):
        gaps = gaps_of([lower, state.level])
        gap, gap_error = gaps.of(1)
        yield below._replace(gap=gap, gap_error=gap_error, gap_from=gaps.source)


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
    if training.progress.sets is not None:
        reached["ansatz.sets"] = training.progress.sets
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
