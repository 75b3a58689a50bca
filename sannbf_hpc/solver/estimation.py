"""The stages that measure a trained state, in independent pieces."""

import math
from dataclasses import replace

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.error_bars import recent_energy, weighted_mean
from sannbf_hpc.estimators.history import trace
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.estimators.measurement import ChainMeasurement, Measurement
from sannbf_hpc.estimators.summary import Sums, rounding_of
from sannbf_hpc.sampling.equilibration import measuring_walkers
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.parts import chains_of, energy_objective, observables_of
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Piece, Training

_FEWEST_ROUNDS = 2  # even where the time is up


def trained_state(problem: Problem, training: Training) -> State:
    return problem.ansatz.state(training.progress.average, training.progress.hidden)


def exact_sums(problem: Problem, state: State, origin: float) -> Sums:
    space = all_configurations(problem.hamiltonian.sector, problem.machine.device)
    return _measurement(problem, state, origin, DrawPlan(1)).sum_whole(space)


def chain_measurement(
    problem: Problem, state: State, origin: float, trained: Walkers, plan: DrawPlan
) -> tuple[ChainMeasurement, Walkers]:
    """Ready to sample, and its walkers after a burn-in; the same for every piece of an estimate.

    Local energies count from `origin`, and take the draws of the step's `plan`, or twice a number that is fixed.
    """
    choices = problem.choices
    sampler = chains_of(problem)
    count = max(16, min(max(choices.sampler.walkers, 256), choices.estimate.samples))
    walkers = measuring_walkers(sampler, state, trained, count, problem.stream("estimate", "burn-in"))
    energy = energy_objective(problem)
    guide = energy.guide(state, walkers.configurations, problem.stream("estimate", "guide"))
    control = plan.control if energy.makes_draws and choices.local_energy.control_variate != "off" else None
    draws = choices.local_energy.draws
    plan = DrawPlan(2 * draws.lowest if draws.is_fixed else draws.held(plan.count), guide, control)
    return ChainMeasurement(_measurement(problem, state, origin, plan), sampler, walkers), walkers


def _measurement(problem: Problem, state: State, origin: float, plan: DrawPlan) -> Measurement:
    local_energy = energy_objective(problem).local_energy
    local_energy = replace(local_energy, core_energy=local_energy.core_energy - origin, plan=plan)
    return Measurement(problem.world, state, local_energy, observables_of(problem))


def estimate(problem: Problem, name: str, listener: Listener, training: Training, others: Sums | None = None) -> None:
    """Make and save the piece `name`. With the sums of the `others`, go on until all reach `estimate.error`."""
    choices = problem.choices
    state = trained_state(problem, training)
    origin = recent_energy(trace(training.history, "energy"), problem.prepared.mean_field.energy)
    earlier: Saved[Piece] | None = listener.load(name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    if choices.sampler.is_exact:
        piece = Piece(origin, exact_sums(problem, state, origin))
        listener.save(name, Saved(piece, True, pace.seconds, problem.world.size))
        return

    progress = training.progress
    measurement, walkers = chain_measurement(problem, state, origin, progress.walkers, progress.controls.draws)
    done = 0
    rounds = math.ceil(choices.estimate.samples / len(walkers.configurations) / choices.estimate.pieces)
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
            figures = {"energy": origin + energy, "error": error}
            listener.update(Status(name, done, rounds, pace.seconds_left(done, rounds), False, figures))
        if done >= rounds or _is_out_of_time(problem, listener, pace, done, others is not None):
            return save(True)
        walkers = measurement.round(walkers, done, problem.stream(name, done))
        done += 1
        poll = listener.poll()
        if poll.save:
            save(False)
        if poll.interruption:
            raise poll.interruption


def _rounds_to_go(problem: Problem, rounds: int, error: float) -> int:
    error = math.hypot(error, rounding_of(problem.choices.ansatz.precision))
    return max(0, math.ceil(rounds * ((error / (problem.choices.estimate.error or math.inf)) ** 2 - 1)))


def _is_out_of_time(problem: Problem, listener: Listener, pace: Pace, done: int, is_last: bool) -> bool:
    """Each piece has its part of the estimate's seconds, and the last has what is left of the whole budget."""
    choices = problem.choices
    if choices.estimate_seconds == math.inf or (done < _FEWEST_ROUNDS and not is_last):
        return False
    is_late = pace.seconds * (1 + 1 / max(done, 4)) > choices.estimate_seconds / choices.estimate.pieces
    if is_last:
        is_late = listener.seconds_spent() > 0.99 * choices.optimizer.seconds
    return any(problem.world.gather_objects(is_late))


def merged(pieces: list[Piece]) -> Sums:
    """Chain i of every piece starts from the same walker, so their sums count as one chain's."""
    first, *rest = (piece.sums for piece in pieces)
    return {name: sum((sums[name] for sums in rest), first[name]) for name in first}
