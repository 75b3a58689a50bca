"""The controller: it measures signal and noise, and from them sets the draws, the damping and how walkers move."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import Jacobian
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.direction import Direction, LeastSquares, Metric
from sannbf_hpc.optimize.minsr import Spectrum, spectrum
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.optimize.observation import Moments, Observation
from sannbf_hpc.optimize.progress import Controls, Progress
from sannbf_hpc.optimize.rules import learning_rate
from sannbf_hpc.optimize.work import Work
from sannbf_hpc.sampling.sampler import HIGHEST_EXPONENT, USUAL_EXPONENT, Draw, Sampler, Walkers
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.settings.choices import Bounds, LocalEnergyChoices, OptimizerChoices
from sannbf_hpc.streams import Stream

_FIRST_STEPS = 4  # each is measured: too few draws would spoil a good start
_EARLY_STEPS = 100  # in which the state changes fast, and is measured more often
_AVERAGE_CHECK_EVERY = 25
_DISTINCT_SHARE = 0.7  # of the walkers: with fewer on configurations of their own, the exponent falls
_SPREAD_SHARE = 0.99  # with so many, a higher exponent will not make them pile up
_TRUSTED_CHANGE = 0.03  # of log|Ψ| in a step, at first. It falls as the root of the steps, as noise averages out
_TRUST_STEPS = 30
_WANTED_SIGNAL = 0.1
_STRIDE_GAIN = 0.4
_STRIDES = Bounds(0.25, 30.0)
_LONG_STRIDE = 4.0
_TIME_STEP = 0.2  # the least, over the excitation energy. At twice this the stiff modes oscillate
_PAIR_GAIN = 0.05
_PAIR_FREEDOMS = Bounds(0.1, 2.0)
_NOISE_POWER = 2.0  # the noise falls as this power of the draws, since ever more of them are certain
_FEWEST_ACCEPTED = 2.5  # moves of a walker in a step
_DECORRELATING = 0.75  # accepted moves of each particle: a local energy has then lost nine tenths of its memory
# What the novelty is multiplied by. Each trades noise against speed, and was tried on clusters, chains and lattices.
_DAMPING = 9.0
_MOMENTUM_LOST = 0.12
_WHITENING = 2.5
_EXPONENT_GAINED = 0.8
_ACCEPTED_PER_PARTICLE = 1.5
_LEAST_WHITENED = 0.1  # novelty: below it whitening only lengthens the step's weak directions
_LOCALIZED = Bounds(0.3, 0.6)  # the novelties at which the metric begins to be local, and is so in full


class _Noise(NamedTuple):
    """The variance that the draws add: as the step had it, without the control variate, and at its best multiple."""

    in_use: float
    plain: float
    least: float
    best_control: float


@dataclass(frozen=True)
class Controller:
    sampler: Sampler
    objective: Objective
    local_energy: LocalEnergyChoices
    optimizer: OptimizerChoices

    @property
    def measures_novelty(self) -> bool:
        return not self.sampler.choices.is_exact and self.optimizer.rule == "spring"

    def first(self, control: float = 1.0) -> Controls:
        """With that multiple of the control variate, if there is one."""
        return self.adopted(Controls(DrawPlan(2 * self.local_energy.draws.lowest, control=control)))

    def adopted(self, controls: Controls) -> Controls:
        """Those of a checkpoint, as these choices allow them."""
        plan = replace(controls.draws, count=self.local_energy.draws.held(controls.draws.count))
        if self.local_energy.control_variate == "off" or not self.objective.makes_draws:
            plan = replace(plan, control=None)
        return replace(controls, draws=plan)

    def with_guide(self, progress: Progress, state: State, walkers: Walkers, stream: Stream) -> Controls:
        """The controls for this step's local energies."""
        plan = progress.controls.draws
        if progress.step % (10 if progress.step < _EARLY_STEPS else 50) == 0:
            plan = replace(plan, guide=self.objective.guide(state, walkers.configurations, stream))
        may_control = self.objective.makes_draws and self.local_energy.control_variate != "off"
        if may_control and plan.control is None and (progress.step + 1) % _EARLY_STEPS == 0:
            plan = replace(plan, control=0.0)  # to see whether it would pay by now
        return replace(progress.controls, draws=plan)

    def with_damping(self, controls: Controls, number: int, shard: Shard, fit: LeastSquares) -> Controls:
        """The controls for this step's solve.

        Where the samples span what the network can do, fitting them closely is Newton's method. Where each is novel,
        a close fit is only noise everywhere else, so the damping rises with the novel part over the spanned one.
        """
        novelty = controls.novelty
        damping = controls.damping
        if not self.measures_novelty:
            novelty = damping = 0.0
        elif math.isnan(novelty) or _is_measured(number):
            diagonal, novelty = _spectrum(shard, fit.jacobian, fit.weights)
            damping = _DAMPING * diagonal * novelty**2 / max(1 - novelty, 0.05)
        return replace(
            controls,
            novelty=novelty,
            damping=self.optimizer.damping.held(damping if damping > 0 else 0.0),
            momentum=self.optimizer.momentum.held(self.optimizer.momentum.highest - _MOMENTUM_LOST * novelty),
            whitening=self.optimizer.whitening.held(_WHITENING * novelty if novelty > _LEAST_WHITENED else 0.0),
        )

    def metric(self, controls: Controls, caution: float) -> Metric:
        """A long stride lowers the damping. A higher rate would add noise where the samples already decide."""
        damping = self.optimizer.damping.held(controls.damping / max(controls.stride, 1.0))
        locality = (_LOCALIZED.held(controls.novelty) - _LOCALIZED.lowest) / (_LOCALIZED.highest - _LOCALIZED.lowest)
        return Metric(caution * controls.boost * damping, controls.whitening, locality)

    def rate(self, number: int, controls: Controls, direction: Direction) -> float:
        """The schedule's, within a trust region on the change of Ψ at samples that the direction was not fitted to."""
        rate = learning_rate(self.optimizer, number) * controls.boost
        if not self.optimizer.damping.is_fixed and direction.change > 0:
            rate = min(rate, _TRUSTED_CHANGE / math.sqrt(1 + number / _TRUST_STEPS) / direction.change)
        return rate * min(controls.stride, 1.0)

    def with_stride(self, controls: Controls, walkers: Walkers, direction: Direction) -> Controls:
        """New samples tell how much of the last direction is still downhill. Where none is, it was all noise."""
        if self.optimizer.damping.is_fixed or math.isnan(direction.signal):
            return controls
        if walkers.exponent < USUAL_EXPONENT:  # a peaked state, whose rare samples make the trust region tight enough
            return replace(controls, stride=1.0)
        wanted = _WANTED_SIGNAL * math.sqrt(max(controls.stride, 1.0))  # soft spin modes keep up a signal at any stride
        surplus = min(max(direction.signal - wanted, -0.2), 0.4)
        return replace(controls, stride=_STRIDES.held(controls.stride * math.exp(_STRIDE_GAIN * surplus)))

    def with_boost(self, controls: Controls, moments: Moments, particles: int) -> Controls:
        """A time step of 1 / height shrinks with the system's size, though its excitations cost no more.

        Soft collective modes would then take ever more steps. The damping rises along with the rate, so the
        directions that the samples hardly decide move as before.
        """
        if self.optimizer.damping.is_fixed or not moments.height > 0:
            return controls
        gap = max(moments.gap, 2 * moments.height / max(particles, 2))  # no less than a pair's share
        inverse = 0.8 / controls.boost + 0.2 * min(gap / moments.height / _TIME_STEP, 1.0)
        return replace(controls, boost=1 / inverse)

    def with_pair_freedom(self, controls: Controls, direction: Direction) -> Controls:
        """Pair rows hold much of what a lattice lacks, and in a cluster of ions they mostly learn noise."""
        if math.isnan(direction.pair_signal):
            return controls
        freedom = controls.pair_freedom * math.exp(_PAIR_GAIN * direction.pair_signal)
        return replace(controls, pair_freedom=_PAIR_FREEDOMS.held(freedom))

    def with_draws(self, seen: Observation) -> tuple[Controls, float]:
        """The controls for the next step, and the noise of the draws if it was measured."""
        if not _is_measured(seen.number):
            return seen.controls, math.nan
        if not self.objective.makes_draws:
            return seen.controls, 0.0
        noise = self._noise(seen)
        return replace(seen.controls, draws=self._best_draws(seen, noise)), noise.in_use

    def first_walkers(self, state: State, draw: Draw) -> Walkers | None:
        """Those of a large system, in which the usual exponent would leave few samples effective for many steps."""
        shard = draw.shard
        if shard.total < _SPREAD_SHARE * shard.walkers:
            return None
        novelty = _spectrum(shard, state.jacobian(shard.configurations), shard.weights).novelty
        if not novelty > _LOCALIZED.lowest:
            return None
        moves = _wanted_moves(state, draw, replace(self.first(), novelty=novelty))
        return replace(draw.walkers, exponent=_highest_exponent(novelty), thinning=moves).within(self.sampler.choices)

    def adapted_walkers(self, seen: Observation) -> Walkers:
        """Novel samples must be new at each step and of even weight, or the network learns its walkers by heart."""
        shard, walkers, _ = seen.draw
        choices = self.sampler.choices
        if choices.is_exact:
            return walkers
        # Walkers that pile up on a few configurations teach little: flatten what they sample.
        exponent = walkers.exponent + 0.1 * (shard.total / shard.walkers - _DISTINCT_SHARE)
        exponent = min(exponent, _highest_exponent(seen.controls.novelty))
        thinning = 0.8 * walkers.thinning + 0.2 * _wanted_moves(seen.state, seen.draw, seen.controls)
        return replace(walkers, exponent=exponent, thinning=thinning).within(choices)

    def averaged(self, average: Tensor, parameters: Tensor, seen: Observation) -> Tensor:
        """It spans about the last tenth of the steps, and sheds the noise of the single ones.

        The noise of novel samples lingers, so it spans up to twice as many unless the steps are mostly signal.
        """
        if not self.optimizer.average:
            return parameters
        lingering = min(seen.controls.novelty / _LOCALIZED.lowest, 1.0) if seen.controls.stride < _LONG_STRIDE else 0.0
        # After a projection the parameters take a new course, whose chord is a poor state.
        age = seen.number - seen.controls.projected_at
        average = average.lerp(parameters, min(1.0, 12 / (1 + lingering) / age))
        if not self.sampler.choices.is_exact or seen.number % _AVERAGE_CHECK_EVERY:
            return average
        # An almost exact state can glide along a curve of equal ones, whose chord leaves the curve.
        state = seen.state.with_parameters(average)
        stream = seen.stream.child("average")
        shard = self.sampler.draw(state, seen.draw.walkers, stream.child("sample")).shard
        variance = shard.variance(self.objective(state, shard, seen.controls.draws, stream.child("draws")).local)
        return parameters if variance > 4 * seen.moments.variance else average

    def _noise(self, seen: Observation) -> _Noise:
        """From a second estimate of the same local energies."""
        shard = seen.draw.shard
        again = self.objective(seen.state, shard, seen.controls.draws, seen.stream.child("noise"))
        difference = again.local - seen.energies.local
        control = again.control - seen.energies.control
        plain = difference - (seen.controls.draws.control or 0.0) * control
        products = torch.stack([difference**2, plain**2, plain * control, control**2])
        in_use, plain_noise, covariance, control_noise = (shard.mean(products) / 2).tolist()
        best = min(max(-covariance / max(control_noise, 1e-300), 0.0), 1.2)
        return _Noise(in_use, plain_noise, plain_noise + 2 * best * covariance + best**2 * control_noise, best)

    def _best_draws(self, seen: Observation, noise: _Noise) -> DrawPlan:
        """Those that make (variance + noise) × work least."""
        shard, walkers, _ = seen.draw
        plan = seen.controls.draws
        work = Work.of(seen.state)
        total = seen.moments.variance
        variance = max(total - noise.in_use, 0.1 * total, 1e-300)
        counts = np.geomspace(*self.local_energy.draws, 64)

        def best(noise: float, is_controlled: bool) -> tuple[float, float]:
            fixed = work.besides_draws(walkers.thinning, shard.total, is_controlled) / work.amplitude
            costs = (variance + max(noise, 0.0) * (plan.count / counts) ** _NOISE_POWER) * (fixed + counts)
            return float(costs.min()), float(counts[costs.argmin()])

        plain_cost, count = best(noise.plain, False)
        controlled_cost, controlled_count = best(noise.least, True)
        # One measurement has a heavy tail, so each moves the plan only part of the way.
        control = None
        is_close = controlled_cost < plain_cost * (1.2 if noise.least < noise.plain / 2 else 0.95)
        if plan.control is not None and (is_close or self.local_energy.control_variate == "on"):
            control = (noise.best_control + (plan.control or noise.best_control)) / 2
            count = controlled_count
        count = plan.count * min(max((count / plan.count) ** 0.6, 0.8), 1.5)
        return DrawPlan(self.local_energy.draws.held(count), plan.guide, control)


