"""The stages that change the network: pretraining and optimization."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import OutOfMemoryError

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.control.growth import plan_of
from sannbf_hpc.control.projection import wants_search
from sannbf_hpc.control.sizes import Means
from sannbf_hpc.control.stopping import stop_reason
from sannbf_hpc.control.trial import TRIAL_STEPS, wants_trial
from sannbf_hpc.errors import DivergedError, InputError
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.estimators.overlap import squared_overlap
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.objectives import Infidelity
from sannbf_hpc.optimize.pretraining import assess_fit
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.safeguards import MOST_SETBACKS, Fallback, finite_step, has_run_away, with_sound_average
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.sampling.sampler import ChainSampler
from sannbf_hpc.settings.choices import NO_STEP_LIMIT
from sannbf_hpc.solver.beginning import first_progress
from sannbf_hpc.solver.division import Division, divided, seconds_ahead
from sannbf_hpc.solver.enlargement import Enlargement
from sannbf_hpc.solver.estimation import STEPS_IN_AN_ESTIMATE, Subject, trained_state
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.means import means_of
from sannbf_hpc.solver.neighbour import from_neighbour
from sannbf_hpc.solver.parts import energy_objective, first_state, lower_state, optimization_of
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Neighbour, Training
from sannbf_hpc.solver.warm_start import continued

_SEARCH_SHARE = 0.5  # of the time so far: what a search for symmetries may take, with some steps after it


def _tell(listener: Listener, stage: str, text: str) -> None:
    listener.note(f"{stage}: {text}")


@dataclass
class Trainer:
    """One training stage.

    Attributes:
        earlier: The training that this one goes on from.
        deadline: The seconds of the whole run after which it has to end, unless it divides them anew.
        steps_before: How far along its schedule it begins.
        raced: The training that has won a race, whose steps are this one's first.
        target: What pretraining fits the network to. Without it, the energy is lowered.
        neighbour: Gives rank 0 the run of a nearby geometry, whose network may be the better start.
        is_last: Whether the measurements follow, with which it may then divide a time budget.
    """

    problem: Problem
    name: str
    listener: Listener
    earlier: Training | None
    deadline: float
    steps_before: int = 0
    raced: Training | None = None
    target: MatrixProductState | None = None
    neighbour: Callable[[], Neighbour | None] = lambda: None
    is_last: bool = False

    def __post_init__(self) -> None:
        problem = self.problem
        objective = None if self.target is None else Infidelity(problem.world, self.target)
        self._optimization: Optimization = optimization_of(problem, self.name, objective, self.steps_before)
        self._tell = partial(_tell, self.listener, self.name)  # a method would keep the tables alive in a cycle
        self._enlargement = Enlargement(problem, self._optimization, self._tell)
        self._saved: Saved[Training] | None = self.listener.load(self.name)
        self._pace = Pace(self._saved.seconds if self._saved else 0.0)
        self._division = Division.usual(problem.choices)

    def run(self) -> None:
        training = self.begun() if self._saved is None else self.resumed(self._saved.value)
        while True:
            try:
                training = self._tried(self._divided(training))
                if (reason := self._stop_reason(training)) is not None:
                    break
                training = self.stepped(self._enlarged(training))
            except DivergedError:
                self._save(training)
                raise
            except OutOfMemoryError:  # perhaps on this rank alone, so the others cannot be asked to save
                if self.problem.world.size == 1:
                    self._save(training)
                raise
            self._show(training.history)
            self.listener.offer(self.name, self._as_saved(replace(training, history=list(training.history))))
            self._poll(training)
        progress = with_sound_average(self._optimization, training.progress, self.problem.stream(self.name, "average"))
        self._save(self._assessed(replace(training, progress=progress, stop_reason=reason)))

    def begun(self) -> Training:
        """Return the training before its first step."""
        problem = self.problem
        optimization = self._with_first_walkers()
        if self.raced is not None:
            own = self.resumed(replace(self.raced, history=[row._replace(seconds=0.0) for row in self.raced.history]))
        elif self.target is not None:
            own = self._training_from(optimization.begin(self._unfitted(self.listener.note)))
        elif self.earlier is None:
            own = self._training_from(first_progress(problem, optimization, self.listener.note))
        else:
            progress = continued(problem, optimization, self.earlier.progress)
            own = self._training_from(replace(progress, steps_before=self.steps_before))
        neighbour = problem.world.on_rank_zero(self.neighbour)
        carried = neighbour and from_neighbour(problem, optimization, own.progress, neighbour, self.listener.note)
        return self._training_from(carried) if carried else own

    def _training_from(self, progress: Progress) -> Training:
        return Training(progress, [], Fallback.at(progress), self.problem.prepared.space.hamiltonian.fingerprint)

    def _unfitted(self, tell: Callable[[str], None]) -> State:
        """Return the state that pretraining begins with, which an optimization would begin with too."""
        problem = self.problem
        if not problem.choices.ansatz.is_start_correlated:
            return first_state(problem)
        return first_progress(problem, optimization_of(problem, self.name), tell).state(problem.ansatz)

    def resumed(self, training: Training) -> Training:
        """Return a stored training, ready to go on here."""
        if training.fingerprint != self.problem.prepared.space.hamiltonian.fingerprint:
            raise InputError(
                f"The checkpoint of {self.name} is of other integrals than the run's hamiltonian.h5. It is left "
                "as it was. Restore that file, or start again with another --out."
            )
        progress = self._adopted(training.progress)
        return replace(training, progress=progress, stop_reason="unfinished", fits=None, overlaps=())

    def _adopted(self, progress: Progress) -> Progress:
        """Return the progress on this machine, and within this stage's choices."""
        choices = self.problem.choices
        walkers = self._optimization.sampler.adopted(progress.walkers)
        if choices.sampler.is_planned and plan_of(progress, choices.optimizer.seconds):  # which may have fewer
            walkers = walkers.resized(len(progress.walkers.configurations))
        draws = self._optimization.allowed(progress.draws)
        return replace(progress.on(self.problem.machine.device), walkers=walkers, draws=draws)

    def _enlarged(self, training: Training) -> Training:
        choices = self.problem.choices
        progress = training.progress
        history = training.history
        # A state above another may need any symmetry.
        is_due = wants_search(choices, progress, history) and not self.problem.below
        if is_due and not self._is_late(_SEARCH_SHARE * self._pace.seconds):
            progress = progress.keeping(searched_at=progress.step)
            progress = self._enlargement.projected(progress, history, partial(self._poll, training))
        if self._is_planned:
            progress = self._enlargement.planned(progress, self._means)
        # A larger size pays only if it gets as long as the steps so far have had.
        progress = self._enlargement.grown(progress, history, partial(self._is_late, self._pace.seconds))
        return replace(training, progress=progress)

    @property
    def _is_planned(self) -> bool:
        """Whether a time budget decides its sizes. A sum of determinants has its own, and so has a warm start."""
        choices = self.problem.choices
        is_sum = self.problem.chosen is not None and self.problem.chosen.sets is not None
        has_budget = max(self.deadline, choices.optimizer.seconds) < np.inf and choices.optimizer.steps == NO_STEP_LIMIT
        is_free = choices.sampler.is_planned or (choices.ansatz.may_split and not choices.sampler.is_exact)
        return has_budget and is_free and "growth" in choices.rules and not is_sum and not self.steps_before

    def _means(self) -> Means:
        return means_of(self.problem, self._seconds_left() if self._is_planned else np.inf)

    def _with_first_walkers(self) -> Optimization:
        """Return the step, with a sampler that starts as many walkers as suit the machine and the budget."""
        sampler = self._optimization.sampler
        if not isinstance(sampler, ChainSampler) or not sampler.choices.is_planned:
            return self._optimization
        choices = replace(sampler.choices, walkers=self._enlargement.first_walkers(self._means()))
        return replace(self._optimization, sampler=replace(sampler, choices=choices))

    def _divided(self, training: Training) -> Training:
        """Return it with its division of the budget, once that is due. The deadline moves accordingly."""
        choices = self.problem.choices
        ahead = seconds_ahead(choices) if self.is_last and not self.problem.below else None
        if ahead is None:
            return training
        division = Division.kept_in(training.progress, choices)
        if division is None:
            if not self._is_late(ahead) or self._is_late(0.0):
                return training
            subject = Subject.trained(self.problem, training)
            division = divided(subject, self.listener, self.deadline, partial(self._poll, training))
            self._tell(f"at step {training.progress.step}, {division.lanczos:.0f} s are set aside for the Lanczos step")
            training = replace(training, progress=division.added_to(training.progress, choices))
        self._division = division
        return training

    def _tried(self, training: Training) -> Training:
        """Return it after a trial, if one is due. Soft modes are to be feared where the start had close rivals."""
        problem = self.problem
        history = training.history
        if not problem.has_close_states or self.target or not wants_trial(problem.choices, training.progress, history):
            return training
        if self._is_late(TRIAL_STEPS * float(np.median(np.diff(trace(history[-20:], "seconds"))))):
            return training
        leap = self._enlargement.leap(training, partial(self._poll, training))
        if leap is None:
            return replace(training, progress=training.progress.keeping(tried_at=training.progress.step))
        return replace(training, progress=leap, fallback=Fallback.at(leap))

    def stepped(self, training: Training) -> Training:
        """Return it after one more step, or set back if the energy has run away. Its history is added to in place."""
        progress, row = finite_step(self.problem.world, self._optimization, training.progress)
        training = replace(training, made_on=self.problem.machine.description)
        history = training.history
        history.append(row._replace(seconds=self._pace.seconds))
        if self.target is None and has_run_away(history):
            restored = self._adopted(training.fallback.restored(progress))
            self._tell(f"the energy ran away at step {progress.step}; back to step {restored.step}, with shorter steps")
            return replace(
                training, progress=restored, history=history[: restored.step], fallback=Fallback.at(restored)
            )
        return replace(training, progress=progress, fallback=training.fallback.after(progress))

    def has_given_up(self, training: Training) -> bool:
        return training.progress.setbacks > MOST_SETBACKS

    def _stop_reason(self, training: Training) -> str | None:
        if self.has_given_up(training):
            return "ran away"
        ci = self.problem.prepared.ci
        choices = self.problem.choices
        is_following = choices.sampler.is_exact and training.progress.steps_before > 0
        upper_bound = ci.variational if ci else np.inf
        reason = stop_reason(choices.optimizer, training.history, upper_bound, is_following, training.progress.leapt_at)
        if reason is not None or self.deadline == np.inf or not training.history:
            return reason
        return "time limit" if self._is_late(self._overtime_of_estimate(training)) else None

    def _overtime_of_estimate(self, training: Training) -> float:
        """Return the seconds that the estimate needs beyond its share, since a projection makes amplitudes dearer."""
        durations = np.diff(trace(training.history[-4:], "seconds"))
        if training.progress.projector is None or len(durations) == 0:
            return 0.0
        return max(STEPS_IN_AN_ESTIMATE * durations.min() - self._division.estimate, 0.0)

    def _is_late(self, seconds_needed: float) -> bool:
        return self.listener.is_late(self.problem.world, self._end - seconds_needed)

    def _seconds_left(self) -> float:
        return self._end - self.listener.seconds_spent()

    @property
    def _end(self) -> float:
        usual = Division.usual(self.problem.choices)
        return self.deadline if self._division == usual else self.deadline + sum(usual) - sum(self._division)

    def _poll(self, training: Training) -> None:
        self.listener.poll().obey(partial(self._save, training))

    def _show(self, history: History) -> None:
        choices = self.problem.choices.optimizer
        done = len(history)
        if done == 0:
            return
        recent = history[-max(1, min(50, done // 10)) :]
        figures = {name: float(trace(recent, name).mean()) for name in ("energy", "variance", "acceptance")}
        if self.target:
            figures = {"fidelity": 1 / (1 + figures["variance"]), "acceptance": figures["acceptance"]}
        total = choices.steps
        seconds_left = self._pace.seconds_left(done, total)
        allowed = max(self._seconds_left(), 0.0)
        if seconds_left and allowed < seconds_left:
            total = done + round((total - done) * allowed / seconds_left)
            seconds_left = allowed
        shown = None if choices.stops_early and total == NO_STEP_LIMIT else total
        self.listener.update(Status(self.name, done, shown, seconds_left, choices.stops_early, figures))

    def _assessed(self, training: Training) -> Training:
        problem = self.problem
        progress = training.progress
        sampler = self._optimization.sampler
        state = trained_state(problem, training)
        if self.target is None:
            overlaps = []
            for number, lower in enumerate(() if problem.root else problem.below):  # else the span has them
                pair = [(state, progress.walkers), (lower_state(problem, lower), sampler.adopted(lower.walkers))]
                overlaps.append(squared_overlap(problem.world, sampler, pair, problem.stream("overlap", number)))
            self._tell(f"stopped at step {progress.step} ({training.stop_reason})")
            return replace(training, overlaps=tuple(overlaps))
        draws = problem.choices.local_energy.draws.held(4 * progress.draws.count)
        fit, start = (
            assess_fit(sampler, energy_objective(problem), draws, self.target, own, problem.stream("assess", number))
            for number, own in enumerate((state, self._unfitted(lambda text: None)))
        )
        self.listener.note(
            f"Pretrained: fidelity {fit.fidelity:.4f} ± {fit.fidelity_error:.4f}, energy {fit.energy:.4f} ± "
            f"{fit.energy_error:.4f} (before: {start.energy:.4f} ± {start.energy_error:.4f})"
        )
        return replace(training, fits=(fit, start))

    def _save(self, training: Training) -> None:
        self.listener.save(self.name, self._as_saved(training))

    def _as_saved(self, training: Training) -> Saved[Training]:
        return Saved(training, training.stop_reason != "unfinished", self._pace.seconds, self.problem.world.size)
