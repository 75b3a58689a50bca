"""Update rules and learning-rate schedules."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from sannbf_hpc.settings.choices import OptimizerChoices


class UpdateRule(Protocol):
    """From a direction to new parameters. Its `memory` [rows, parameters] passes from step to step."""

    memory_rows: int
    preconditioned: bool
    """Whether each sample's time step shrinks with its diagonal energy."""

    def last_direction(self, memory: Tensor) -> Tensor:
        """Return the direction that MinSR corrects, or zeros if it starts afresh."""

    def apply(
        self, parameters: Tensor, memory: Tensor, direction: Tensor, rate: float, step: int
    ) -> tuple[Tensor, Tensor]:
        """Return the new parameters and memory."""


@dataclass
class Spring:
    """MinSR with the last direction as its prior (Goldshlager, Abrahamsen and Lin, 2024)."""

    max_norm: float
    memory_rows = 1
    preconditioned = True

    def last_direction(self, memory: Tensor) -> Tensor:
        return memory[0]

    def apply(
        self, parameters: Tensor, memory: Tensor, direction: Tensor, rate: float, step: int
    ) -> tuple[Tensor, Tensor]:
        length = (self.max_norm / direction.norm()).clamp_max(rate)
        return parameters - length * direction, direction[None]


@dataclass
class MinsrAdamW:
    """The paper's rule: the MinSR direction takes the place of the gradient in AdamW."""

    momentum: float
    max_norm: float
    weight_decay: float
    memory_rows = 2
    preconditioned = False

    def last_direction(self, memory: Tensor) -> Tensor:
        return torch.zeros_like(memory[0])

    def apply(
        self, parameters: Tensor, memory: Tensor, direction: Tensor, rate: float, step: int
    ) -> tuple[Tensor, Tensor]:
        gradient = direction * (self.max_norm / direction.norm()).clamp_max(1.0)
        mean = torch.lerp(gradient, memory[0], self.momentum)
        square = torch.lerp(gradient**2, memory[1], 0.999)
        change = mean / (1 - self.momentum**step) / ((square / (1 - 0.999**step)).sqrt() + 1e-8)
        return parameters * (1 - rate * self.weight_decay) - rate * change, torch.stack([mean, square])


def update_rule(choices: OptimizerChoices) -> UpdateRule:
    if choices.rule == "spring":
        return Spring(choices.max_norm)
    return MinsrAdamW(choices.momentum, choices.max_norm, choices.weight_decay)


def learning_rate(choices: OptimizerChoices, step: int) -> float:
    """Return the rate at a step, counted from 1. No schedule depends on the number of steps, so a run can go on."""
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
