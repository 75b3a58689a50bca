"""The density matrices of one orbital and of each pair, and their von Neumann entropies.

A pair (p, q) is in one of 16 states, whose bits are n_pα, n_pβ, n_qα and n_qβ, highest first. Its density matrix
joins only states that differ by a hop of α, of β, or of both. Holes give the same entropies as electrons.
"""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from sannbf_hpc.estimators.rotated_spin import moved_over_own
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import orbital_masks, unpack
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction

#: Which spins hop between the two orbitals, and the bits of the pair's state that this changes.
_HOPS = (((0, 0), 0b0000), ((1, 0), 0b1010), ((0, 1), 0b0101), ((1, 1), 0b1111))
PAIR_SHAPE = (16, len(_HOPS))


def add_orbital_states(sums: Tensor, configurations: Tensor, weights: Tensor) -> None:
    """Add to `sums` [K, 4] the weight with which each orbital is empty, β, α or full."""
    alpha, beta = unpack(configurations, len(sums)).unbind(1)
    states = (2 * alpha + beta)[:, :, None] == torch.arange(4, device=weights.device)
    sums += torch.tensordot(weights, states.double(), 1)


def add_rotated_orbital_states(
    sums: Tensor,
    rotation: Tensor,
    state: Wavefunction,
    sector: Sector,
    configurations: Tensor,
    amplitudes: Amplitudes,
    weights: Tensor,
) -> None:
    """As `add_orbital_states`, for other orbitals. `rotation` has the sampled ones as its columns.

    ⟨n_α n_β⟩ is the overlap of n_α Ψ with n_β Ψ, and so the mean product of two local values, which take only single
    moves. An orbital that is nearly full or empty then has hardly any noise.
    """
    size = sector.orbitals
    occupied = unpack(configurations, size).flatten(1).nonzero()[:, 1].view(-1, sector.particles)
    origins = occupied.repeat_interleave(size, dim=1)
    destinations = origins - origins % size + torch.arange(size, device=weights.device).repeat(sector.particles)
    ratios = moved_over_own(state, size, configurations, amplitudes, occupied, [origins], [destinations])
    by_particle = ratios.view(-1, sector.particles, size) @ rotation.T * rotation.T[occupied % size]
    alpha, beta = (part.sum(dim=1) for part in by_particle.tensor_split([sector.n_alpha], dim=1))
    states = torch.stack([(1 - alpha) * (1 - beta), (1 - alpha) * beta, alpha * (1 - beta), alpha * beta], dim=2)
    sums += torch.tensordot(weights, states, 1)


def add_pair_states(
    sums: Tensor, state: Wavefunction, orbitals: int, configurations: Tensor, amplitudes: Amplitudes, weights: Tensor
) -> None:
    """Add weighted local values to `sums` [pairs, 16, 4], whose pairs are those of a strict lower triangle."""
    occupied = unpack(configurations, orbitals).long()
    p, q = torch.tril_indices(orbitals, orbitals, -1, device=weights.device)
    states = 8 * occupied[:, 0, p] + 4 * occupied[:, 1, p] + 2 * occupied[:, 0, q] + occupied[:, 1, q]
    can_hop = occupied[:, :, p] != occupied[:, :, q]
    running = occupied.cumsum(dim=2)
    between = running[:, :, p - 1] - running[:, :, q]
    masks = orbital_masks(orbitals, weights.device)
    for kind, (spins, _) in enumerate(_HOPS):
        hopping = occupied.new_tensor(spins)[:, None]
        sample, pair = (can_hop | (hopping == 0)).all(dim=1).nonzero(as_tuple=True)
        values = weights[sample]
        if any(spins):
            targets = configurations[sample] ^ hopping * (masks[p[pair]] ^ masks[q[pair]])[:, None]
            passed = (between * hopping).sum(dim=1)[sample, pair]
            values = values * (1 - 2 * (passed % 2)) * state.amplitudes(targets).over(amplitudes.take(sample))
        sums[:, :, kind] += sum_by(16 * pair + states[sample, pair], values, 16 * len(p)).view(-1, 16)


def entropy(probabilities: np.ndarray) -> np.ndarray:
    """Over the last axis. Noise can leave an eigenvalue just below zero."""
    return scipy.special.entr(np.maximum(probabilities, 0.0)).sum(axis=-1)


def mutual_information(orbital_entropies: np.ndarray, pair_states: np.ndarray) -> np.ndarray:
    """I_pq = s_p + s_q − s_pq, with zeros on the diagonal."""
    matrices = np.zeros((len(pair_states), 16, 16))
    states = np.arange(16)
    for kind, (_, changed) in enumerate(_HOPS):
        matrices[:, states, states ^ changed] = pair_states[:, :, kind]
    pair_entropies = entropy(np.linalg.eigvalsh((matrices + matrices.mT) / 2))
    p, q = np.tril_indices(len(orbital_entropies), -1)
    information = np.zeros((len(orbital_entropies),) * 2)
    information[p, q] = information[q, p] = orbital_entropies[p] + orbital_entropies[q] - pair_entropies
    return information
