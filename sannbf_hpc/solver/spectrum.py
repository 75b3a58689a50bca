"""Several states in one run: each is trained above those before it, and then H is diagonalized in their span."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from sannbf_hpc.ansatz.superposition import Basis, Superposition
from sannbf_hpc.ci.energies import Root
from sannbf_hpc.estimators.error_bars import recent_energy
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.measurement import GROUPS
from sannbf_hpc.estimators.overlap import Samples
from sannbf_hpc.estimators.span import SpanMeasurement, Transitions, eigenstates
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_configurations, log_norm_of
from sannbf_hpc.solver.estimation import Subject, is_out_of_time
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.parts import chains_of
from sannbf_hpc.solver.preparation import couple
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import LowerState, Piece, Training

_UNMIXED = 0.99  # the squared overlap with one trained state


def problem_above(problem: Problem, training: Training, roots: Sequence[Root]) -> Problem:
    """That of the next state, once this one has had its `training`."""
    progress = training.progress
    lower = LowerState(
        folder=f"state {problem.root + 1}",
        energy=recent_energy(trace(training.history, "energy"), problem.prepared.mean_field.energy),
        energy_error=0.0,
        converged=True,
        ansatz=progress.choices_of(problem.choices.ansatz),
        spin=problem.coupling.function if problem.coupling else None,
        parameters=progress.average,
        walkers=progress.walkers,
        projector=progress.projector,
    )
    prepared = replace(problem.prepared, ci=None, start_irrep=None)
    coupling = problem.coupling
    if problem.root < len(roots):
        prepared = replace(prepared, ci=roots[problem.root].energies, start=roots[problem.root].start)
        if coupling is not None and coupling.flips:  # that start has S_z = S
            coupling = couple(problem.choices.spin, 0)
    below = (*problem.below, lower)
    above = replace(problem, prepared=prepared, coupling=coupling, mps=None, chosen=None, has_close_states=False)
    return replace(above, below=below, root=problem.root + 1)


def measure_span(subjects: Sequence[Subject], listener: Listener) -> None:
    """Make and save the stage `span`. The states may be of different irreps."""
    problem = subjects[0].problem
    world = problem.world
    earlier: Saved[Piece] | None = listener.load("span")
    pace = Pace(earlier.seconds if earlier else 0.0)
    if problem.choices.sampler.is_exact:
        piece = _summed_span(subjects)
        listener.save("span", Saved(piece, True, pace.seconds, world.size))
        return

    sampler = chains_of(problem)
    stream = problem.stream("span")
    piece = earlier.value if earlier else _first_piece(subjects)
    assert piece.walkers is not None
    walkers = piece.walkers.on(problem.machine.device)
    basis = Basis(tuple(subject.state for subject in subjects), piece.sums["log_scales"])
    local_energies = (own.local_energy(piece.origin, own.training.progress.walkers) for own in subjects)
    measurement = SpanMeasurement(basis, tuple(local_energies))
    count = len(walkers.configurations)
    mine = world.share(count)
    numbers = torch.arange(count, device=problem.machine.device)[mine]
    groups = min(GROUPS, count)
    rounds = math.ceil(problem.choices.estimate.samples / count)

    def save(finished: bool = False) -> None:
        listener.save("span", Saved(piece, finished, pace.seconds, world.size))

    while piece.rounds < rounds and not is_out_of_time(problem, listener, pace, piece.rounds):
        walkers, amplitudes, _ = sampler.next_sample(basis, walkers, stream.child(piece.rounds))
        weights = reweighting(amplitudes, walkers.exponent, 0.0)
        uniform = stream.child(piece.rounds, "draws").uniform(numbers, 1)[0]
        added = measurement.empty_sums(groups)
        measurement.add(added, numbers % groups, walkers.configurations[mine], weights[mine], uniform)
        sums = {name: world.sum(part).cpu().numpy() + piece.sums.get(name, 0) for name, part in added.items()}
        piece = Piece(piece.origin, piece.sums | sums, piece.rounds + 1, walkers)
        listener.update(Status("span", piece.rounds, rounds, pace.seconds_left(piece.rounds, rounds), False, {}))
        listener.poll().obey(save)
    save(True)


def _summed_span(subjects: Sequence[Subject]) -> Piece:
    problem = subjects[0].problem
    world = problem.world
    origin = subjects[0].origin
    sector = problem.hamiltonian.sector
    if any(own.state.shape.sector != sector for own in subjects):
        sector = replace(sector, labels=(), irrep=0)
    space = all_configurations(sector, problem.machine.device)
    log_norms = [log_norm_of(world, own.state, space) for own in subjects]
    basis = Basis(tuple(subject.state for subject in subjects), np.array(log_norms))
    measurement = SpanMeasurement(basis, tuple(own.local_energy(origin, None).exact for own in subjects))
    configurations, _, weights = Samples.everywhere(world, basis, space)
    sums = measurement.empty_sums(1)
    nothing = torch.zeros_like(weights)
    measurement.add(sums, nothing.long(), configurations, weights, nothing)
    totals = {name: world.sum(part).cpu().numpy() for name, part in sums.items()}
    return Piece(origin, totals | {"log_scales": basis.log_scales})


def _first_piece(subjects: Sequence[Subject]) -> Piece:
    """No sums yet, and as many walkers of each state, which have settled in the span."""
    problem = subjects[0].problem
    settled = [subject.equilibrated()[1] for subject in subjects]
    logs = (own.state.amplitudes(walkers.configurations).log for own, walkers in zip(subjects, settled, strict=True))
    basis = Basis(tuple(subject.state for subject in subjects), np.array([float(log.median()) for log in logs]))
    mixed = torch.stack([walkers.configurations for walkers in settled], dim=1).flatten(0, 1)
    exponent = min(walkers.exponent for walkers in settled)
    walkers = Walkers(mixed[: len(mixed) // len(settled)], exponent, max(walkers.thinning for walkers in settled))
    burn_in = problem.choices.sampler.burn_in
    walkers = chains_of(problem).advance(basis, walkers, burn_in, problem.stream("span", "burn-in")).walkers
    return Piece(subjects[0].origin, {"log_scales": basis.log_scales}, 0, walkers)


def unmixed(subjects: Sequence[Subject], span: Piece) -> list[Subject]:
    """The eigenstates of H in the span of the trained states, lowest first."""
    basis = Basis(tuple(subject.state for subject in subjects), span.sums["log_scales"])
    found = eigenstates(span.sums)
    visited = torch.cat([subject.visited.cpu() for subject in subjects])
    states = []
    for subject, coefficients, leading, share in zip(subjects, found.coefficients.T, found.leading, found.shares):  # noqa: B905
        state = Superposition(basis, coefficients, int(leading))
        states.append(Subject(subject.problem, state, subjects[leading].training, visited, share > _UNMIXED))
    return states


def transitions_of(problem: Problem, span: Piece) -> Transitions:
    return Transitions(span.sums, problem.of_holes, problem.prepared.space.rotation)
