"""The sizes of a backflow network, and the layout of its flat parameter vector."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Sector

if TYPE_CHECKING:  # a run is planned without torch
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")


@dataclass(frozen=True)
class Shape:
    """With `pair_rows` the output layer has a second half, which is added to the rows of doubly occupied orbitals."""

    sector: Sector
    spin_adapted: bool
    hidden: int
    layers: int = 1
    sets: int = 1
    network: str = "perceptron"
    activation: str = "silu"
    jastrow: bool = False
    pair_rows: bool = False

    @property
    def outputs(self) -> int:
        return self.sets * self.sector.orbitals * (1 if self.spin_adapted else 2) * self.sector.particles

    @property
    def output_width(self) -> int:
        return self.outputs * (1 + self.pair_rows)

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """A perceptron's matrices [inputs, outputs]: the embedding (SA-NNBF only), then layers with a bias row."""
        inputs = (3 if self.spin_adapted else 2) * self.sector.orbitals
        widths = [inputs, *[self.hidden] * self.layers, self.output_width]
        layers = [(before + 1, after) for before, after in zip(widths, widths[1:], strict=False)]
        return [(1, 9), *layers] if self.spin_adapted else layers

    @property
    def jastrow_size(self) -> int:
        """The entries of the Jastrow matrix [K + 1, K], which follow the perceptron's blocks."""
        return (self.sector.orbitals + 1) * self.sector.orbitals if self.jastrow else 0

    @property
    def parameters(self) -> int:
        if self.network == "perceptron":
            return sum(inputs * outputs for inputs, outputs in self.blocks) + self.jastrow_size
        if self.network == "transformer":
            each = 3 * self.sector.orbitals + self.layers * (8 * self.hidden + 2) + self.outputs
            return self.hidden * each + self.outputs
        return int(self.network.split(":")[1]) + self.outputs


def split_blocks(shape: Shape, parameters: Array) -> list[Array]:
    """Views of the perceptron's matrices, without the Jastrow matrix."""
    blocks, first = [], 0
    for inputs, outputs in shape.blocks:
        blocks.append(parameters[first : first + inputs * outputs].reshape(inputs, outputs))
        first += inputs * outputs
    return blocks


def flat_jastrow(shape: Shape, parameters: Array) -> Array:
    """A view, which is empty if there is no Jastrow factor."""
    return parameters[len(parameters) - shape.jastrow_size :]
