"""Update rules and learning-rate schedules."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sannbf_hpc.settings.choices import OptimizerChoices


class Update(NamedTuple):
    """`memory` [rows, parameters] is what the rule carries to its next step."""

    parameters: Tensor
    memory: Tensor


class UpdateRule(Protocol):
    memory_rows: int
    preconditioned: bool
    """Whether each sample's time step shrinks with its diagonal energy."""

    def prior(self, memory: Tensor, momentum: float) -> Tensor | None:
        """The direction that MinSR corrects, where it does not start from zero."""

    def apply(self, current: Update, direction: Tensor, rate: float, step: int) -> Update: ...


@dataclass
class Spring:
    """MinSR with the last direction as its prior (Goldshlager, Abrahamsen and Lin, 2024)."""

    max_norm: float
    memory_rows = 1
    preconditioned = True

    def prior(self, memory: Tensor, momentum: float) -> Tensor:
        return momentum * memory[0]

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

    def prior(self, memory: Tensor, momentum: float) -> None:
        return None

    def apply(self, current: Update, direction: Tensor, rate: float, step: int) -> Update:
        gradient = direction * (self.max_norm / direction.norm()).clamp_max(1.0)
        mean = torch.lerp(gradient, current.memory[0], self.momentum)
        square = torch.lerp(gradient**2, current.memory[1], 0.999)
        change = mean / (1 - self.momentum**step) / ((square / (1 - 0.999**step)).sqrt() + 1e-8)
        return Update(current.parameters * (1 - rate * self.weight_decay) - rate * change, torch.stack([mean, square]))


def update_rule(choices: OptimizerChoices) -> UpdateRule:
    if choices.rule == "spring":
        return Spring(choices.max_norm)
    return MinsrAdamW(choices.momentum.highest, choices.max_norm, choices.weight_decay)


def learning_rate(choices: OptimizerChoices, step: int) -> float:
    """At a stage's step, counted from 1. No schedule depends on the number of steps, so a run can go on."""
    if choices.schedule == "inverse":
        factor = 1 / (1 + step / 300)
    elif choices.schedule == "paper":
        factor = 0.1 ** (max(step - 3000, 0) / 1000)
    elif choices.schedule == "femoco":
        factor = min(step / 2000, 1 / (1 + min(max(step - 4000, 0), 9000) / 1000)) * 0.1 ** (
            max(step - 13000, 0) / 2000
        )
    else:
        factor = 1.0
    return choices.rate * factor * min(1.0, step / max(choices.warmup, 1))
