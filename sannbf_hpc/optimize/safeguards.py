"""What undoes a bad step: a retry where it is not finite, and a return to a sound state where the energy runs away."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.errors import DivergedError
from sannbf_hpc.estimators.history import History, StepRecord, trace
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.parallel import World
from sannbf_hpc.streams import Stream

ATTEMPTS = 5
MOST_SETBACKS = 4
_CALM_STEPS = 100
_WILD_STEPS = 4
_FEWEST_CALM_STEPS = 12
_SPOILT = 2  # times the variance of the last parameters


def finite_step(world: World, optimization: Optimization, progress: Progress) -> tuple[Progress, StepRecord]:
    """Make a step. One that is not finite is dropped, and tried again with new samples and more caution.

    Raises:
        DivergedError: No attempt was finite.
    """
    setbacks = progress.setbacks
    for attempt in range(ATTEMPTS):
        stream = optimization.stream.child(progress.step, attempt + ATTEMPTS * setbacks)
        following, record = optimization.step(progress, stream, 10.0**attempt * 2.0**setbacks)
        logs = following.state(optimization.ansatz).amplitudes(following.walkers.configurations[:16]).log
        is_finite = following.parameters.isfinite().all() & (logs < torch.inf).all() & logs.isfinite().any()
        if all(world.gather_objects(bool(is_finite) and math.isfinite(record.energy + record.variance))):
            return following, record
    raise DivergedError(
        f"Step {progress.step + 1} gave numbers that are not finite {ATTEMPTS} times. The last good state is "
        'saved. Lower `optimizer.rate`, raise `optimizer.damping`, or set ansatz.precision = "float64".'
    )


def has_run_away(history: History) -> bool:
    """Whether step after step lies far above the calm ones before, by more than low states could explain."""
    calm = history[-_CALM_STEPS - _WILD_STEPS : -_WILD_STEPS]
    wild = history[-_WILD_STEPS:]
    if len(calm) < _FEWEST_CALM_STEPS or min(row.variance for row in wild) <= 1.0:
        return False
    energy, variance, samples = (np.median(trace(calm, name)) for name in ("energy", "variance", "distinct"))
    is_high = trace(wild, "energy").min() > energy + 5 * np.sqrt(variance / samples)
    return bool(is_high and trace(wild, "variance").min() > 20 * variance)


@dataclass(frozen=True)
class Fallback:
    """Two earlier states. The `sound` one was followed by calm steps; the `latest` takes its place if it is too."""

    sound: Progress
    latest: Progress

    @staticmethod
    def at(progress: Progress) -> "Fallback":
        return Fallback(_at_rest(progress), _at_rest(progress))

    def after(self, progress: Progress) -> "Fallback":
        """Return the two states to keep after this step.

        A network may go wrong far from its walkers long before they find it, so the lag grows with the run.
        """
        if progress.step < max(self.latest.step + 2 * _FEWEST_CALM_STEPS, 1.15 * self.latest.step):
            return self
        return Fallback(self.latest, _at_rest(progress))

    def restored(self, spoilt: Progress) -> Progress:
        """Return the sound state, with no momentum and with one more setback."""
        memory = spoilt.memory.new_zeros(len(spoilt.memory), len(self.sound.parameters))
        return replace(self.sound.on(memory.device), memory=memory, setbacks=spoilt.setbacks + 1)


def _at_rest(progress: Progress) -> Progress:
    return replace(progress, parameters=progress.average, memory=progress.memory[:0])


def with_sound_average(optimization: Optimization, progress: Progress, stream: Stream) -> Progress:
    """Return the progress with its last parameters in place of their average, if those are the better state.

    Parameters can glide along a curve of equal states, whose chord leaves the curve.
    """
    if (
        progress.step < _FEWEST_CALM_STEPS
        or optimization.penalty.below
        or torch.equal(progress.average, progress.parameters)
    ):
        return progress

    def measured(state: State) -> tuple[float, float, float]:
        shard = optimization.sampler.draw(state, progress.walkers, stream.child("sample")).shard
        energies = optimization.objective(state, shard, progress.draws, stream.child("draws")).local
        return *shard.mean_and_error(energies), shard.variance(energies)

    last, last_error, last_variance = measured(progress.state(optimization.ansatz))
    energy, error, variance = measured(progress.averaged_state(optimization.ansatz))
    errors = 1 if variance > _SPOILT * last_variance else 3  # the variance alone may be that of one wild sample
    is_worse = energy - last > errors * math.hypot(error, last_error)
    return replace(progress, average=progress.parameters) if is_worse else progress
