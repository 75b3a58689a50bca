"""The damping λ.

Where the samples span what the network can do, a close fit to them is Newton's method. Where each is novel, it is noise
everywhere else. So λ rises with the novelty, and falls again as far as the confidence allows.
"""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_SCALE = 9.0  # higher is steadier, and slower


class Damping(Rule):
    name = "damping"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        novelty = novelty_of(controls)
        damping = _SCALE * controls.kept["diagonal"] * novelty**2 / max(1 - novelty, 0.05)
        return replace(controls, damping=max(controls.damping, damping / max(controls.kept["confidence"], 1.0)))
