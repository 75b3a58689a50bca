"""A limit on the change of log|Ψ| at samples that the direction was not fitted to."""

import math
from dataclasses import replace

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_TRUSTED_CHANGE = 0.03  # in a step, at first. It falls as the root of the steps, as noise averages out
_TRUST_STEPS = 30


class TrustRegion(Rule):
    name = "trust_region"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        change = controls.kept["change"]
        if not change > 0:
            return controls
        trusted = _TRUSTED_CHANGE / math.sqrt(1 + seen.scheduled / _TRUST_STEPS)
        return replace(controls, rate=min(controls.rate, trusted / change))
