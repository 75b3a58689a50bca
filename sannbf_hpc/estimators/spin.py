"""Local values of the spin operators. They are the same for electrons and for holes."""

from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import orbital_masks, unpack
from sannbf_hpc.kernels.composed import BYTES_PER_CONNECTION, sum_by
from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction


class SpinFlips(NamedTuple):
    """For each lone α in orbital `up` and lone β in `down` of a sample: the local value of S⁺S⁻."""

    sample: Tensor
    up: Tensor
    down: Tensor
    value: Tensor


def spin_flips(state: Wavefunction, sector: Sector, configurations: Tensor, amplitudes: Amplitudes) -> SpinFlips:
    alpha, beta = unpack(configurations, sector.orbitals).unbind(1)
    sample, up, down = ((alpha & ~beta)[:, :, None] & (beta & ~alpha)[:, None, :]).nonzero(as_tuple=True)
    masks = orbital_masks(sector.orbitals, configurations.device)
    swapped = configurations[sample] ^ (masks[up] ^ masks[down])[:, None]
    # Two hops, each with the parity of its own spin between the two orbitals, and a minus for reordering.
    running = (alpha ^ beta).cumsum(dim=1)
    sign = 2.0 * ((running[sample, up] + running[sample, down] + 1) % 2) - 1
    return SpinFlips(sample, up, down, sign * state.amplitudes(swapped).over(amplitudes.take(sample)))


def flips_chunk(sector: Sector, workspace: int) -> int:
    return max(1, workspace // (BYTES_PER_CONNECTION * (sector.n_alpha * sector.n_beta + 1) + 16 * sector.orbitals**2))


def local_spin_squared(
    state: Wavefunction, sector: Sector, configurations: Tensor, amplitudes: Amplitudes, workspace: int
) -> Tensor:
    """S² = S_z (S_z + 1) + S⁻S⁺."""
    alpha, beta = unpack(configurations, sector.orbitals).unbind(1)
    values = sector.spin_squared + (beta & ~alpha).sum(dim=1).double()
    chunk = flips_chunk(sector, workspace)
    for first in range(0, len(values), chunk):
        part = slice(first, first + chunk)
        flips = spin_flips(state, sector, configurations[part], amplitudes.take(part))
        values[part] += sum_by(flips.sample, flips.value, len(values[part]))
    return values


def add_spin_correlation(
    sums: Tensor, state: Wavefunction, sector: Sector, configurations: Tensor, amplitudes: Amplitudes, weights: Tensor
) -> None:
    """Add the weighted local values of S_i · S_j to `sums` [K, K]."""
    alpha, beta = unpack(configurations, sector.orbitals).double().unbind(1)
    moment, size = (alpha - beta) / 2, sector.orbitals
    flips = spin_flips(state, sector, configurations, amplitudes)
    swaps = sum_by(flips.up * size + flips.down, weights[flips.sample] * flips.value, size**2).view(size, size)
    sums += (weights[:, None] * moment).T @ moment + torch.diag(2 * weights @ moment**2) + (swaps + swaps.T) / 2
