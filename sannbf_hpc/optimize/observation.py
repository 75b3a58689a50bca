"""What a step has observed by the time that it must choose how far to go."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import DrawPlan, Energies
from sannbf_hpc.estimators.summary import excitation_energy
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.optimize.direction import LastDirection, LeastSquares
from sannbf_hpc.optimize.objectives import Objective
from sannbf_hpc.sampling.sampler import Draw, Sampler
from sannbf_hpc.streams import Stream

_FIRST_STEPS = 4  # each is measured: too few draws would spoil a good start
EARLY_STEPS = 100  # in which the state changes fast, and is measured more often


class Moments(NamedTuple):
    """Of a step's local energies. `height` is the mean of ⟨n|H|n⟩ − E, and `gap` the `excitation_energy`."""

    energy: float
    variance: float
    height: float
    gap: float


class Noise(NamedTuple):
    """The variance that the draws add: as the step had it, without the control variate, and at its best multiple."""

    in_use: float
    plain: float
    least: float
    best_control: float


@dataclass(frozen=True)
class Observation:
    """What the adaptive rules see of a step.

    Attributes:
        number: Counted from 1.
        scheduled: Its place in the schedule, which a warm start does not begin anew.
        state, average: Those before the update.
        draws: How the `energies` were estimated.
    """

    number: int
    scheduled: int
    state: State
    average: Tensor
    sampler: Sampler
    draw: Draw
    objective: Objective
    draws: DrawPlan
    energies: Energies
    fit: LeastSquares
    last_direction: LastDirection
    stream: Stream

    @property
    def is_measured(self) -> bool:
        """Whether this step makes the measurements that are too dear for every one."""
        return self.number <= _FIRST_STEPS or self.number % (10 if self.number < EARLY_STEPS else 20) == 0

    @cached_property
    def moments(self) -> Moments:
        shard = self.draw.shard
        energy = shard.mean(self.energies.local)
        squares = (self.energies.local - energy) ** 2
        heights = self.energies.diagonal - energy
        variance, weighted_height, height = shard.mean(torch.stack([squares, squares * heights, heights])).tolist()
        gap = excitation_energy(weighted_height / max(variance, 1e-300), height, self.state.shape.sector.particles)
        return Moments(float(energy), variance, height, gap)

    @cached_property
    def noise(self) -> Noise:
        """From a second estimate of the same local energies. It is NaN unless the step `is_measured`."""
        if not self.is_measured:
            return Noise(math.nan, math.nan, math.nan, math.nan)
        if not self.objective.makes_draws:
            return Noise(0.0, 0.0, 0.0, 0.0)
        shard = self.draw.shard
        again = self.objective(self.state, shard, self.draws, self.stream.child("noise"))
        difference = again.local - self.energies.local
        control = again.control - self.energies.control
        plain = difference - (self.draws.control or 0.0) * control
        products = torch.stack([difference**2, plain**2, plain * control, control**2])
        in_use, plain_noise, covariance, control_noise = (shard.mean(products) / 2).tolist()
        best = min(max(-covariance / max(control_noise, 1e-300), 0.0), 1.2)
        least = plain_noise + 2 * best * covariance + best**2 * control_noise
        if self.draws.control is not None and Work.of(self.state).breadth > 1:  # the screening goes with the control
            alone = self.objective(self.state, shard, replace(self.draws, control=None), self.stream.child("plain"))
            plain_noise = float(shard.mean((alone.local - self.energies.local - difference / 2) ** 2)) - in_use / 2
        return Noise(in_use, plain_noise, least, best)
