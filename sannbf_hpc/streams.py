"""Random numbers without state: each is a hash of the seed, its purpose, and whose it is.

A walker's numbers therefore depend on neither its rank nor the device, and a checkpoint needs only the
seed and the step to hold every stream.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# SplitMix64 (Steele, Lea and Flood, 2014), with its constants as signed integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


def _shifted(value: Tensor, bits: int) -> Tensor:
    return (value >> bits).bitwise_and_((1 << 64 - bits) - 1)


def _mix(value: Tensor) -> Tensor:
    for bits, multiplier in _ROUNDS:
        value = value.bitwise_xor_(_shifted(value, bits)).mul_(multiplier)
    return value.bitwise_xor_(_shifted(value, 31))


@dataclass(frozen=True)
class Stream:
    key: int

    def child(self, *labels: str | int) -> "Stream":
        digest = hashlib.blake2b(repr((self.key, *labels)).encode(), digest_size=8).digest()
        return Stream(int.from_bytes(digest, "little", signed=True))

    def uniform(self, owners: Tensor, count: int) -> Tensor:
        """[count, len(owners)] float64 in [0, 1); a column depends on its owner's number alone."""
        starts = _mix(owners * _INCREMENT + self.key)
        offsets = torch.arange(1, count + 1, device=owners.device) * _INCREMENT
        return _shifted(_mix(offsets[:, None] + starts), 11).double().mul_(2.0**-53)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.key % 2**64)
