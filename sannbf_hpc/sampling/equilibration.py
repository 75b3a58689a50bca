"""The walkers of a final estimate: half come from training, and half start afresh, so each half checks the other."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import Wavefunction
from sannbf_hpc.sampling.sampler import HIGHEST_EXPONENT, USUAL_EXPONENT, ChainSampler, Walkers
from sannbf_hpc.streams import Stream

_MOST_BURN_INS = 8
_ACCEPTED_BETWEEN_SAMPLES = 4.0
_WEIGHT_SPREAD = 0.8  # of the weights' logarithm: this leaves about half of the samples effective


def measuring_walkers(
    sampler: ChainSampler, state: Wavefunction, trained: Walkers, count: int, stream: Stream
) -> Walkers:
    """`count` walkers in equilibrium. The second half took no part in training, unless there is no burn-in."""
    choices = sampler.choices
    walkers = trained.on(sampler.kernels.device).resized(count).within(choices)
    if not choices.burn_in:
        return walkers
    if not choices.exponent.is_fixed and walkers.exponent >= USUAL_EXPONENT:
        # The state is not peaked, and log|Ψ| spreads as the root of the system's size.
        logs = state.amplitudes(walkers.configurations).log
        spread = float(logs[logs.isfinite()].std().nan_to_num(0.0))
        exponent = min(2 - _WEIGHT_SPREAD / max(spread, 1e-3), HIGHEST_EXPONENT)
        walkers = replace(walkers, exponent=max(exponent, walkers.exponent))
    half = count // 2
    fresh = sampler.fresh(count - half, stream)
    walkers = replace(walkers, configurations=torch.cat([walkers.configurations[:half], fresh]))
    for number in range(_MOST_BURN_INS):
        walkers, amplitudes, acceptance = sampler.advance(state, walkers, choices.burn_in, stream.child(number))
        if not _lies_lower(amplitudes.log[half:], amplitudes.log[:half]):
            break
    thinning = max(min(_ACCEPTED_BETWEEN_SAMPLES / max(acceptance, 1e-3), 60), walkers.thinning)
    return replace(walkers, thinning=choices.thinning.held(thinning))


def _lies_lower(fresh: Tensor, trained: Tensor) -> bool:
    """By more than two standard errors."""
    fresh = fresh.clamp_min(trained.max() - 700)
    error = math.sqrt(float(fresh.var() / len(fresh) + trained.var() / len(trained)))
    return float(trained.mean() - fresh.mean()) > 2 * error + 1e-6
