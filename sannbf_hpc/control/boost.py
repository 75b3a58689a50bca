"""A factor on the rate and the damping, so that the time step does not shrink with the system's size."""

from dataclasses import replace

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_TIME_STEP = 0.2  # the least, over the excitation energy. At twice this the stiff modes oscillate


class Boost(Rule):
    name = "boost"
    columns = ("boost",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        boost = controls.kept.get("boost", 1.0)
        controls = replace(controls, rate=controls.rate * boost, damping=boost * controls.damping)
        moments = seen.moments
        if not moments.height > 0:
            return controls
        gap = max(moments.gap, 2 * moments.height / max(seen.state.shape.sector.particles, 2))  # a pair's share
        return controls.keeping(boost=1 / (0.8 / boost + 0.2 * min(gap / moments.height / _TIME_STEP, 1.0)))
