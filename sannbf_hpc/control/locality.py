"""The metric becomes local where the samples are too few to tell which of the weights matter."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.settings.choices import Bounds

_NOVELTIES = Bounds(0.3, 0.6)  # at which it begins to be local, and is so in full


class Locality(Rule):
    name = "locality"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        lowest, highest = _NOVELTIES
        return replace(controls, locality=(_NOVELTIES.held(novelty_of(controls)) - lowest) / (highest - lowest))
