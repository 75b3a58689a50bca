"""Configurations after signed permutations of the orbitals, by looking up each octet of their strings."""

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.kernels.bits import octets_of, pack, parity
from sannbf_hpc.symmetry.permutations import Permutations


class PermutedStrings:
    """Applies permutations to configurations.

    A string's image is the exclusive or of its orbitals' images, and so is the mask of those that it overtakes.
    """

    def __init__(self, permutations: Permutations, device: torch.device) -> None:
        targets, signs = permutations.targets.T, permutations.signs.T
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

    def __call__(self, configurations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the images [B, G, 2, W], and the signs [B, G] that their creators take on the way into order."""
        octets = octets_of(configurations, self._orbitals).flatten(0, 1)
        found = self._tables[0].index_select(0, octets[:, 0])
        for number in range(1, len(self._tables)):
            found ^= self._tables[number].index_select(0, octets[:, number])
        images, masks = found.unflatten(0, (-1, 2)).unbind(2)
        crossings = masks & configurations[:, :, None]
        signs = 1 - 2 * parity(crossings[:, 0] ^ crossings[:, 1])
        return images.transpose(1, 2).contiguous(), signs.double()
