"""The race of starts: each is trained as the optimization would train it, for as long as it may be the lowest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.training import Trainer
from sannbf_hpc.solver.values import Race, Training
from sannbf_hpc.starts.judging import ROUNDS, doubt_of, leader_of, standing_of, survivors_of
from sannbf_hpc.starts.values import Standing


@dataclass
class Referee:
    """Runs the heat of one start, or the rounds that follow the heats.

    Attributes:
        name: Of the stage.
        problem_from: Gives the problem that begins with the start of a number.
        bounds: Of the starts, by number.
        deadline: The seconds of the whole run after which no more steps are made.
    """

    name: str
    problem_from: Callable[[int], Problem]
    bounds: Sequence[float]
    listener: Listener
    deadline: float

    def __post_init__(self) -> None:
        self._saved: Saved[Race] | None = self.listener.load(self.name)
        self._pace = Pace(self._saved.seconds if self._saved else 0.0)
        self._problem = self.problem_from(0)

    def heat(self, number: int) -> None:
        race = self._saved.value if self._saved else Race()
        is_wanted = number == 0 or race.trainings or not self._is_late(0.0)
        self._save(self._trained(race, number, ROUNDS[0]) if is_wanted else race, True)

    def final(self, heats: Sequence[Race]) -> None:
        race = self._saved.value if self._saved else self._judged(_joined(heats))
        while len(race.trainings) > 1 and race.round < len(ROUNDS) and not self._is_over(race):
            for number in race.trainings:
                race = self._trained(race, number, ROUNDS[race.round])
            race = self._judged(race)
        winner = leader_of({number: race.standings[number] for number in race.trainings})
        race = self._with_only(race, [winner])
        self._tell(winner, race.standings[winner], "goes on")
        self._save(race, True)

    def _is_over(self, race: Race) -> bool:
        """A round that could not be ended for all would be of no use, and this one costs as much as the last."""
        steps = max(training.progress.step for training in race.trainings.values())
        return steps >= self._problem.choices.optimizer.steps or self._is_late(self._pace.seconds)

    def _judged(self, race: Race) -> Race:
        standings = {
            number: standing_of(own.history)._replace(bound=self.bounds[number])
            for number, own in race.trainings.items()
        }
        race = replace(race, standings={**race.standings, **standings}, round=race.round + 1)
        # After the heats alone, the order says which start is quick, and little of which is low.
        is_hurried = self.deadline < math.inf and race.round > 1
        return self._with_only(race, survivors_of(standings, is_hurried))

    def _with_only(self, race: Race, kept: list[int]) -> Race:
        leader = race.standings[leader_of({number: race.standings[number] for number in race.trainings})]
        doubts = dict(race.doubts)
        for number in sorted(race.trainings.keys() - kept):
            self._tell(number, race.standings[number], "is out")
            doubts[number] = doubt_of(race.standings[number], leader)
        return replace(race, trainings={number: race.trainings[number] for number in kept}, doubts=doubts)

    def _trained(self, race: Race, number: int, steps: int) -> Race:
        problem = self.problem_from(number)
        steps = min(steps, problem.choices.optimizer.steps)
        # Its random numbers are the optimization's, which so goes on as if there had been no other start.
        # It has no deadline of its own, by which the starts could get different sizes.
        trainer = Trainer(problem, "optimize1", Listener(), None, math.inf)

        def with_own(training: Training) -> Race:
            return replace(
                race, trainings={**race.trainings, number: replace(training, history=list(training.history))}
            )

        with problem.machine.working():
            training = trainer.resumed(race.trainings[number]) if number in race.trainings else trainer.begun()
            while training.progress.step < steps and not trainer.has_given_up(training) and not self._is_late(0.0):
                training = trainer.stepped(training)
                race = with_own(training)
                figures = {"energy": training.history[-1].energy} if training.history else {}
                self.listener.update(Status(self.name, training.progress.step, steps, None, False, figures))
                self.listener.offer(self.name, self._as_saved(race, False))
                self.listener.poll().obey(partial(self._save, race, False))
        return with_own(training)

    def _is_late(self, seconds_needed: float) -> bool:
        return self.listener.is_late(self._problem.world, self.deadline - seconds_needed)

    def _tell(self, number: int, standing: Standing, fate: str) -> None:
        energy = f" at {standing.energy:.5f} ± {standing.error:.5f}" if standing.error < math.inf else ""
        self.listener.note(f"{self.name}: start {number + 1} {fate} after {standing.steps} steps{energy}")

    def _save(self, race: Race, finished: bool) -> None:
        self.listener.save(self.name, self._as_saved(race, finished))

    def _as_saved(self, race: Race, finished: bool) -> Saved[Race]:
        return Saved(race, finished, self._pace.seconds, self._problem.world.size)


def _joined(heats: Sequence[Race]) -> Race:
    return Race({number: training for heat in heats for number, training in heat.trainings.items()})
