"""Projections on symmetries in plain torch operations, which the Numba back end uses too."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import irreps_of, octets_of, pack, parity
from sannbf_hpc.kernels.interface import Amplitudes, Images, Symmetries


class _PermutedStrings:
    """Applies permutations to configurations, by looking up each octet of their strings.

    A string's image is the exclusive or of its orbitals' images, and so is the mask of those that it overtakes.
    """

    def __init__(self, symmetries: Symmetries, device: torch.device) -> None:
        targets, signs = symmetries.targets.T, symmetries.signs.T
        self._characters = torch.tensor(symmetries.characters, dtype=torch.float64, device=device)
        self._orbitals = size = len(targets)
        numbers = np.arange(size)
        lands_on = targets[:, :, None] == numbers
        overtakes = (targets[:, :, None] > targets.T) & (numbers[:, None, None] < numbers)
        overtakes[numbers, :, numbers] = signs < 0
        by_orbital = pack(torch.from_numpy(np.stack([lands_on, overtakes], axis=1))).numpy()
        tables = np.zeros((-(-size // 8), 256, *by_orbital.shape[1:]), np.int64)
        for orbital, words in enumerate(by_orbital):
            tables[orbital // 8, np.arange(256) >> orbital % 8 & 1 == 1] ^= words
        self._tables = torch.from_numpy(tables).to(device)

    def __call__(self, configurations: Tensor) -> Images:
        octets = octets_of(configurations, self._orbitals).flatten(0, 1)
        found = self._tables[0].index_select(0, octets[:, 0])
        for number in range(1, len(self._tables)):
            found ^= self._tables[number].index_select(0, octets[:, number])
        images, masks = found.unflatten(0, (-1, 2)).unbind(2)
        crossings = masks & configurations[:, :, None]
        signs = 1 - 2 * parity(crossings[:, 0] ^ crossings[:, 1])
        return Images(images.transpose(1, 2).contiguous().flatten(0, 1), signs * self._characters)


class PlainProjections:
    """These jobs of `Kernels`."""

    @cached_property
    def _permuted(self) -> WeakKeyDictionary[Symmetries, _PermutedStrings]:
        return WeakKeyDictionary()

    def images(self, symmetries: Symmetries, configurations: Tensor) -> Images:
        if symmetries not in self._permuted:
            self._permuted[symmetries] = _PermutedStrings(symmetries, configurations.device)
        return self._permuted[symmetries](configurations)

    def sum_of_images(self, factors: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        return amplitudes.times(factors).summed(dim=1)

    def within_irrep(self, sector: Sector, configurations: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        outside = irreps_of(configurations, sector.labels) != sector.irrep
        return Amplitudes(amplitudes.sign.masked_fill(outside, 0.0), amplitudes.log.masked_fill(outside, -torch.inf))
