"""One optimization step, as a function from one complete state to the next."""

from dataclasses import dataclass, replace

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.controls import Controls, Rule, step_record
from sannbf_hpc.optimize.direction import Metric, NaturalGradient
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.optimize.observation import EARLY_STEPS, Observation
from sannbf_hpc.optimize.penalty import OverlapPenalty
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.updates import UpdateRule, learning_rate
from sannbf_hpc.sampling.sampler import Sampler, Walkers
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.projection import Projected


@dataclass(frozen=True)
class Optimization:
    """The parts of a stage's step."""

    ansatz: Ansatz
    sampler: Sampler
    objective: Objective
    penalty: OverlapPenalty
    natural_gradient: NaturalGradient
    update_rule: UpdateRule
    adaptive_rules: tuple[Rule, ...]
    choices: Choices
    stream: Stream

    def step(self, progress: Progress, stream: Stream, caution: float = 1.0) -> tuple[Progress, StepRecord]:
        """Return the progress after one step, and its row of the history.

        Args:
            progress: All that the step depends on.
            stream: Its random numbers.
            caution: Multiplies the damping and divides the rate, after a step that failed.
        """
        seen = self._observed(progress, stream)
        controls = self._controls(progress, seen, caution)
        metric = Metric(controls.damping, controls.whitening, controls.locality)
        direction = self.natural_gradient.direction(seen.fit, seen.last_direction, controls.momentum, metric)
        parameters, memory = self.update_rule.apply(
            progress.parameters, progress.memory, direction, controls.rate, seen.number
        )
        following = replace(
            progress,
            step=seen.number,
            parameters=parameters,
            average=progress.average.lerp(parameters, controls.averaging),
            memory=memory,
            walkers=controls.walkers,
            draws=controls.draws,
            pair_freedom=controls.pair_freedom,
            kept=controls.kept,
        )
        return following, step_record(seen, controls, self.adaptive_rules, self.choices.optimizer.spin_every)

    def _observed(self, progress: Progress, stream: Stream) -> Observation:
        """Sample the state, and work out the samples' local energies and gradients."""
        state = progress.state(self.ansatz)
        draw = self.sampler.draw(state, progress.walkers, stream.child("sample"))
        draws = progress.draws
        if progress.step % (10 if progress.step < EARLY_STEPS else 50) == 0:
            guide = self.objective.guide(state, draw.walkers.configurations, stream.child("guide"))
            draws = replace(draws, guide=guide)
        energies = self.objective(state, draw.shard, draws, stream.child("draws"))
        penalized = self.penalty.added_to(energies, state, draw.shard)
        fit = self.natural_gradient.least_squares(state, draw.shard, penalized, progress.pair_freedom)
        return Observation(
            number=progress.step + 1,
            scheduled=progress.steps_before + progress.step + 1,
            state=state,
            average=progress.average,
            sampler=self.sampler,
            draw=draw,
            objective=self.objective,
            draws=draws,
            energies=energies,
            fit=fit,
            last_direction=fit.assessed(self.update_rule.last_direction(progress.memory)),
            stream=stream,
        )

    def _controls(self, progress: Progress, seen: Observation, caution: float) -> Controls:
        """Start from the campaign's values, and let each adaptive rule change its part."""
        choices = self.choices.optimizer
        controls = Controls(
            rate=learning_rate(choices, seen.scheduled),
            damping=choices.damping,
            momentum=choices.momentum,
            whitening=choices.whitening,
            draws=seen.draws,
            walkers=seen.draw.walkers,
            pair_freedom=progress.pair_freedom,
            kept=progress.kept,
        )
        for rule in self.adaptive_rules:
            controls = rule.adapted(controls, seen)
        return replace(controls, rate=controls.rate / caution, damping=controls.damping * caution)

    def begin(self, state: State, walkers: Walkers | None = None, control: float = 1.0) -> Progress:
        """Return the progress before the first step, with new walkers or these, and this much control variate."""
        parameters = state.parameters
        memory = parameters.new_zeros(self.update_rule.memory_rows, len(parameters))
        draws = self.allowed(DrawPlan(2 * self.choices.local_energy.draws.lowest, control=control))
        first = self.sampler.start(state, self.stream) if walkers is None else self.sampler.adopted(walkers)
        progress = Progress(0, state.shape.hidden, parameters, parameters, memory, first, draws, sets=state.shape.sets)
        progress = replace(progress, projector=state.projector if isinstance(state, Projected) else None)
        if walkers is not None or self.choices.sampler.is_exact:
            return progress
        # The rules set new walkers' exponent and moves in a rehearsal: one step with wrong ones spoils a good start.
        suited = self._controls(progress, self._observed(progress, self.stream.child("rehearsal")), 1.0).walkers
        return replace(progress, walkers=self.sampler.draw(state, suited, self.stream.child("settle")).walkers)

    def allowed(self, draws: DrawPlan) -> DrawPlan:
        """Return the draws of a checkpoint, as this stage's choices allow them."""
        choices = self.choices.local_energy
        may_control = self.objective.makes_draws and choices.control_variate != "off"
        return DrawPlan(choices.draws.held(draws.count), draws.guide, draws.control if may_control else None)
