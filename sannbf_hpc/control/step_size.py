"""The step's size: the schedule's rate, within a trust region, and shortened while the steps are mostly noise."""

import math
from dataclasses import replace

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_TRUSTED_CHANGE = 0.03  # of log|Ψ| in one of the first steps, as a root mean square. Higher is faster, and may run away
_TRUST_STEPS = 30  # from about there it falls as the root of the steps, as noise averages out


class StepSize(Rule):
    """The trust region bounds the change that the last direction makes at this step's samples."""

    name = "step_size"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        rate = controls.rate
        if (change := seen.last_direction.change) > 0:
            rate = min(rate, _TRUSTED_CHANGE / math.sqrt(1 + seen.scheduled / _TRUST_STEPS) / change)
        return replace(controls, rate=rate * min(controls.kept["confidence"], 1.0))
