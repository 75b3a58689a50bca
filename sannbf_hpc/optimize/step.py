"""One optimization step, as a function from one complete state to the next."""

from dataclasses import dataclass, replace

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.optimize.controller import Controller
from sannbf_hpc.optimize.direction import NaturalGradient
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.optimize.observation import Observation, step_record
from sannbf_hpc.optimize.penalty import OverlapPenalty
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.rules import Update, UpdateRule
from sannbf_hpc.sampling.sampler import Sampler, Walkers
from sannbf_hpc.settings.choices import OptimizerChoices
from sannbf_hpc.streams import Stream


@dataclass(frozen=True)
class Optimization:
    """`steps_before` is how far along its schedule a warm start begins."""

    ansatz: Ansatz
    sampler: Sampler
    objective: Objective
    penalty: OverlapPenalty
    natural_gradient: NaturalGradient
    rule: UpdateRule
    controller: Controller
    choices: OptimizerChoices
    stream: Stream
    steps_before: int = 0

    def begin(self, state: State, walkers: Walkers | None = None, control: float = 1.0) -> Progress:
        parameters = state.parameters
        memory = parameters.new_zeros(self.rule.memory_rows, len(parameters))
        walkers = self._first_walkers(state) if walkers is None else self.sampler.adopted(walkers)
        return Progress(0, state.shape.hidden, parameters, parameters, memory, walkers, self.controller.first(control))

    def _first_walkers(self, state: State) -> Walkers:
        walkers = self.sampler.start(state, self.stream)
        if not self.controller.measures_novelty:
            return walkers
        suited = self.controller.first_walkers(state, self.sampler.draw(state, walkers, self.stream.child("look")))
        return walkers if suited is None else self.sampler.draw(state, suited, self.stream.child("settle")).walkers

    def step(self, progress: Progress, stream: Stream, caution: float = 1.0) -> tuple[Progress, StepRecord]:
        """`caution` multiplies the damping and divides the rate."""
        number = progress.step + 1
        state = progress.state(self.ansatz)
        draw = self.sampler.draw(state, progress.walkers, stream.child("sample"))
        controls = self.controller.with_guide(progress, state, draw.walkers, stream.child("guide"))
        energies = self.objective(state, draw.shard, controls.draws, stream.child("draws"))

        penalized = self.penalty.added_to(energies, state, draw.shard)
        fit = self.natural_gradient.least_squares(state, draw.shard, penalized, controls.pair_freedom)
        controls = self.controller.with_damping(controls, number, draw.shard, fit)
        prior = self.rule.prior(progress.memory, controls.momentum)
        metric = self.controller.metric(controls, caution)
        direction = self.natural_gradient.direction(draw.shard.world, fit, prior, metric)

        controls = self.controller.with_stride(controls, draw.walkers, direction)
        controls = self.controller.with_pair_freedom(controls, direction)
        rate = self.controller.rate(self.steps_before + number, controls, direction) / caution
        update = self.rule.apply(Update(progress.parameters, progress.memory), direction.vector, rate, number)

        seen = Observation(number, state, draw, controls, energies, direction, metric.damping, rate, stream)
        controls, noise = self.controller.with_draws(seen)
        controls = self.controller.with_boost(controls, seen.moments, state.shape.sector.particles)
        average = self.controller.averaged(progress.average, update.parameters, seen)
        walkers = self.controller.adapted_walkers(seen)
        following = replace(
            progress, step=number, average=average, walkers=walkers, controls=controls, **update._asdict()
        )
        return following, step_record(seen, noise, self.choices.spin_every)
