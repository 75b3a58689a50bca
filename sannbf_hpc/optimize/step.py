"""One optimization step, as a function from one complete state to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.estimators.spin import local_spin_squared
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.direction import Metric, NaturalGradient
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.optimize.observation import EARLY_STEPS, Observation
from sannbf_hpc.optimize.penalty import OverlapPenalty
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.updates import Update, UpdateRule, learning_rate
from sannbf_hpc.sampling.sampler import Sampler, Walkers
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream

_AVERAGE_CHECK_EVERY = 25


@dataclass(frozen=True)
class Optimization:
    """`steps_before` is how far along its schedule a warm start begins."""

    ansatz: Ansatz
    sampler: Sampler
    objective: Objective
    penalty: OverlapPenalty
    natural_gradient: NaturalGradient
    rule: UpdateRule
    adaptive_rules: tuple[Rule, ...]
    suit_walkers: Callable[[Sampler, State, Walkers, DrawPlan, Stream], Walkers] | None
    choices: Choices
    stream: Stream
    steps_before: int = 0

    def begin(self, state: State, walkers: Walkers | None = None, control: float = 1.0) -> Progress:
        parameters = state.parameters
        memory = parameters.new_zeros(self.rule.memory_rows, len(parameters))
        draws = self.allowed(DrawPlan(2 * self.choices.local_energy.draws.lowest, control=control))
        if walkers is None:
            walkers = self.sampler.start(state, self.stream)
            if self.suit_walkers:
                walkers = self.suit_walkers(self.sampler, state, walkers, draws, self.stream)
        else:
            walkers = self.sampler.adopted(walkers)
        return Progress(0, state.shape.hidden, parameters, parameters, memory, walkers, draws)

    def allowed(self, draws: DrawPlan) -> DrawPlan:
        """Return the draws of a checkpoint, as this stage's choices allow them."""
        choices = self.choices.local_energy
        may_control = self.objective.makes_draws and choices.control_variate != "off"
        return DrawPlan(choices.draws.held(draws.count), draws.guide, draws.control if may_control else None)

    def step(self, progress: Progress, stream: Stream, caution: float = 1.0) -> tuple[Progress, StepRecord]:
        """`caution` multiplies the damping and divides the rate."""
        number = progress.step + 1
        state = progress.state(self.ansatz)
        draw = self.sampler.draw(state, progress.walkers, stream.child("sample"))
        draws = progress.draws
        if progress.step % (10 if progress.step < EARLY_STEPS else 50) == 0:
            draws = replace(
                draws, guide=self.objective.guide(state, draw.walkers.configurations, stream.child("guide"))
            )
        energies = self.objective(state, draw.shard, draws, stream.child("draws"))
        penalized = self.penalty.added_to(energies, state, draw.shard)
        fit = self.natural_gradient.least_squares(state, draw.shard, penalized, progress.kept.get("pair_freedom", 0.5))

        scheduled = self.steps_before + number
        seen = Observation(
            number, scheduled, state, draw, self.objective, draws, energies, fit, progress.memory[0], stream
        )
        controls = self._controls(progress, seen)
        controls = replace(controls, rate=controls.rate / caution, damping=caution * controls.damping)

        prior = self.rule.prior(progress.memory, controls.momentum)
        metric = Metric(controls.damping, controls.whitening, controls.locality)
        direction = self.natural_gradient.direction(draw.shard.world, fit, prior, metric)
        update = self.rule.apply(Update(progress.parameters, progress.memory), direction, controls.rate, number)
        following = replace(
            progress,
            step=number,
            average=self._averaged(progress.average, update.parameters, controls, seen),
            walkers=controls.walkers,
            draws=controls.draws,
            kept=controls.kept,
            **update._asdict(),
        )
        return following, self._record(controls, seen)

    def _controls(self, progress: Progress, seen: Observation) -> Controls:
        choices = self.choices.optimizer
        controls = Controls(
            rate=learning_rate(choices, seen.scheduled),
            damping=choices.damping.lowest,
            momentum=choices.momentum.highest,
            whitening=choices.whitening.lowest,
            locality=0.0,
            averaging=1.0,
            draws=seen.draws,
            walkers=seen.draw.walkers,
            kept=progress.kept,
        )
        for rule in self.adaptive_rules:
            controls = rule.adapted(controls, seen)
        return controls

    def _averaged(self, average: Tensor, parameters: Tensor, controls: Controls, seen: Observation) -> Tensor:
        average = average.lerp(parameters, controls.averaging)
        if not self.sampler.choices.is_exact or seen.number % _AVERAGE_CHECK_EVERY:
            return average
        # An almost exact state can glide along a curve of equal ones, whose chord leaves the curve.
        state = seen.state.with_parameters(average)
        stream = seen.stream.child("average")
        shard = self.sampler.draw(state, seen.draw.walkers, stream.child("sample")).shard
        variance = shard.variance(self.objective(state, shard, seen.draws, stream.child("draws")).local)
        return parameters if variance > 4 * seen.moments.variance else average

    def _record(self, controls: Controls, seen: Observation) -> StepRecord:
        shard, walkers, acceptance = seen.draw
        state = seen.state
        s2 = s2_error = math.nan
        if (every := self.choices.optimizer.spin_every) and (seen.number - 1) % every == 0:
            batch = shard.configurations, shard.amplitudes
            squares = local_spin_squared(state, state.shape.sector, *batch, state.kernels.workspace)
            s2, s2_error = shard.mean_and_error(squares)
        return StepRecord(
            energy=seen.moments.energy,
            variance=seen.moments.variance,
            acceptance=acceptance,
            distinct=shard.total,
            exponent=walkers.exponent,
            rate=controls.rate,
            s2=s2,
            s2_error=s2_error,
            noise=seen.noise.in_use,
            gap=seen.moments.gap,
            damping=controls.damping,
            draws=round(seen.draws.count),
            control=seen.draws.control or math.nan,
            walkers=shard.walkers,
            hidden=state.shape.hidden,
            images=state.images,
            moves=round(walkers.thinning),
            momentum=controls.momentum,
            whitening=controls.whitening,
            of_rules={name: controls.kept.get(name, math.nan) for rule in self.adaptive_rules for name in rule.columns},
        )
