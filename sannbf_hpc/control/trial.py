"""Before a run calls itself converged, it looks where its state is drifting to.

A step is an imaginary time of about 1 / (H_nn − E), so it takes thousands to unmix states that lie a few mHa apart.
Such a mixture has hardly any variance and falls too slowly to notice, but it turns steadily. The trial fits the network
to a state much further along that turn, lets it settle, and diagonalizes H between the two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.ansatz.superposition import Basis, Superposition
from sannbf_hpc.control.stopping import has_settled
from sannbf_hpc.estimators.error_bars import jackknife
from sannbf_hpc.estimators.history import History, StepRecord, trace
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.estimators.overlap import Samples, independent_shards
from sannbf_hpc.estimators.span import SpanMeasurement, eigenstates
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.optimize.objectives import Infidelity
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream

_TURN = 0.7  # the tangent of the angle: at less, the two states' own errors hide what lies between them
_LEAST_DRIFT = 1e-4  # radians, above rounding
_FALLEN_BACK = 0.1  # radians: a scout that settles so near has found nothing soft
_MOST_SCOUTS = 4
_FITTING_STEPS = 12
_SETTLING_STEPS = 24  # and as many again, whose parameters are averaged
_WORTH_A_LEAP = CHEMICAL_ACCURACY / 16  # several times as much is left as a leap gains
#: What a trial costs at most, in steps.
TRIAL_STEPS = (_MOST_SCOUTS + 1) * (_FITTING_STEPS + 2 * _SETTLING_STEPS + 32)


def wants_trial(choices: Choices, progress: Progress, history: History) -> bool:
    """It is due once the energy has settled, though a lower tolerance may let the run go on, until one is fruitless."""
    if choices.optimizer.rule != "spring" or not choices.optimizer.stops_early or "tried_at" in progress.kept:
        return False
    own = history[progress.leapt_at :]
    if not has_settled(own, max(choices.optimizer.tolerance, CHEMICAL_ACCURACY / 2)):
        return False
    # No turn of a state changes its energy faster than twice its standard deviation.
    return math.sqrt(np.median(trace(own[-len(own) // 4 :], "variance"))) > _WORTH_A_LEAP


class Leap(NamedTuple):
    """To the `progress` of a state that is lower by `gain`."""

    progress: Progress
    gain: float
    error: float


class _Scout(NamedTuple):
    """A settled state at an angle to the present one. The `lowest` state between the two has the `gain`."""

    progress: Progress
    lowest: Superposition
    gain: float
    error: float


@dataclass(frozen=True)
class Trial:
    """Of the `present` progress, whose `last` step had a damping and momentum that suit it. It calls `poll` often."""

    world: World
    optimization: Optimization
    local_energy: LocalEnergy
    present: Progress
    last: StepRecord
    poll: Callable[[], None]

    def leap(self, earlier: Progress, stream: Stream) -> Leap | None:
        """Return a clearly lower state, if the drift since the `earlier` progress leads to one."""
        scout = self._best_scout(earlier, stream)
        if scout is None or not scout.gain > max(_WORTH_A_LEAP, 2 * scout.error):
            return None
        fitted = self._fitted(scout.progress, scout.lowest, stream.child("leap"))
        landed = self._settled(fitted, stream.child("landing"))
        gain, error = _gain_of(np.array([0.0, 1.0]), self._span_with(landed, stream.child("check"))[1])
        if not gain > -error:  # the network could not hold it
            return None
        step = self.present.step
        landed = replace(landed, step=step).keeping(leaps=landed.kept.get("leaps", 0) + 1, leapt_at=step)
        return Leap(landed, gain, error)

    def _best_scout(self, earlier: Progress, stream: Stream) -> _Scout | None:
        """Settling takes the stiff part out of a turn, so each scout shows the next a softer direction."""
        best = None
        for own in map(stream.child, range(_MOST_SCOUTS)):
            known, turn = (earlier, -_TURN) if best is None else (best.progress, _TURN)
            target = self._turned_towards(self._state(known), turn, own.child("turn"))
            if target is None:
                break
            fitted = self._fitted(self.present if best is None else known, target, own.child("fit"))
            progress = self._settled(fitted, own.child("settle"))
            basis, sums = self._span_with(progress, own.child("span"))
            found = eigenstates(sums)
            coefficients = found.coefficients[:, 0]
            scout = _Scout(progress, Superposition(basis, coefficients, 0), *_gain_of(coefficients, sums))
            if best is not None and scout.gain < best.gain + _WORTH_A_LEAP:
                return scout if scout.gain > best.gain else best
            best = scout
            if found.independence < 1 - math.cos(_FALLEN_BACK):
                break
        return best

    def _state(self, progress: Progress) -> State:
        return progress.averaged_state(self.optimization.ansatz)

    def _turned_towards(self, other: State, tangent: float, stream: Stream) -> Superposition | None:
        """Return the present state, turned towards the other or away from it. None if they are the same."""
        state = self._state(self.present)
        samples = Samples.pooled(
            list(independent_shards(self.optimization.sampler, state, self.present.walkers, stream))
        )
        ratios = other.amplitudes(samples.configurations).over(samples.amplitudes)
        mean, square = self.world.sum(torch.stack([ratios, ratios**2]) @ samples.weights).tolist()
        drift = math.sqrt(max(square - mean**2, 0.0))
        if not _LEAST_DRIFT * abs(mean) < drift < math.inf:
            return None
        factor = tangent / math.copysign(drift, mean)
        return Superposition(Basis((state, other), np.zeros(2)), np.array([1 - factor * mean, factor]), 0)

    def _fitted(self, progress: Progress, target: Superposition, stream: Stream) -> Progress:
        """The infidelity has no spread of energies, so its steps are as long in a soft direction as in any other."""
        choices = self.optimization.choices
        optimizer = replace(choices.optimizer, damping=self.last.damping, momentum=self.last.momentum, spin_every=0)
        fitting = replace(
            self.optimization,
            objective=Infidelity(self.world, target),
            adaptive_rules=(),
            choices=replace(choices, optimizer=optimizer),
            stream=stream,
        )
        fit = fitting.begin(self._state(progress), progress.walkers)
        for _ in range(_FITTING_STEPS):
            fit = self._stepped(fitting, fit)
        at_rest = replace(self.present, memory=torch.zeros_like(fit.memory), walkers=fit.walkers)
        return replace(at_rest, parameters=fit.parameters, average=fit.parameters).keeping(restarted_at=at_rest.step)

    def _settled(self, progress: Progress, stream: Stream) -> Progress:
        optimization = replace(self.optimization, stream=stream)
        total = torch.zeros_like(progress.parameters)
        for number in range(2 * _SETTLING_STEPS):
            progress = self._stepped(optimization, progress)
            if number >= _SETTLING_STEPS:
                total += progress.parameters
        return replace(progress, parameters=total / _SETTLING_STEPS, average=total / _SETTLING_STEPS)

    def _stepped(self, optimization: Optimization, progress: Progress) -> Progress:
        self.poll()
        return finite_step(self.world, optimization, progress)[0]

    def _span_with(self, other: Progress, stream: Stream) -> tuple[Basis, Sums]:
        """Return the basis of the present state and the other, and its matrices from each of some batches."""
        states = self._state(self.present), self._state(other)
        logs = [float(state.amplitudes(other.walkers.configurations).log.median()) for state in states]
        basis = Basis(states, np.array(logs))
        measurement = SpanMeasurement(basis, (replace(self.local_energy, plan=self.present.draws),) * 2)
        batches = []
        for number, shard in enumerate(independent_shards(self.optimization.sampler, basis, other.walkers, stream)):
            uniform = stream.child("draws", number).uniform(shard.numbers, 1)[0]
            batches.append(shard.world.sum(measurement.matrices(shard.configurations, shard.weights, uniform)))
            self.poll()
        overlaps, hamiltonians = torch.stack(batches, dim=1).cpu().numpy()
        return basis, {"overlap": overlaps, "hamiltonian": hamiltonians}


def _gain_of(coefficients: np.ndarray, sums: Sums) -> tuple[float, float]:
    """Return how far this combination lies below the first state, and the error of that."""

    def gain(totals: Sums) -> Sums:
        overlap, hamiltonian = totals["overlap"], totals["hamiltonian"]
        own = (coefficients @ hamiltonian @ coefficients) / (coefficients @ overlap @ coefficients)
        return {"gain": hamiltonian[0, 0] / overlap[0, 0] - own}

    value, error = jackknife(gain, sums)["gain"]
    return float(value), float(error)
