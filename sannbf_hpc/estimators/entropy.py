"""The purity Tr ρ² of the first orbitals, at every cut. The Rényi-2 entropy is minus its logarithm.

Parts can be swapped only between configurations with equal α and β counts on the left, and then the
fermion signs of regrouping cancel. Holes give the same value, since the two pictures differ by a
unitary on each orbital.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sannbf_hpc.kernels.bits import orbital_masks, unpack
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.interface import Amplitudes, Kernels, Wavefunction


def swap_ratios(state: Wavefunction, orbitals: int, pairs: Tensor, amplitudes: Amplitudes) -> Tensor:
    """The replica trick: [B, K − 1] local values for `pairs` [B, 2, 2, W], whose Ψ Ψ' is `amplitudes`."""
    counts = unpack(pairs, orbitals).cumsum(dim=3)[..., :-1]
    pair, cut = (counts[:, 0] == counts[:, 1]).all(dim=1).nonzero(as_tuple=True)
    left = orbital_masks(orbitals, pairs.device).cumsum(dim=0)[cut, None]
    swapped = pairs[pair] ^ ((pairs[pair, 0] ^ pairs[pair, 1]) & left)[:, None]
    sign, log = (part.view(-1, 2) for part in state.amplitudes(swapped.flatten(0, 1)))
    ratios = Amplitudes(sign.prod(dim=1), log.sum(dim=1)).over(amplitudes.take(pair))
    return sum_by(pair * (orbitals - 1) + cut, ratios, len(pairs) * (orbitals - 1)).view(len(pairs), orbitals - 1)


def exact_purities(kernels: Kernels, orbitals: int, space: Tensor, values: Tensor) -> np.ndarray:
    """From the normalized state on the whole space."""
    purities = []
    for left in orbital_masks(orbitals, space.device).cumsum(dim=0)[:-1]:
        sides = [kernels.distinct(space & mask).inverse.cpu().numpy() for mask in (left, torch.bitwise_not(left))]
        matrix = scipy.sparse.csr_array((values.cpu().numpy(), tuple(sorted(sides, key=np.max))))
        purities.append(((matrix @ matrix.T).data ** 2).sum())
    return np.array(purities)
