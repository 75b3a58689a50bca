"""The momentum falls with the novelty."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_MOMENTUM_LOST = 0.12


class Momentum(Rule):
    name = "momentum"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        momentum = controls.momentum - _MOMENTUM_LOST * novelty_of(controls)
        return replace(controls, momentum=self.choices.optimizer.momentum.held(momentum))