def _is_measured(number: int) -> bool:
    return number <= _FIRST_STEPS or number % (10 if number < _EARLY_STEPS else 20) == 0


def _spectrum(shard: Shard, jacobian: Jacobian, weights: Tensor) -> Spectrum:
    """Nor is a configuration novel that two walkers stand on (Good, 1953)."""
    diagonal, novelty = spectrum(shard.world, jacobian, weights)
    return Spectrum(diagonal, novelty * float(shard.mean((shard.counts == 1).double())))


def _highest_exponent(novelty: float) -> float:
    return min(USUAL_EXPONENT + _EXPONENT_GAINED * novelty, HIGHEST_EXPONENT)


def _wanted_moves(state: State, draw: Draw, controls: Controls) -> float:
    """Of a walker in a step. Moves are cheap beside a local energy, which tells little if it is much like the last."""
    work = Work.of(state)
    plan = controls.draws
    acceptance = max(draw.acceptance, 0.1)
    affordable = plan.count + work.besides_draws(0, draw.shard.total, plan.control is not None) / work.amplitude
    sweep = state.shape.sector.particles / acceptance
    for_new_energies = min(_DECORRELATING * sweep, affordable / 6)
    for_new_derivatives = min(_ACCEPTED_PER_PARTICLE * controls.novelty * sweep, affordable / 2)
    return max(for_new_energies, for_new_derivatives, _FEWEST_ACCEPTED / acceptance)
