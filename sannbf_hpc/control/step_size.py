"""The step's size: the schedule's rate, within a trust region, and shortened while the steps are mostly noise."""

import math
from dataclasses import replace

from sannbf_hpc.control.signal import followed
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.settings.choices import Bounds

_TRUSTED_CHANGE = 0.03  # of log|Ψ| in one of the first steps, as a root mean square. Higher is faster, and may run away
_TRUST_STEPS = 30  # from about there it falls as the root of the steps, as noise averages out
_SHORTENINGS = Bounds(0.25, 1.0)


class StepSize(Rule):
    """Both go by how the last direction fares at this step's samples."""

    name = "step_size"
    columns = ("shortening",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        rate = controls.rate
        if (change := seen.last_direction.change) > 0:
            rate = min(rate, _TRUSTED_CHANGE / math.sqrt(1 + seen.scheduled / _TRUST_STEPS) / change)
        shortening = _SHORTENINGS.held(followed(controls.kept.get("shortening", 1.0), seen))
        return replace(controls, rate=shortening * rate).keeping(shortening=shortening)
