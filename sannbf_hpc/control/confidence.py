"""The confidence: a factor that rises while new samples confirm the last direction, and falls while that was noise.

Above 1 it lowers the damping, and below 1 the rate.
"""

import math

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import USUAL_EXPONENT
from sannbf_hpc.settings.choices import Bounds

_RANGE = Bounds(0.25, 30.0)
_WANTED_SIGNAL = 0.09  # lower takes longer steps, with more noise in them
_GAIN = 0.45  # higher follows faster, and follows the signal's own noise


class Confidence(Rule):
    """Changes nothing, but measures it for the rules that follow."""

    name = "confidence"
    columns = ("confidence",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        signal = seen.last_direction.signal
        # In a peaked state, whose walkers have lowered their exponent, a few rare samples would decide it.
        if math.isnan(signal) or seen.draw.walkers.exponent < USUAL_EXPONENT:
            return controls.keeping(confidence=1.0)
        confidence = controls.kept.get("confidence", 1.0)
        surplus = signal - _WANTED_SIGNAL * math.sqrt(max(confidence, 1.0))  # soft spin modes keep up some signal
        return controls.keeping(confidence=_RANGE.held(confidence * math.exp(_GAIN * min(max(surplus, -0.18), 0.36))))
