"""The walkers of a final estimate: half come from training, and half start afresh, so each half checks the other."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import Wavefunction
from sannbf_hpc.sampling.sampler import DISTINCT_SHARE, HIGHEST_EXPONENT, USUAL_EXPONENT, ChainSampler, Walkers
from sannbf_hpc.streams import Stream

_MOST_BURN_INS = 8
_ACCEPTED_BETWEEN_SAMPLES = 4.0
_TRAPPED_SPREADS = 6.0  # of log|Ψ|, below its median
_TRAPPED_DEPTH = 10.0  # in the logarithm of the sampled density
WEIGHT_SPREAD = 0.8  # of the weights' logarithm: this leaves about half of the samples effective
_FLATTEST_EXPONENT = 0.4  # below it, most walkers stand where neither the state nor its residual has weight
_EXPONENT_STEP = 0.1


def measuring_walkers(
    sampler: ChainSampler,
    state: Wavefunction,
    trained: Walkers,
    count: int,
    stream: Stream,
    weight_spread: float = WEIGHT_SPREAD,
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
        exponent = min(2 - weight_spread / max(spread, 1e-3), HIGHEST_EXPONENT)
        walkers = replace(walkers, exponent=max(exponent, walkers.exponent))
    half = count // 2
    fresh = sampler.fresh(count - half, stream)
    walkers = replace(walkers, configurations=torch.cat([walkers.configurations[:half], fresh]))
    for number in range(_MOST_BURN_INS):
        walkers, amplitudes, acceptance = sampler.advance(state, walkers, choices.burn_in, stream.child(number))
        if not _lies_lower(amplitudes.log[half:], amplitudes.log[:half]):
            break
    walkers = _without_trapped(sampler, state, walkers, amplitudes.log, stream.child("trapped"))
    thinning = max(min(_ACCEPTED_BETWEEN_SAMPLES / max(acceptance, 1e-3), 60), walkers.thinning)
    return replace(walkers, thinning=choices.thinning.held(thinning))


def spread_out(sampler: ChainSampler, state: Wavefunction, walkers: Walkers, stream: Stream) -> Walkers:
    """Return walkers that no longer pile up, at as low an exponent as that takes. One that is set stays."""
    choices = sampler.choices
    if choices.exponent.is_fixed or not choices.burn_in:
        return walkers
    first = walkers.exponent
    for number in range(round((first - _FLATTEST_EXPONENT) / _EXPONENT_STEP)):
        if len(sampler.kernels.distinct(walkers.configurations).rows) >= DISTINCT_SHARE * len(walkers.configurations):
            break
        flatter = replace(walkers, exponent=walkers.exponent - _EXPONENT_STEP)
        walkers = sampler.advance(state, flatter, math.ceil(choices.burn_in / 10), stream.child(number)).walkers
    if walkers.exponent == first:
        return walkers
    return sampler.advance(state, walkers, choices.burn_in, stream.child("burn-in")).walkers


def _without_trapped(
    sampler: ChainSampler, state: Wavefunction, walkers: Walkers, logs: Tensor, stream: Stream
) -> Walkers:
    """Start those anew, from others, that stay where Ψ all but vanishes.

    A symmetry can leave such places with no way out, like the wrong charges of two fragments that lie far apart. A
    chain there counts for far more than its weight says, since it should hardly ever have come there.
    """
    logs = logs.clamp_min(logs.max() - 700)
    spread = float(logs.quantile(0.84) - logs.quantile(0.16)) / 2
    floor = logs.median() - max(_TRAPPED_SPREADS * spread, _TRAPPED_DEPTH / walkers.exponent)
    if (logs >= floor).all():
        return walkers
    walkers, amplitudes, _ = sampler.advance(state, walkers, sampler.choices.burn_in, stream.child("wait"))
    is_trapped = (logs < floor) & (amplitudes.log < floor)
    if not is_trapped.any():
        return walkers
    free = (~is_trapped).nonzero()[:, 0]
    # Each copies the next free chain, so the trained and the fresh half stay apart but for their border.
    nearest = free[torch.searchsorted(free, torch.arange(len(logs), device=free.device)).clamp_max(len(free) - 1)]
    walkers = replace(walkers, configurations=walkers.configurations[nearest])
    return sampler.advance(state, walkers, sampler.choices.burn_in, stream.child("burn-in")).walkers


def _lies_lower(fresh: Tensor, trained: Tensor) -> bool:
    """By more than two standard errors."""
    fresh = fresh.clamp_min(trained.max() - 700)
    error = math.sqrt(float(fresh.var() / len(fresh) + trained.var() / len(trained)))
    return float(trained.mean() - fresh.mean()) > 2 * error + 1e-6
