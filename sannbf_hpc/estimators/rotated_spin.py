"""⟨S_p·S_q⟩ between other orbitals than the sampled ones, without the two-body density matrix.

S_p·S_q = ¾ δ_pq n_p − ½ Γ_pqqp − ¼ Γ_ppqq. In the sampled orbitals it moves each pair of particles to any two places,
but by far the most to places that share one of the user's orbitals with them. One such move is drawn for each pair.
"""

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import orbital_masks, unpack
from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction


def add_rotated_spin_correlation(
    sums: Tensor,
    rotation: Tensor,
    uniform: Tensor,
    state: Wavefunction,
    sector: Sector,
    configurations: Tensor,
    amplitudes: Amplitudes,
    weights: Tensor,
) -> None:
    """Add weighted, unbiased local values to `sums` [K, K].

    `rotation` has the sampled orbitals as its columns, and `uniform` [B, N²] places the draws.
    """
    size = sector.orbitals
    particles = sector.particles
    reach = rotation.abs().T @ rotation.abs()
    reach = reach / reach.sum(dim=1, keepdim=True)
    occupied = unpack(configurations, size).flatten(1).nonzero()[:, 1].view(-1, particles)
    orbital = occupied % size
    # drawn[b, i, j] is where particle i goes when it moves with j, or by itself for j = i.
    drawn = torch.searchsorted(reach.cumsum(dim=1)[orbital], uniform.reshape(-1, particles, particles).contiguous())
    drawn = drawn.clamp_max(size - 1)

    def values(origins: list[Tensor], destinations: list[Tensor]) -> Tensor:
        ratios = moved_over_own(state, size, configurations, amplitudes, occupied, origins, destinations)
        return (weights[:, None] * ratios).flatten()

    def shared(one: Tensor, other: Tensor) -> Tensor:
        return rotation.T[one.flatten()] * rotation.T[other.flatten()]

    alone = drawn.diagonal(dim1=1, dim2=2)
    singles = values([occupied], [occupied - orbital + alone]) / reach[orbital, alone].flatten()
    sums += torch.diag(0.75 * singles @ shared(orbital, alone))

    first, second = torch.tril_indices(particles, particles, -1, device=weights.device)
    origins = [occupied[:, first], occupied[:, second]]
    i, j = orbital[:, first], orbital[:, second]
    near_i, near_j = drawn[:, first, second], drawn[:, second, first]
    for a, b in ((near_i, near_j), (near_j, near_i)):
        expected = (reach[i, a] * reach[j, b] + reach[i, b] * reach[j, a]).flatten()
        doubles = values(origins, [origins[0] - i + a, origins[1] - j + b]) / expected
        part = (shared(i, a).T * doubles) @ shared(j, b) / 4 + (shared(i, b).T * doubles) @ shared(j, a) / 2
        sums -= part + part.T


def moved_over_own(
    state: Wavefunction,
    size: int,
    configurations: Tensor,
    amplitudes: Amplitudes,
    occupied: Tensor,
    origins: list[Tensor],
    destinations: list[Tensor],
) -> Tensor:
    """[B, X]: Ψ with the particles at these spin orbitals replaced in place, over Ψ. Zero where Pauli forbids it."""
    masks = orbital_masks(size, configurations.device)
    masks = torch.cat([torch.stack(pair, dim=1) for pair in ((masks, 0 * masks), (0 * masks, masks))])
    targets = configurations[:, None]
    passed = torch.zeros_like(origins[0])
    allowed = torch.ones_like(origins[0], dtype=torch.bool)
    for origin in origins:
        targets = targets ^ masks[origin]
    for destination in destinations:
        allowed &= ~(targets & masks[destination]).flatten(2).any(dim=2)
        targets = targets | masks[destination]
    for place in (*origins, *destinations):  # each passes the particles below it that stay
        passed += torch.searchsorted(occupied, place.contiguous()) - sum((origin < place).long() for origin in origins)
    if len(origins) == 2:
        passed += (origins[0] < origins[1]) ^ (destinations[0] < destinations[1])
    ratios = torch.zeros_like(passed, dtype=torch.float64)
    ratios[allowed] = state.amplitudes(targets[allowed]).over(amplitudes.take(allowed.nonzero()[:, 0]))
    return ratios * (1 - 2 * (passed % 2))
