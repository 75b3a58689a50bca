"""The running average of the parameters, which sheds the noise of single steps and is the state that is stored."""

from dataclasses import replace

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_WEIGHT = 12  # of the newest parameters, times the steps: it spans about the last tenth. Lower lags behind
_CHECK_EVERY = 25
_SPOILT = 4  # times the variance of the parameters themselves


class Average(Rule):
    """It starts anew at a projection, after which the parameters take a new course, and if it is found spoilt."""

    name = "average"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        if self.choices.sampler.is_exact and seen.number % _CHECK_EVERY == 0 and _is_spoilt(seen):
            return controls
        return replace(controls, averaging=min(1.0, _WEIGHT / (seen.number - controls.kept.get("restarted_at", 0))))


def _is_spoilt(seen: Observation) -> bool:
    """An almost exact state can glide along a curve of equal ones, whose chord leaves the curve."""
    state = seen.state.with_parameters(seen.average)
    stream = seen.stream.child("average")
    shard = seen.sampler.draw(state, seen.draw.walkers, stream.child("sample")).shard
    energies = seen.objective(state, shard, seen.draws, stream.child("draws"))
    return shard.variance(energies.local) > _SPOILT * seen.moments.variance
