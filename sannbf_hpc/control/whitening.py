"""The metric is whitened as far as a high damping slows the weak directions of the layers' inputs."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_STRENGTH = 2.5  # times the novelty
_LEAST_NOVELTY = 0.1  # below it, whitening only lengthens the step's weak directions


class Whitening(Rule):
    name = "whitening"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        novelty = novelty_of(controls)
        strength = _STRENGTH * novelty if novelty > _LEAST_NOVELTY else 0.0
        return replace(controls, whitening=min(strength, 1.0))
