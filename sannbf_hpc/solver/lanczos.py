"""The stage that samples a Lanczos step of each trained state."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from sannbf_hpc.estimators.heavy import heavy_set
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.residuals import Denominators, ResidualSpan, Samples, diagonal_energies
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.sampling.equilibration import spread_out
from sannbf_hpc.sampling.sampler import ChainSampler, Walkers
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.values import Piece

_GROUPS = 128
_FEW_DRAWS = 128  # may be all of a lattice's row, where half as many would be noisier by far
# A sample costs about two of the estimate's or the training's.
_SHARE_OF_ESTIMATE = 1 / 4
_SHARE_OF_TRAINING = 1 / 16
_WEIGHT_SPREAD = 1.25


def sample_steps(subjects: Sequence[Subject], name: str, listener: Listener, deadlines: Sequence[float]) -> None:
    """Make and save the stage `name`: one piece for each state, which has to end by its deadline."""
    world = subjects[0].problem.world
    earlier: Saved[tuple[Piece, ...]] | None = listener.load(name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    pieces = list(earlier.value) if earlier else [Piece(subject.origin, {}) for subject in subjects]

    def save(finished: bool = False) -> None:
        listener.save(name, Saved(tuple(pieces), finished, pace.seconds, world.size))

    for number, (subject, deadline) in enumerate(zip(subjects, deadlines, strict=True)):
        rounds = _rounds_for(subject)
        if pieces[number].rounds >= rounds or listener.is_late(world, deadline):
            continue
        ended = pace.seconds
        for piece in rounds_after(pieces[number], subject, name):
            pieces[number] = piece
            done = piece.rounds
            total = None if rounds == math.inf else int(rounds)
            listener.update(Status(name, done, total, total and pace.seconds_left(done, total), False, {}))
            duration = pace.seconds - ended
            ended = pace.seconds
            if done >= rounds or listener.is_late(world, deadline - duration / 2):
                break
            listener.poll().obey(save)
    save(True)


def _rounds_for(subject: Subject) -> float:
    """A training that has used its part of a time budget leaves the rest to this."""
    choices = subject.problem.choices
    if subject.training.stop_reason == "time limit" and choices.lanczos_seconds < math.inf:
        return math.inf
    trained = float(np.nansum(trace(subject.training.history, "walkers")))
    samples = max(_SHARE_OF_ESTIMATE * choices.estimate.samples, _SHARE_OF_TRAINING * trained)
    return math.ceil(samples / subject.chains / choices.estimate.pieces)


def rounds_after(piece: Piece, subject: Subject, name: str) -> Iterator[Piece]:
    """Yield the piece with one more round each time. Chain i of every piece starts from the same walker."""
    problem = subject.problem
    world = problem.world
    sampler, walkers = residual_walkers(subject)
    span, reference = residual_span(subject, walkers)
    walkers = (piece.walkers or walkers).on(problem.machine.device)
    mine = world.share(subject.chains)
    numbers = torch.arange(subject.chains, device=problem.machine.device)[mine]
    groups = min(_GROUPS, subject.chains)
    while True:
        stream = problem.stream(name, piece.rounds)
        walkers, amplitudes, _ = sampler.next_sample(subject.state, walkers, stream)
        own = amplitudes.take(mine)
        weights = reweighting(own, walkers.exponent, reference)
        terms = span.terms(Samples(numbers, walkers.configurations[mine], own, weights, walkers.exponent), stream)
        added = {key: world.sum(sum_by(numbers % groups, part, groups)).cpu().numpy() for key, part in terms.items()}
        sums = {key: part + piece.sums.get(key, 0.0) for key, part in added.items()}
        piece = replace(piece, sums=sums, rounds=piece.rounds + 1, walkers=walkers)
        yield piece


def residual_walkers(subject: Subject) -> tuple[ChainSampler, Walkers]:
    """Return walkers of a flatter distribution than the estimate's, since the residual lies where the state is small.

    Where one determinant leads, the estimate's would miss half of it, and so would the error bar.
    """
    sampler, walkers = subject.equilibrated(_WEIGHT_SPREAD)
    return sampler, spread_out(sampler, subject.state, walkers, subject.problem.stream("lanczos", "spread"))


def residual_span(subject: Subject, walkers: Walkers) -> tuple[ResidualSpan, float]:
    """Return the span that suits these walkers, and the log amplitude that their weights refer to."""
    problem = subject.problem
    state = subject.state
    amplitudes = state.amplitudes(walkers.configurations)
    reference = float(amplitudes.log.max())
    weights = reweighting(amplitudes, walkers.exponent, reference)
    weights /= weights.sum()
    energies = diagonal_energies(problem.hamiltonian, walkers.configurations)
    centre = weights @ energies
    # The walkers' flatter distribution reaches as high as the residual does.
    unit = max(float((energies - centre).square().mean().sqrt()), 1e-6)
    local_energy = subject.local_energy(subject.origin, walkers)
    # Each sample has two local energies, which so make the estimate's draws between them.
    plan = local_energy.plan
    local_energy = replace(local_energy, plan=replace(plan, count=max(plan.count / 2, min(plan.count, _FEW_DRAWS))))
    heavy = heavy_set(problem.world, state, local_energy, walkers, reference)
    denominators = Denominators(problem.hamiltonian, float(centre), unit)
    return ResidualSpan(problem.world, state, local_energy, heavy, denominators), reference
