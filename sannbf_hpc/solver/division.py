"""How the end of a time budget is divided between the last steps and the Lanczos step.

More steps lower the bound, and more samples its error bar. The division makes the sum of the two lowest. What the steps
still gain is in the history. The noise of the samples differs widely between states, so a short pilot measures it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.estimators.history import History, since_restart, trace
from sannbf_hpc.estimators.lanczos import Step, lanczos_step
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.estimation import STEPS_IN_AN_ESTIMATE, Subject
from sannbf_hpc.solver.lanczos import rounds_after
from sannbf_hpc.solver.listener import Listener, Pace
from sannbf_hpc.solver.values import Piece

_PILOT_SHARE = 0.02  # of the budget, like the least and the most that the Lanczos step gets
_LEAST_SHARE = 0.04
_MOST_SHARE = 0.3
_FEWEST_STEPS = 64  # with fewer, the pilot's burn-in alone would cost more than a better division gains
_TIMED_STEPS = 12
_FEWEST_SAMPLES = 4096  # fewer would miss the tail of the noise
_CLEAR_GAIN = 6.0  # error bars: such a gain ends the pilot, and is still significant if its noise was underrated
# The bound falls less than the energy, and each doubling of the steps gains less than the one before.
_NEXT_FALL = 0.4
_UNKNOWN = 1e6  # hartree: the error of an energy that no other samples have measured


class Division(NamedTuple):
    """The seconds that the training leaves to what follows it."""

    estimate: float
    lanczos: float

    @staticmethod
    def usual(choices: Choices) -> "Division":
        return Division(choices.estimate_seconds, choices.lanczos_seconds)

    @staticmethod
    def kept_in(progress: Progress, choices: Choices) -> "Division | None":
        """Return the one that was made for this budget, if any."""
        if progress.kept.get("divided_for") != choices.optimizer.seconds:
            return None
        return Division(progress.kept["estimate_seconds"], progress.kept["lanczos_seconds"])

    def added_to(self, progress: Progress, choices: Choices) -> Progress:
        return progress.keeping(
            divided_for=choices.optimizer.seconds, estimate_seconds=self.estimate, lanczos_seconds=self.lanczos
        )


def seconds_ahead(choices: Choices) -> float | None:
    """Return how long before the training's usual end the pilot is due, or None if the usual division stays.

    It stays for several states, of which the first are trained by then, and where the estimate has an error to reach.
    """
    is_alone = choices.states == 1 and choices.estimate.error is None
    if choices.lanczos != "sampled" or choices.lanczos_seconds == math.inf or not is_alone:
        return None
    return (_MOST_SHARE + _PILOT_SHARE) * choices.optimizer.seconds - choices.lanczos_seconds


def divided(subject: Subject, listener: Listener, deadline: float, poll: Callable[[], None]) -> Division:
    """Run the pilot, and return the same division on every rank.

    Args:
        subject: The state so far.
        listener: Has the run's clock.
        deadline: The usual end of the training.
        poll: Is called after each round of the pilot.
    """
    choices = subject.problem.choices
    budget = choices.optimizer.seconds
    usual = Division.usual(choices)
    history = since_restart(subject.training.history)
    if len(history) < _FEWEST_STEPS or not history[-_TIMED_STEPS].seconds:  # a race's steps have no time of their own
        return usual
    step, pilot_seconds = _pilot(subject, _PILOT_SHARE * budget, poll)
    step_seconds = float(np.median(np.diff(trace(history[-_TIMED_STEPS:], "seconds"))))
    pieces = choices.estimate.pieces
    estimate = usual.estimate
    if _is_of_energy_alone(choices):  # a sample then costs about as much as one of a step
        steps = choices.estimate.samples / history[-1].walkers + pieces * STEPS_IN_AN_ESTIMATE
        estimate = min(estimate, steps * step_seconds)
    lanczos = usual.lanczos
    if step.gain:  # else the noise is not known, but only that it is large
        steps_left = (deadline - listener.seconds_spent() + sum(usual) - estimate) / step_seconds
        least = max(_LEAST_SHARE * budget, 2 * pieces * pilot_seconds)  # each piece has a burn-in of its own
        candidates = np.linspace(min(least, _MOST_SHARE * budget), _MOST_SHARE * budget)
        lanczos = best_seconds(candidates, step, pilot_seconds, history, steps_left - candidates / step_seconds)
    return subject.problem.world.gather_objects(Division(estimate, lanczos))[0]


def with_its_seconds(subject: Subject) -> Subject:
    """Return it with the seconds that its training has left to the measurements."""
    choices = subject.problem.choices
    division = Division.kept_in(subject.training.progress, choices)
    if division is None or seconds_ahead(choices) is None:
        return subject
    estimate = division.estimate if _is_of_energy_alone(choices) else choices.estimate_seconds
    choices = replace(choices, estimate_seconds=estimate, lanczos_seconds=division.lanczos)
    return replace(subject, problem=replace(subject.problem, choices=choices))


def _is_of_energy_alone(choices: Choices) -> bool:
    return not (choices.estimate.observables or choices.estimate.groups)


def best_seconds(
    candidates: np.ndarray, pilot: Step, pilot_seconds: float, history: History, steps_left: np.ndarray
) -> float:
    """Return that one of the rising `candidates` for the Lanczos step's seconds which promises the lowest bound.

    Each leaves the training so many `steps_left`. Those that would not show the gain clearly do not count.
    """
    fall, fall_error = energy_fall(trace(history, "energy"))
    gains = _NEXT_FALL * (max(fall, 0.0) + fall_error) * np.log2(1 + steps_left.clip(0) / len(history))
    shrinkage = np.sqrt(pilot_seconds / candidates)
    is_clear = _CLEAR_GAIN * pilot.gain_error * shrinkage <= pilot.gain
    is_clear[-1] = True
    return float(candidates[is_clear][np.argmin((pilot.error * shrinkage - gains)[is_clear])])


def _pilot(subject: Subject, seconds: float, poll: Callable[[], None]) -> tuple[Step, float]:
    """Return a Lanczos step from about so many seconds, or from fewer if its gain is clear, and the seconds it took."""
    world = subject.problem.world
    pace = Pace()
    pieces = rounds_after(Piece(subject.origin, {}), subject, "pilot")
    rounds = math.ceil(_FEWEST_SAMPLES / subject.chains)
    while True:
        piece = next(pieces)
        poll()
        is_late = any(world.gather_objects(pace.seconds > seconds))
        if is_late or piece.rounds == rounds:
            step = lanczos_step(piece.sums, piece.origin, piece.origin, _UNKNOWN)
            if is_late or world.gather_objects(step.gain > _CLEAR_GAIN * step.gain_error)[0]:
                return step, pace.seconds
            rounds *= 2
