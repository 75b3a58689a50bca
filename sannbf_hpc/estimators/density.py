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
    """Add weighted local values to `one_body` [2, K, K] and `two_body`, not yet symmetrized.

    `two_body` is [K, K, K, K], or [2, 2, K, K, K, K] to keep the spins of pq and of rs apart.
    """
    size = sector.orbitals
    occupations = unpack(configurations, size).double()
    own = Amplitudes(amplitudes.sign[:, None], amplitudes.log[:, None])
    by_spins = None if two_body is None else two_body.expand(2, 2, *(size,) * 4)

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
        if by_spins is not None:
            # A hop with a spectator counts twice, as either particle; two spectators count once.
            local = 2 * local + torch.diag_embed(weights[:, None] * same).flatten(1)
            watched = [(local.T @ occupations[:, spin]).view(size, size, size) for spin in range(2)]
            for spin in range(2):
                by_spins[hops.spin, spin].diagonal(dim1=2, dim2=3).add_(watched[spin])
            by_spins[hops.spin, hops.spin].diagonal(dim1=1, dim2=2).sub_(watched[hops.spin])
    if by_spins is None:
        return
    for one, two in double_hops(sector, singles):
        index = ((one.destination * size + one.origin) * size + two.destination) * size + two.origin
        direct = sum_by(index.flatten(), 2 * weighted_ratios(one, two).flatten(), size**4).view((size,) * 4)
        by_spins[one.spin, two.spin].add_(direct - direct.transpose(0, 2) if one.spin == two.spin else direct)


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


def symmetric_by_spins(two_body: np.ndarray) -> np.ndarray:
    """[2, 2, K, K, K, K]."""
    two_body = two_body + two_body.transpose(1, 0, 4, 5, 2, 3)
    return (two_body + two_body.transpose(0, 1, 3, 2, 5, 4)) / 4


def electron_two_body_by_spins(two_body: np.ndarray, one_body: np.ndarray) -> np.ndarray:
    """From the holes' symmetric matrices [2, 2, K, K, K, K] and [2, K, K]."""
    identity = np.eye(one_body.shape[1])
    shifted = identity / 2 - one_body
    direct = np.einsum("pq,trs->tpqrs", identity, shifted)[None] + np.multiply.outer(shifted, identity)[:, None]
    exchanged = np.einsum("ab,abpsrq->abpqrs", np.eye(2), direct)
    return (two_body + direct - exchanged)[::-1, ::-1]


def at_projection(by_spins: np.ndarray, twice_sz: int, spin: int) -> np.ndarray:
    """[2, 2, K, K, K, K] of another member of the multiplet than S_z = S, by the Wigner–Eckart theorem."""
    signs = np.array([[1.0, 1.0], [1.0, -1.0]])
    (total, second), (first, both) = np.einsum("as,bt,st...->ab...", signs, signs, by_spins)
    scalar = -(2 * total.transpose(0, 3, 2, 1) + total) / 3
    vector_share = twice_sz / max(spin, 1)
    tensor_share = (3 * twice_sz**2 - spin * (spin + 2)) / (2 * spin * (spin - 1)) if spin > 1 else 0.0
    parts = [[total, vector_share * second], [vector_share * first, scalar + tensor_share * (both - scalar)]]
    return np.einsum("as,bt,ab...->st...", signs, signs, np.array(parts)) / 4


def rotated_two_body(two_body: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """The last four axes, from the orbitals that are the rotation's columns to those of its rows."""
    for _ in range(4):
        two_body = np.tensordot(two_body, rotation, (two_body.ndim - 4, 1))
    return two_body


def spin_correlation_from(two_body: np.ndarray, one_body: np.ndarray) -> np.ndarray:
    return (
        np.diag(0.75 * one_body.diagonal()) - np.einsum("ijji->ij", two_body) / 2 - np.einsum("iijj->ij", two_body) / 4
    )
