"""E_loc(n) = Σ_m H_nm Ψ(m) / Ψ(n): the exact sum, or the paper's unbiased semi-stochastic one."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Wavefunction
from sannbf_hpc.kernels.interface import Amplitudes, Excitations, Selection

BYTES_PER_CONNECTION = 256


def sum_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """[size, ...]: the sum of the values at each index, in an order that repeats on a GPU too."""
    total = values.new_zeros(size, *values.shape[1:])
    if values.is_cuda:
        return total.index_put_((index,), values, accumulate=True)
    return total.index_add_(0, index, values)


class Energies(NamedTuple):
    """E_loc and ⟨n|H|n⟩ of each sample, core energy included."""

    local: Tensor
    diagonal: Tensor

    def moments(self, weights: Tensor) -> Tensor:
        """[5, B]: the weights times 1, E, E², the diagonal energy, and E² times that."""
        square = self.local**2
        return weights * torch.stack(
            [torch.ones_like(weights), self.local, square, self.diagonal, square * self.diagonal]
        )


@dataclass(frozen=True)
class LocalEnergy:
    """The small elements are estimated from about `draws` of them. A threshold of 0 gives the exact sum."""

    excitations: Excitations
    core_energy: float
    selection: Selection
    draws: int
    workspace: int

    def __call__(
        self,
        state: Wavefunction,
        configurations: Tensor,
        amplitudes: Amplitudes,
        uniform: Tensor,
    ) -> Energies:
        """`uniform` [B] places each sample's draws."""
        energies = Energies(torch.empty_like(uniform), torch.empty_like(uniform))
        if not len(uniform):
            return energies
        each = self.excitations.expected_connections(self.selection, self.draws)
        chunk = max(1, int(self.workspace / (BYTES_PER_CONNECTION * each)))
        for first in range(0, len(uniform), chunk):
            part = slice(first, first + chunk)
            row = self.excitations.connect(configurations[part], self.selection, self.draws, uniform[part])
            own, connected = amplitudes.take(part), state.amplitudes(row.target)
            terms = (connected.log - own.log.index_select(0, row.source)).exp_().mul_(connected.sign).mul_(row.element)
            off_diagonal = (sum_by(row.source, terms, len(own.sign)) * own.sign).masked_fill_(own.sign == 0, 0.0)
            energies.diagonal[part] = self.core_energy + row.diagonal
            energies.local[part] = energies.diagonal[part] + off_diagonal
        return energies
