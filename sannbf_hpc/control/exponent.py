"""The exponent α of the |Ψ|^α that the walkers sample."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import DISTINCT_SHARE, HIGHEST_EXPONENT, USUAL_EXPONENT

_SPREAD_SHARE = 0.99  # of distinct walkers: with more, none will pile up, and it rises at once
_GAINED = 0.8  # at a novelty of 1. Higher evens the weights, and slights small amplitudes


class Exponent(Rule):
    """It falls where walkers pile up, since those teach little. It may rise where they are novel, to even weights."""

    name = "exponent"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        shard, walkers, _ = seen.draw
        highest = min(USUAL_EXPONENT + _GAINED * novelty_of(controls), HIGHEST_EXPONENT)
        share = shard.total / shard.walkers
        exponent = highest if share > _SPREAD_SHARE else min(walkers.exponent + 0.1 * (share - DISTINCT_SHARE), highest)
        return replace(controls, walkers=replace(controls.walkers, exponent=exponent).within(self.choices.sampler))
