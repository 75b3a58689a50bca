"""The novelty: the share of a sample's gradient that the step's other samples do not span.

Near 0 the samples cover all that the network can do, and near 1 each is alone in its direction. Several rules go by it.
"""

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.minsr import gram_statistics
from sannbf_hpc.optimize.observation import Observation


class Novelty(Rule):
    """Changes nothing, but measures it and the Gram matrix's mean diagonal for the rules that follow."""

    name = "novelty"
    columns = ("novelty",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        if "diagonal" in controls.kept and not seen.is_measured:
            return controls
        shard = seen.draw.shard
        diagonal, unspanned = gram_statistics(shard.world, seen.fit.jacobian, seen.fit.weights)
        # Configurations that hold several walkers count as spanned, as in the Good-Turing estimate (Good, 1953).
        return controls.keeping(diagonal=diagonal, novelty=unspanned * float(shard.mean((shard.counts == 1).double())))


def novelty_of(controls: Controls) -> float:
    """Return the last one measured, or 0 in a stage that measures none."""
    return controls.kept.get("novelty", 0.0)
