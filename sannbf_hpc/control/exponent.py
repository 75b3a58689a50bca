"""The exponent of |Ψ| that the walkers sample."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import HIGHEST_EXPONENT, USUAL_EXPONENT

_DISTINCT_SHARE = 0.7  # of the walkers: with fewer on configurations of their own, the exponent falls
_GAINED = 0.8  # times the novelty


def highest_exponent(novelty: float) -> float:
    return min(USUAL_EXPONENT + _GAINED * novelty, HIGHEST_EXPONENT)


class Exponent(Rule):
    """Walkers that pile up teach little, so it falls. Novel samples must be of even weight, so it rises."""

    name = "exponent"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        shard = seen.draw.shard
        exponent = controls.walkers.exponent + 0.1 * (shard.total / shard.walkers - _DISTINCT_SHARE)
        exponent = self.choices.sampler.exponent.held(min(exponent, highest_exponent(novelty_of(controls))))
        return replace(controls, walkers=replace(controls.walkers, exponent=exponent))
