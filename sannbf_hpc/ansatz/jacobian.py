"""The Jacobian O = ∂ log|Ψ| / ∂θ of a batch, kept as factors and never formed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor


class Factors(NamedTuple):
    """One layer: a sample's derivative by the weights [I, O] is inputs[b] ⊗ gradients[b]."""

    inputs: Tensor
    gradients: Tensor


class Jacobian(Protocol):
    """Vectors come and go in float64. The products are taken in the state's precision."""

    def __len__(self) -> int: ...

    def parts(self, samples: int) -> Iterator["FactoredJacobian"]:
        """Consecutive ranges of the parameters, each of which fits in memory for so many samples."""

    def times(self, vector: Tensor) -> Tensor:
        """O v."""

    def transposed_times(self, vector: Tensor) -> Tensor:
        """Oᵀ y."""


@dataclass(frozen=True)
class FactoredJacobian:
    """Layers in the order of the flat parameter vector."""

    layers: tuple[Factors, ...]

    def __len__(self) -> int:
        return len(self.layers[0].inputs)

    @property
    def sizes(self) -> list[int]:
        return [inputs.shape[1] * gradients.shape[1] for inputs, gradients in self.layers]

    def parts(self, samples: int) -> Iterator["FactoredJacobian"]:
        yield self

    def rows(self, index: slice | Tensor) -> Self:
        layers = tuple(Factors(inputs[index], gradients[index]) for inputs, gradients in self.layers)
        return replace(self, layers=layers)

    def scaled(self, scales: Tensor) -> Self:
        column = scales[:, None].to(self.layers[0].inputs.dtype)
        return replace(self, layers=tuple(Factors(inputs * column, gradients) for inputs, gradients in self.layers))

    def add_gram(self, other: Self, total: Tensor) -> None:
        """total += O O'ᵀ."""
        for mine, theirs in zip(self.layers, other.layers, strict=True):
            total.addcmul_(mine.inputs @ theirs.inputs.T, mine.gradients @ theirs.gradients.T)

    def times(self, vector: Tensor) -> Tensor:
        total = vector.new_zeros(len(self))
        for (inputs, gradients), part in zip(self.layers, vector.split(self.sizes), strict=True):
            weights = part.to(inputs.dtype).view(inputs.shape[1], gradients.shape[1])
            total += torch.linalg.vecdot(inputs @ weights, gradients)
        return total

    def transposed_times(self, vector: Tensor) -> Tensor:
        return torch.cat(
            [(inputs.T @ gradients).flatten() for inputs, gradients in self.scaled(vector).layers]
        ).double()
