"""The momentum μ falls with the novelty, since novel samples hardly correct the noise that it carries on."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_LOST = 0.12  # at a novelty of 1. Higher forgets noise sooner, and signal too


class Momentum(Rule):
    name = "momentum"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        return replace(controls, momentum=controls.momentum - _LOST * novelty_of(controls))
