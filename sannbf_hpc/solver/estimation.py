"""The stages that measure a trained state, in independent pieces."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable, State
from sannbf_hpc.estimators.error_bars import recent_energy, weighted_mean
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.local_energy import DrawPlan, LocalEnergy
from sannbf_hpc.estimators.measurement import ChainMeasurement, Measurement
from sannbf_hpc.estimators.observables import Observables
from sannbf_hpc.estimators.summary import Sums, rounding_of
from sannbf_hpc.kernels.bits import pack
from sannbf_hpc.sampling.equilibration import WEIGHT_SPREAD, measuring_walkers
from sannbf_hpc.sampling.sampler import ChainSampler, Walkers
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.parts import chains_of, energy_objective, observables_of
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Piece, Training

_FEWEST_ROUNDS = 2  # even where the time is up
STEPS_IN_AN_ESTIMATE = 8  # the work of its burn-in and its fewest rounds


def trained_state(problem: Problem, training: Training) -> State:
    return training.progress.averaged_state(problem.ansatz)


@dataclass(frozen=True, eq=False)
class Subject:
    """A state to be measured.

    Attributes:
        training: The one that made the state, or most of it.
        visited: The walkers of all the trainings that it is made of.
        is_unmixed: Whether it is so nearly that training's state that the control variate of one serves the other.
    """

    problem: Problem
    state: Measurable
    training: Training
    visited: Tensor
    is_unmixed: bool = True

    @staticmethod
    def trained(problem: Problem, training: Training) -> "Subject":
        return Subject(problem, trained_state(problem, training), training, training.progress.walkers.configurations)

    @property
    def origin(self) -> float:
        """An energy near its own, from which its local energies count."""
        return recent_energy(trace(self.training.history, "energy"), self.problem.prepared.mean_field.energy)

    @cached_property
    def observables(self) -> Observables:
        return observables_of(self.problem, self.visited)

    def measuring(self, *names: str, samples: int | None = None) -> "Subject":
        """Return it with other observables, and with another number of `samples` if that is given."""
        choices = self.problem.choices
        estimate = replace(choices.estimate, observables=names, groups=None, pieces=1)
        if samples is not None:
            estimate = replace(estimate, samples=samples, error=None)
        return replace(self, problem=replace(self.problem, choices=replace(choices, estimate=estimate)))

    @property
    def chains(self) -> int:
        choices = self.problem.choices
        trained = len(self.training.progress.walkers.configurations)
        walkers = trained if choices.sampler.is_planned else max(choices.sampler.walkers, 256)
        return max(16, min(walkers, choices.estimate.samples))

    def equilibrated(self, weight_spread: float = WEIGHT_SPREAD) -> tuple[ChainSampler, Walkers]:
        """Its walkers after a burn-in; the same for every piece of an estimate."""
        sampler = chains_of(self.problem)
        trained = self.training.progress.walkers
        stream = self.problem.stream("estimate", "burn-in")
        return sampler, measuring_walkers(sampler, self.state, trained, self.chains, stream, weight_spread)

    def local_energy(self, origin: float, walkers: Walkers | None) -> LocalEnergy:
        """Counted from `origin`. With `walkers` it has the training's last draws, or twice a number that is fixed."""
        choices = self.problem.choices.local_energy
        energy = energy_objective(self.problem)
        plan = DrawPlan(1)
        if walkers is not None:
            last = self.training.progress.draws
            stream = self.problem.stream("estimate", "guide")
            guide = energy.guide(self.state, walkers.configurations.to(self.problem.machine.device), stream)
            is_controlled = energy.makes_draws and choices.control_variate != "off" and self.is_unmixed
            count = 2 * choices.draws.lowest if choices.draws.is_fixed else choices.draws.held(last.count)
            plan = DrawPlan(count, guide, last.control if is_controlled else None)
        return replace(energy.local_energy, core_energy=energy.local_energy.core_energy - origin, plan=plan)


