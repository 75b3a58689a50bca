"""The damping λ.

Where the samples span what the network can do, a close fit to them is Newton's method. Where each is novel, it is noise
everywhere else. So λ rises with the novelty, and is relieved for as long as new samples confirm the last direction.
"""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.control.signal import followed
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.settings.choices import Bounds

_SCALE = 9.0  # higher is steadier, and slower
_RELIEFS = Bounds(1.0, 30.0)


class Damping(Rule):
    name = "damping"
    columns = ("relief",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        relief = _RELIEFS.held(followed(controls.kept.get("relief", 1.0), seen))
        novelty = novelty_of(controls)
        damping = _SCALE * controls.kept["diagonal"] * novelty**2 / max(1 - novelty, 0.05) / relief
        return replace(controls, damping=max(controls.damping, damping)).keeping(relief=relief)
