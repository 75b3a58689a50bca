"""The stride rises while the steps go on downhill. Below 1 it multiplies the rate; above, it divides the damping."""

import math
from dataclasses import replace

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import USUAL_EXPONENT
from sannbf_hpc.settings.choices import Bounds

_WANTED_SIGNAL = 0.1
_GAIN = 0.4
_STRIDES = Bounds(0.25, 30.0)


class LongStride(Rule):
    name = "long_stride"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        damping = controls.damping / max(controls.kept.get("stride", 1.0), 1.0)
        return replace(controls, damping=self.choices.optimizer.damping.held(damping))


class Stride(Rule):
    name = "stride"
    columns = ("stride",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        signal = controls.kept["signal"]
        if math.isnan(signal):
            return controls
        if seen.draw.walkers.exponent < USUAL_EXPONENT:  # a peaked state, for which the trust region is tight enough
            return controls.keeping(stride=1.0)
        stride = controls.kept.get("stride", 1.0)
        wanted = _WANTED_SIGNAL * math.sqrt(max(stride, 1.0))  # soft spin modes keep up a signal at any stride
        surplus = min(max(signal - wanted, -0.2), 0.4)
        return controls.keeping(stride=_STRIDES.held(stride * math.exp(_GAIN * surplus)))


class ShortStride(Rule):
    name = "short_stride"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        return replace(controls, rate=controls.rate * min(controls.kept.get("stride", 1.0), 1.0))