def electron_amplitudes(subject: Subject, occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sign and log|Ψ| of the electrons' determinants [B, 2, K], with PySCF's phases."""
    phase = 1
    if subject.problem.of_holes:
        occupied = ~occupied[:, ::-1]
        phase = 1 - 2 * (occupied.sum(axis=1) @ np.arange(occupied.shape[2]) % 2)
    values = subject.state.amplitudes(pack(torch.tensor(occupied, device=subject.problem.machine.device)))
    return phase * values.sign.cpu().numpy(), values.log.cpu().numpy()


def exact_sums(subject: Subject, origin: float) -> Sums:
    problem = subject.problem
    space = all_configurations(problem.hamiltonian.sector, problem.machine.device)
    return _measurement(subject, origin, None).sum_whole(space)


def chain_measurement(subject: Subject, origin: float) -> tuple[ChainMeasurement, Walkers]:
    """Ready to sample, with its walkers."""
    sampler, walkers = subject.equilibrated()
    return ChainMeasurement(_measurement(subject, origin, walkers), sampler, walkers), walkers


def _measurement(subject: Subject, origin: float, walkers: Walkers | None) -> Measurement:
    return Measurement(subject.problem.world, subject.state, subject.local_energy(origin, walkers), subject.observables)


def estimate(subject: Subject, name: str, listener: Listener, others: Sums | None = None) -> None:
    """Make and save the piece `name`. With the sums of the `others`, go on until all reach `estimate.error`."""
    problem = subject.problem
    choices = problem.choices
    origin = subject.origin
    earlier: Saved[Piece] | None = listener.load(name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    if choices.sampler.is_exact:
        piece = Piece(origin, exact_sums(subject, origin))
        listener.save(name, Saved(piece, True, pace.seconds, problem.world.size))
        return

    measurement, walkers = chain_measurement(subject, origin)
    pieces = 1 if problem.root else choices.estimate.pieces
    done = 0
    rounds = math.ceil(choices.estimate.samples / len(walkers.configurations) / pieces)
    if earlier is not None and earlier.value.walkers is not None:
        done = earlier.value.rounds
        walkers = earlier.value.walkers.on(problem.machine.device)
        measurement.restore(earlier.value.sums)
        listener.note(f"{name}: resuming at round {done}")

    def save(finished: bool) -> None:
        piece = Piece(origin, measurement.sums(), done, walkers)
        listener.save(name, Saved(piece, finished, pace.seconds, problem.world.size))

    while True:
        if others is not None or done:
            sums = measurement.energy_sums()
            energy, error = weighted_mean(*(sums[key] + (others[key] if others else 0) for key in ("w_e", "w")))
            if others is not None:
                rounds = done + _rounds_to_go(problem, done + int(others["samples"][0]), error)
            elif problem.root and done >= rounds:
                rounds = done + _rounds_to_go(problem, done, error)
            figures = {"energy": origin + energy, "error": error}
            listener.update(Status(name, done, rounds, pace.seconds_left(done, rounds), False, figures))
        if done >= rounds or is_out_of_time(problem, listener, pace, done, pieces, others is not None):
            return save(True)
        walkers = measurement.round(walkers, done, problem.stream(name, done))
        done += 1
        listener.poll().obey(lambda: save(False))


def _rounds_to_go(problem: Problem, rounds: int, error: float) -> int:
    error = math.hypot(error, rounding_of(problem.choices.ansatz.precision))
    return max(0, math.ceil(rounds * ((error / (problem.choices.estimate.error or math.inf)) ** 2 - 1)))


def is_out_of_time(
    problem: Problem, listener: Listener, pace: Pace, done: int, pieces: int = 1, is_last: bool = False
) -> bool:
    """Each piece has its part of the estimate's seconds, and the last has what is left of the whole budget."""
    choices = problem.choices
    if choices.estimate_seconds == math.inf or (done < _FEWEST_ROUNDS and not is_last):
        return False
    is_late = pace.seconds * (1 + 1 / max(done, 4)) > choices.estimate_seconds / pieces
    if is_last:
        is_late = listener.seconds_spent() > 0.99 * choices.optimizer.seconds - choices.lanczos_seconds
    return any(problem.world.gather_objects(is_late))
