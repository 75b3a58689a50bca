"""The Jacobian O = ∂ log|Ψ| / ∂θ of a batch, kept as factors and never formed."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Factors(NamedTuple):
    """One layer: a sample's derivative by the weights [I, O] is inputs[b] ⊗ gradients[b]."""

    inputs: Tensor
    gradients: Tensor


@dataclass(frozen=True)
class Jacobian:
    """Layers in the order of the flat parameter vector."""

    layers: tuple[Factors, ...]

    def __len__(self) -> int:
        return len(self.layers[0].inputs)

    def rows(self, index: slice | Tensor) -> "Jacobian":
        return Jacobian(tuple(Factors(inputs[index], gradients[index]) for inputs, gradients in self.layers))

    def scaled(self, scales: Tensor) -> "Jacobian":
        return Jacobian(tuple(Factors(inputs * scales[:, None], gradients) for inputs, gradients in self.layers))

    def gram(self, other: "Jacobian") -> Tensor:
        """O O'ᵀ."""
        total = self.layers[0].inputs.new_zeros(len(self), len(other))
        for mine, theirs in zip(self.layers, other.layers, strict=True):
            total.addcmul_(mine.inputs @ theirs.inputs.T, mine.gradients @ theirs.gradients.T)
        return total

    def times(self, vector: Tensor) -> Tensor:
        """O v."""
        parts = vector.split([inputs.shape[1] * gradients.shape[1] for inputs, gradients in self.layers])
        total = vector.new_zeros(len(self))
        for (inputs, gradients), part in zip(self.layers, parts, strict=True):
            total += (inputs @ part.view(inputs.shape[1], gradients.shape[1]) * gradients).sum(dim=1)
        return total

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Oᵀ y."""
        return torch.cat([(inputs.T @ gradients).flatten() for inputs, gradients in self.scaled(vector).layers])
