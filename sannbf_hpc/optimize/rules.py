"""Update rules and learning-rate schedules."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sannbf_hpc.settings import Optimizer


class Update(NamedTuple):
    """`memory` [rows, parameters] is what the rule carries to its next step."""

    parameters: Tensor
    memory: Tensor


class UpdateRule(Protocol):
    memory_rows: int
    preconditioned: bool
    """Whether each sample's time step shrinks with its diagonal energy."""

    def prior(self, memory: Tensor) -> Tensor | None:
        """The direction that MinSR corrects, where it does not start from zero."""

    def apply(self, current: Update, direction: Tensor, rate: float, step: int) -> Update: ...


@dataclass
class Spring:
    """MinSR with the last direction as its prior (Goldshlager, Abrahamsen and Lin, 2024)."""

    momentum: float
    max_norm: float
    memory_rows = 1
    preconditioned = True

    def prior(self, memory: Tensor) -> Tensor:
        return self.momentum * memory[0]

    def apply(self, current: Update, direction: Tensor, rate: float, step: int) -> Update:
        length = (self.max_norm / direction.norm()).clamp_max(rate)
        return Update(current.parameters - length * direction, direction[None])


@dataclass
class MinsrAdamW:
    """The paper's rule: the MinSR direction takes the place of the gradient in AdamW."""

    momentum: float
    max_norm: float
    weight_decay: float
    memory_rows = 2
    preconditioned = False

    def prior(self, memory: Tensor) -> None:
        return None

    def apply(self, current: Update, direction: Tensor, rate: float, step: int) -> Update:
        gradient = direction * (self.max_norm / direction.norm()).clamp_max(1.0)
        mean = torch.lerp(gradient, current.memory[0], self.momentum)
        square = torch.lerp(gradient**2, current.memory[1], 0.999)
        change = mean / (1 - self.momentum**step) / ((square / (1 - 0.999**step)).sqrt() + 1e-8)
        return Update(current.parameters * (1 - rate * self.weight_decay) - rate * change, torch.stack([mean, square]))


def update_rule(options: Optimizer) -> UpdateRule:
    assert options.momentum is not None and options.max_norm is not None
    if options.rule == "spring":
        return Spring(options.momentum, options.max_norm)
    return MinsrAdamW(options.momentum, options.max_norm, options.weight_decay)


def learning_rate(options: Optimizer, step: int) -> float:
    """At a stage's step, counted from 1. No schedule depends on the number of steps, so a run can go on."""
    assert options.rate is not None
    if options.schedule == "inverse":
        factor = 1 / (1 + step / 300)
    elif options.schedule == "paper":
        factor = 0.1 ** (max(step - 3000, 0) / 1000)
    elif options.schedule == "femoco":
        factor = min(step / 2000, 1 / (1 + min(max(step - 4000, 0), 9000) / 1000)) * 0.1 ** (
            max(step - 13000, 0) / 2000
        )
    else:
        factor = 1.0
    return options.rate * factor * min(1.0, step / max(options.warmup, 1))
