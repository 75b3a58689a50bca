"""One optimization step, as a function from one complete state to the next."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc import settings
from sannbf_hpc.ansatz.jacobian import FactoredJacobian
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.errors import DivergedError
from sannbf_hpc.estimators.local_energy import Energies
from sannbf_hpc.estimators.spin import local_spin_squared
from sannbf_hpc.estimators.summary import excitation_energy
from sannbf_hpc.kernels.interface import Guide
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.optimize.penalty import OverlapPenalty
from sannbf_hpc.optimize.rules import Update, UpdateRule, learning_rate
from sannbf_hpc.optimize.whitening import whiten
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import Sampler, Walkers, WholeSpaceSampler
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.streams import Stream

ATTEMPTS = 5
_NOISE_EVERY, _AVERAGE_EVERY = 20, 25
_CLIP = 10.0
_GAP_SHIFT = 0.1


@dataclass(frozen=True)
class Progress:
    """All that the next step depends on; the same on every rank."""

    step: int
    state: State
    average: Tensor
    memory: Tensor
    walkers: Walkers
    guide: Guide | None = None
    effort: float = 1.0


class StepRecord(NamedTuple):
    """A row of the history. NaN stands for what was not measured at this step.

    `noise` is the part of `variance` that the draws add. `gap` is the `excitation_energy`.
    """

    energy: float
    variance: float
    acceptance: float
    distinct: float
    exponent: float
    rate: float
    s2: float
    s2_error: float
    noise: float
    gap: float


@dataclass(frozen=True)
class Optimization:
    world: World
    sampler: Sampler
    objective: Objective
    rule: UpdateRule
    options: settings.Optimizer
    stream: Stream
    output_scales: Tensor  # how freely each output of the network moves
    least_effort: float = 1.0  # below 1, the draws adapt
    penalty: OverlapPenalty | None = None
    steps_before: int = 0  # how far along its schedule a warm start begins

    def begin(self, state: State, walkers: Walkers | None) -> Progress:
        memory = state.parameters.new_zeros(self.rule.memory_rows, len(state.parameters))
        walkers = walkers or self.sampler.start(state, self.stream)
        return Progress(0, state, state.parameters, memory, walkers, effort=min(1.0, 3 * self.least_effort))

    def step(self, progress: Progress) -> tuple[Progress, StepRecord]:
        """A step that is not finite is dropped, and tried again with new samples and more caution."""
        for attempt in range(ATTEMPTS):
            following, record = self._attempt(progress, self.stream.child(progress.step, attempt), 10.0**attempt)
            logs = following.state.amplitudes(following.walkers.configurations[:16]).log
            sound = following.state.parameters.isfinite().all() & (logs < torch.inf).all() & logs.isfinite().any()
            if all(self.world.gather_objects(bool(sound) and math.isfinite(record.energy + record.variance))):
                return following, record
        raise DivergedError(
            f"Step {progress.step + 1} gave numbers that are not finite {ATTEMPTS} times. The last good state is "
            'saved. Lower `optimizer.rate`, raise `optimizer.damping`, or set ansatz.precision = "float64".'
        )

    def _attempt(self, progress: Progress, stream: Stream, caution: float) -> tuple[Progress, StepRecord]:
        state, number, guide = progress.state, progress.step + 1, progress.guide
        effort = max(progress.effort, self.least_effort)
        shard, walkers, acceptance = self.sampler.draw(state, progress.walkers, stream.child("sample"))
        if progress.step % (50 if number > 100 else 10) == 0:
            guide = self.objective.guide(state, walkers.configurations, stream.child("guide"))
        energies = self.objective(state, shard, guide, stream.child("draws"), effort)
        mean = self._mean(shard, energies.local)
        lowered = energies if self.penalty is None else self.penalty.added_to(energies, state, shard)
        centre = mean if self.penalty is None else self._mean(shard, lowered.local)
        direction = self.direction(state, shard, lowered, centre, self.rule.prior(progress.memory), caution)
        rate = learning_rate(self.options, self.steps_before + number) / caution
        parameters, memory = self.rule.apply(Update(state.parameters, progress.memory), direction, rate, number)
        # The average spans about the last tenth of the steps, and sheds the noise of the single ones.
        average = progress.average.lerp(parameters, min(1.0, 12 / number) if self.options.average else 1.0)

        squares, heights, noise = (energies.local - mean) ** 2, energies.diagonal - mean, math.nan
        variance, *means = self.world.sum(torch.stack([squares, squares * heights, heights]) @ shard.weights).tolist()
        gap = excitation_energy(means[0] / max(variance, 1e-300), means[1], state.shape.sector.particles)
        if number % (_NOISE_EVERY if number > 60 else _NOISE_EVERY // 2) == 0:
            again = self.objective(state, shard, guide, stream.child("noise"), effort)
            noise = float(self._mean(shard, (again.local - energies.local) ** 2)) / 2
            # Coarse draws early, and finer ones as the variance falls: their noise is held near a third of it.
            wanted = (3 * noise / max(variance, 1e-300)) ** 0.4
            effort = min(1.0, effort * min(max(wanted, 0.85), 1.4))
        if isinstance(self.sampler, WholeSpaceSampler) and number % _AVERAGE_EVERY == 0:
            # An almost exact state can glide along a curve of equal ones, whose chord leaves the curve.
            averaged = self._variance(state.with_parameters(average), walkers, guide, stream.child("average"), effort)
            average = parameters if averaged > 4 * variance else average
        spin = self._spin(state, shard, progress.step)
        record = StepRecord(float(mean), variance, acceptance, shard.total, walkers.exponent, rate, *spin, noise, gap)
        return replace(
            progress,
            step=number,
            state=state.with_parameters(parameters),
            average=average,
            memory=memory,
            walkers=walkers,
            guide=guide,
            effort=effort,
        ), record

    def direction(
        self,
        state: State,
        shard: Shard,
        energies: Energies,
        mean: Tensor,
        prior: Tensor | None,
        caution: float = 1.0,
    ) -> Tensor:
        assert self.options.damping is not None
        weights, residuals, damping = shard.weights, energies.local - mean, caution * self.options.damping
        # Clip what one walker adds to the gradient. A rare configuration rightly has a large local energy, and
        # a heavy one is no outlier: clipping it harder would turn the step uphill.
        lightness = shard.counts / (shard.walkers * weights).clamp_min(1e-300)
        bound = _CLIP * self._mean(shard, residuals.abs()) * lightness.clamp_min(1.0)
        residuals = residuals.clamp(-bound, bound)
        residuals = residuals - self._mean(shard, residuals)
        if self.rule.preconditioned:
            # Jacobi's preconditioner, put into the metric so that the gradient stays as it is. The rate
            # then has no unit, and high excitations cannot make the step unstable.
            gaps = (energies.diagonal - mean).clamp_min(0)
            scale = self._mean(shard, gaps + residuals.abs()).clamp_min(1e-9)
            gaps = gaps + _GAP_SHIFT * scale
            weights, residuals = weights * gaps / self._mean(shard, gaps), residuals / gaps
            jacobian, units = state.restrained_jacobian(shard.configurations, self.output_scales)
        else:
            jacobian, units = state.jacobian(shard.configurations), 1.0
        prior = None if prior is None else prior / units
        if not (self.options.whiten and isinstance(jacobian, FactoredJacobian)):
            return units * minsr(self.world, jacobian, residuals, weights, damping, prior)
        whitening = whiten(self.world, jacobian, weights)
        residuals = residuals if prior is None else residuals - jacobian.times(prior)
        change = minsr(self.world, whitening.jacobian, residuals, weights, damping, None)
        return units * (whitening.restored(change) + (0.0 if prior is None else prior))

    def _variance(self, state: State, walkers: Walkers, guide: Guide | None, stream: Stream, effort: float) -> float:
        shard = self.sampler.draw(state, walkers, stream.child("sample")).shard
        local = self.objective(state, shard, guide, stream.child("draws"), effort).local
        return float(self._mean(shard, (local - self._mean(shard, local)) ** 2))

    def _mean(self, shard: Shard, values: Tensor) -> Tensor:
        return self.world.sum((shard.weights * values).sum()[None])[0]

    def _spin(self, state: State, shard: Shard, step: int) -> tuple[float, float]:
        if not self.options.spin_every or step % self.options.spin_every:
            return math.nan, math.nan
        values = local_spin_squared(
            state, state.shape.sector, shard.configurations, shard.amplitudes, state.kernels.workspace
        )
        mean = self._mean(shard, values)
        return float(mean), float(self._mean(shard, shard.weights / shard.counts * (values - mean) ** 2).sqrt())
