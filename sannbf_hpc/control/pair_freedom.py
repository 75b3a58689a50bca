"""How freely the pair rows move. They hold much of what a lattice lacks, and in a cluster mostly learn noise."""

import math
from dataclasses import replace

import torch

from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.settings.choices import Bounds

_GAIN = 0.05  # for each standard error of evidence. Higher follows noise
_FREEDOMS = Bounds(0.1, 2.0)  # next to the other outputs


class PairFreedom(Rule):
    """It rises if more of the pair rows' part of the last direction would fit the new samples better."""

    name = "pair_freedom"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        shape = seen.state.shape
        fit = seen.fit
        last = seen.last_direction
        if not shape.pair_rows or math.isnan(last.signal):
            return controls
        of_pairs = torch.zeros_like(last.vector)
        split_blocks(shape, of_pairs)[-1][:, shape.outputs :] = split_blocks(shape, last.vector)[-1][:, shape.outputs :]
        terms = fit.weights * (fit.residuals - last.signal * last.effect) * fit.effect_of(of_pairs)
        total, squares = fit.world.sum(torch.stack([terms, terms**2]).sum(dim=1)).tolist()
        evidence = total / math.sqrt(squares) if squares > 0 else 0.0
        return replace(controls, pair_freedom=_FREEDOMS.held(controls.pair_freedom * math.exp(_GAIN * evidence)))
