"""The damping rises with the novel part of the samples' gradients over the spanned part."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_DAMPING = 9.0


class Damping(Rule):
    name = "damping"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        novelty = novelty_of(controls)
        damping = _DAMPING * controls.kept["diagonal"] * novelty**2 / max(1 - novelty, 0.05)
        return replace(controls, damping=self.choices.optimizer.damping.held(damping if damping > 0 else 0.0))
