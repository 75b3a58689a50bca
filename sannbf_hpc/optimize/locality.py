"""A metric in which an orbital's row learns mostly from the hidden units that watch its neighbours.

A large system has K² pairs of a row and an occupation, of which few matter. The others only add noise to each step.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.jacobian import FactoredJacobian

_LEAST_CONTRAST = 0.1  # of the scales: if every unit watches every orbital, the metric is not worth its cost


@dataclass(frozen=True)
class LocalJacobian(FactoredJacobian):
    """By weights of which those of the layer `output` are in the units `scales` [inputs, K], one for each row."""

    output: int
    scales: Tensor
    particles: int

    def add_gram(self, other: Self, total: Tensor) -> None:
        self._without_output().add_gram(other._without_output(), total)
        mine, theirs = self.layers[self.output], other.layers[self.output]
        rows = zip(self._rows(mine.gradients), self._rows(theirs.gradients), self.scales.T**2, strict=True)
        for my_row, their_row, squares in rows:
            total.addcmul_(mine.inputs @ (theirs.inputs * squares).T, my_row @ their_row.T)

    def times(self, vector: Tensor) -> Tensor:
        return super().times(self.restored(vector))

    def transposed_times(self, vector: Tensor) -> Tensor:
        return self.restored(super().transposed_times(vector))

    def restored(self, direction: Tensor) -> Tensor:
        """From these units to the weights' own."""
        direction = direction.clone()
        inputs, orbitals = self.scales.shape
        by_row = direction.split(self.sizes)[self.output].view(inputs, -1, orbitals, self.particles)
        by_row *= self.scales[:, None, :, None]
        return direction

    def _without_output(self) -> FactoredJacobian:
        return FactoredJacobian(self.layers[: self.output] + self.layers[self.output + 1 :])

    def _rows(self, gradients: Tensor) -> Tensor:
        """[K, B, columns]."""
        return gradients.unflatten(1, (-1, self.scales.shape[1], self.particles)).permute(2, 0, 1, 3).flatten(2)


def localized(jacobian: FactoredJacobian, state: Backflow, affinity: Tensor, strength: float) -> LocalJacobian | None:
    """`affinity` [K, K] says how near two orbitals are. `strength` runs from 0 to 1. None where nothing is gained."""
    nearness = affinity.diagonal_scatter(affinity.amax(dim=1)) ** strength
    nearness /= nearness.mean(dim=0)
    of_units = _attention(state).T @ nearness
    scales = torch.vstack([of_units, torch.ones_like(of_units[0])]).sqrt()
    if not scales.std() > _LEAST_CONTRAST * strength:
        return None
    output = len(state.shape.blocks) - 1
    return LocalJacobian(jacobian.layers, output, scales.to(state.precision), state.shape.sector.particles)


def _attention(state: Backflow) -> Tensor:
    """[K, hidden]: the share of each orbital in what a unit of the last hidden layer responds to, were it linear."""
    responses = state.network.table.double()
    for layer in state.network.layers[:-1]:
        responses = responses @ layer[:-1].double()
    squares = responses.square().view(2, state.shape.sector.orbitals, -1).sum(dim=0) + 1e-30
    return squares / squares.sum(dim=0)
