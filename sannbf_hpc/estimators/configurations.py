"""The weights of spatial configurations: each orbital's occupation 0, 1 or 2, whatever the spins."""

import torch
from torch import Tensor

from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.interface import Kernels

LEADING = 20


def spatial(determinants: Tensor) -> Tensor:
    """[B, 2, W]: the strings of the occupied and of the doubly occupied orbitals."""
    alpha, beta = determinants.unbind(1)
    return torch.stack([alpha | beta, alpha & beta], dim=1)


def candidates_among(determinants: Tensor) -> Tensor:
    """Their distinct configurations, in an order that no back end changes."""
    return spatial(determinants).unique(dim=0)


def positions_in(kernels: Kernels, table: Tensor, rows: Tensor) -> Tensor:
    """Where each row stands in a table of distinct ones, or −1."""
    distinct, inverse = kernels.distinct(torch.cat([table, rows]))
    position = inverse.new_full((len(distinct),), -1)
    position[inverse[: len(table)]] = torch.arange(len(table), device=inverse.device)
    return position[inverse[len(table) :]]


def weights_on(kernels: Kernels, table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """The weight of the rows that equal each entry of the table."""
    return sum_by(positions_in(kernels, table, rows) + 1, weights, len(table) + 1)[1:]
