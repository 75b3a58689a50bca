"""The novelty of a step's samples: the share of a sample's gradient that the other samples do not span."""

import math

from torch import Tensor

from sannbf_hpc.ansatz.jacobian import Jacobian
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.minsr import Spectrum, spectrum
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.shard import Shard

HIGH_NOVELTY = 0.3


def gram_statistics(shard: Shard, jacobian: Jacobian, weights: Tensor) -> Spectrum:
    """Return the Gram matrix's mean diagonal, and the novelty.

    Configurations that hold several walkers count as spanned, as in the Good-Turing estimate (Good, 1953).
    """
    diagonal, novelty = spectrum(shard.world, jacobian, weights)
    return Spectrum(diagonal, novelty * float(shard.mean((shard.counts == 1).double())))


def novelty_of(controls: Controls) -> float:
    return controls.kept.get("novelty", 0.0)


class Novelty(Rule):
    """Measures it for the rules that follow."""

    name = "novelty"
    columns = ("novelty",)

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        if not (seen.is_measured or math.isnan(controls.kept.get("diagonal", math.nan))):
            return controls
        diagonal, novelty = gram_statistics(seen.draw.shard, seen.fit.jacobian, seen.fit.weights)
        return controls.keeping(diagonal=diagonal, novelty=novelty)
