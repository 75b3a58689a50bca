"""How freely the pair rows move. They hold much of what a lattice lacks, and in a cluster mostly learn noise."""

import math

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.settings.choices import Bounds

_GAIN = 0.05
_FREEDOMS = Bounds(0.1, 2.0)


class PairFreedom(Rule):
    name = "pair_freedom"
    columns = ("pair_freedom",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        signal = controls.kept["pair_signal"]
        if math.isnan(signal):
            return controls
        freedom = controls.kept.get("pair_freedom", 0.5) * math.exp(_GAIN * signal)
        return controls.keeping(pair_freedom=_FREEDOMS.held(freedom))
