"""An MPS from plain blocks: its amplitudes, and exact independent samples of it."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import pack, unpack
from sannbf_hpc.kernels.interface import Amplitudes
from sannbf_hpc.mps.dmrg import Blocks
from sannbf_hpc.streams import Stream


def right_canonical(blocks: Blocks, sites: int) -> list[dict[tuple[int, int], np.ndarray]]:
    """Normalized, as [left, 4, right] for each site and each (α, β) to its left, padded to equal widths."""
    by_site: dict[int, dict] = defaultdict(lambda: defaultdict(dict))
    for (site, alpha, beta, state), block in blocks.items():
        by_site[site][alpha, beta][state] = block
    tensors: list[dict[tuple[int, int], np.ndarray]] = []
    carried = {(a + s % 2, b + s // 2): np.ones((1, 1)) for (a, b), row in by_site[sites - 1].items() for s in row}
    for site in reversed(range(sites)):
        width, following, carried = max(matrix.shape[1] for matrix in carried.values()), carried, {}
        tensors.insert(0, {})
        for (alpha, beta), row in by_site[site].items():
            tensor = np.zeros((len(next(iter(row.values()))), 4, width))
            for state, block in row.items():
                if (rest := following.get((alpha + state % 2, beta + state // 2))) is not None:
                    tensor[:, state, : rest.shape[1]] = block @ rest
            left, values, right = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
            if rank := int((values > 1e-14 * values[0]).sum()):
                carried[alpha, beta] = left[:, :rank] * values[:rank]
                tensors[0][alpha, beta] = right[:rank].reshape(rank, 4, width)
    return tensors


class MatrixProductState:
    """Normalized, in the determinant order of `Hamiltonian`."""

    is_replayable = False

    def __init__(self, sector: Sector, blocks: Blocks, device: torch.device) -> None:
        self._sector = sector
        self._sites = [
            {self._label(*counts): torch.as_tensor(tensor, device=device) for counts, tensor in site.items()}
            for site in right_canonical(blocks, sector.orbitals)
        ]

    def amplitudes(self, configurations: Tensor) -> Amplitudes:
        alpha, beta = unpack(configurations, self._sector.orbitals).long().unbind(1)
        states = alpha + 2 * beta
        vectors, log = self._contract(states, None)
        # Each β passes the α creators of the later orbitals on its way from α0 β0 α1 β1 … order.
        crossings = (beta * (self._sector.n_alpha - alpha.cumsum(dim=1))).sum(dim=1)
        return Amplitudes(vectors[:, 0].sign() * (1 - 2 * (crossings % 2)), log)

    def sample(self, numbers: Tensor, stream: Stream) -> Tensor:
        """One draw from |Φ|² for each number, orbital by orbital."""
        states = numbers.new_zeros(len(numbers), self._sector.orbitals)
        self._contract(states, stream.uniform(numbers, self._sector.orbitals))
        return pack(torch.stack([states % 2 == 1, states >= 2], dim=1))

    def _label(self, alpha: int | Tensor, beta: int | Tensor) -> int | Tensor:
        return alpha * (self._sector.orbitals + 1) + beta

    def _contract(self, states: Tensor, uniform: Tensor | None) -> tuple[Tensor, Tensor]:
        """Unit vectors and their log lengths, from left to right. With `uniform`, it draws `states` as it goes."""
        labels = states.new_zeros(len(states))
        vectors = torch.ones(len(states), 1, dtype=torch.float64, device=states.device)
        log = torch.zeros_like(vectors[:, 0])
        for site, tensors in enumerate(self._sites):
            branches = vectors.new_zeros(len(states), 4, next(iter(tensors.values())).shape[2])
            for label, members in _groups(labels):
                if (tensor := tensors.get(label)) is not None:
                    branches[members] = torch.tensordot(vectors[members, : len(tensor)], tensor, dims=1)
            if uniform is not None:
                running = branches.square().sum(dim=2).cumsum(dim=1)
                states[:, site] = (running[:, :3] <= uniform[site, :, None] * running[:, 3:]).sum(dim=1)
            state = states[:, site]
            vectors = branches[torch.arange(len(states), device=states.device), state]
            length = vectors.norm(dim=1)
            vectors, log = vectors / length.clamp_min(1e-300)[:, None], log + length.log()
            labels = labels + self._label(state % 2, state // 2)
        return vectors, log


def _groups(labels: Tensor) -> Iterator[tuple[int, Tensor]]:
    values, counts = labels.unique(return_counts=True)
    return zip(values.tolist(), labels.argsort(stable=True).split(counts.tolist()), strict=False)
