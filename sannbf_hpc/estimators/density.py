"""Density matrices: γ_pq = ⟨a†_p a_q⟩ for each spin, and the spin-summed Γ_pqrs = ⟨a†_p a†_r a_s a_q⟩."""

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.hops import Hops, double_hops, single_hops
from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction


def add_densities(
    one_body: Tensor,
    two_body: Tensor | None,
    state: Wavefunction,
    sector: Sector,
    configurations: Tensor,
    amplitudes: Amplitudes,
    weights: Tensor,
) -> None:
    """Add weighted local values to `one_body` [2, K, K] and `two_body` [K, K, K, K], not yet symmetrized."""
    size, occupations = sector.orbitals, unpack(configurations, sector.orbitals).double()
    levels, own = occupations.sum(dim=1), Amplitudes(amplitudes.sign[:, None], amplitudes.log[:, None])

    def weighted_ratios(*hops: Hops) -> Tensor:
        targets, factor = configurations[:, None], weights[:, None]
        for hop in hops:
            targets, factor = targets ^ hop.flips(size), factor * hop.sign
        values = Amplitudes(*(part.view(factor.shape) for part in state.amplitudes(targets.flatten(0, 1))))
        return factor * values.over(own)

    singles = single_hops(sector, configurations)
    for hops in singles:
        same = occupations[:, hops.spin]
        local = weights.new_zeros(len(weights), size * size)
        local.scatter_(1, hops.destination * size + hops.origin, weighted_ratios(hops))
        one_body[hops.spin] += local.sum(dim=0).view(size, size) + torch.diag(weights @ same)
        if two_body is not None:
            # A hop with a spectator counts twice, as either particle; two spectators count once.
            local = 2 * local + torch.diag_embed(weights[:, None] * same).flatten(1)
            two_body.diagonal(dim1=2, dim2=3).add_((local.T @ levels).view(size, size, size))
            two_body.diagonal(dim1=1, dim2=2).sub_((local.T @ same).view(size, size, size))
    if two_body is None:
        return
    for one, two in double_hops(sector, singles):
        index = ((one.destination * size + one.origin) * size + two.destination) * size + two.origin
        direct = sum_by(index.flatten(), 2 * weighted_ratios(one, two).flatten(), size**4).view(two_body.shape)
        two_body += direct - direct.transpose(0, 2) if one.spin == two.spin else direct


def symmetric_two_body(two_body: np.ndarray) -> np.ndarray:
    two_body = two_body + two_body.transpose(2, 3, 0, 1)
    return (two_body + two_body.transpose(1, 0, 3, 2)) / 4


def electron_one_body(of_holes: np.ndarray) -> np.ndarray:
    """[2, K, K]. An α hole is a missing β electron."""
    return np.eye(of_holes.shape[1]) - of_holes[::-1]


def electron_two_body(two_body: np.ndarray, one_body: np.ndarray) -> np.ndarray:
    """From the holes' symmetric spin-summed matrices, by E_pq → 2 δ_pq − E_qp."""
    identity = np.eye(len(one_body))
    shifted = identity - one_body
    direct = np.multiply.outer(identity, shifted)
    return (
        two_body
        + 2 * (direct + direct.transpose(2, 3, 0, 1))
        - direct.transpose(0, 3, 2, 1)
        - direct.transpose(2, 1, 0, 3)
    )


def spin_correlation_from(two_body: np.ndarray, one_body: np.ndarray) -> np.ndarray:
    return (
        np.diag(0.75 * one_body.diagonal()) - np.einsum("ijji->ij", two_body) / 2 - np.einsum("iijj->ij", two_body) / 4
    )
