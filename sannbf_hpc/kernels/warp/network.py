"""A perceptron's layers as matrix products over the batch.

In float32 the last and largest runs on tensor cores. They keep only ten bits of each factor (TF32), so each factor is
split in two such parts, and three of their four products are added. They are rounded here, so a CPU gets the same.
"""

from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron
from sannbf_hpc.kernels.warp.matrices import padded
from sannbf_hpc.kernels.warp.runtime import OPTIONS, launch
from sannbf_hpc.kernels.warp.strings import Strings, has

wp.set_module_options(OPTIONS)
_AS_IT_IS, _TANH, _SILU = range(3)

_TO_TF32 = """
union { float number; unsigned bits; } both = {value};
both.bits = (both.bits + 0x1000u) & 0xFFFFE000u;
return value == value ? both.number : value;
"""


@wp.func_native(_TO_TF32)
def to_tf32(value: float) -> float: ...  # type: ignore[empty-body]


@wp.kernel
def split(values: wp.array2d[wp.float32], activation: int, low_part: int, parts: wp.array3d[wp.float32]) -> None:
    """`parts` [rows, 3, columns] gets the low part of the activation in one place, and the high part in the others."""
    row, column = wp.tid()
    value = values[row, column]
    if activation == _TANH:
        value = wp.tanh(value)
    elif activation == _SILU:
        value = value / (1.0 + wp.exp(-value))
    high = to_tf32(value)
    low = to_tf32(value - high)
    for part in range(3):
        parts[row, part, column] = wp.where(part == low_part, low, high)


@wp.kernel
def encode(strings: Strings, is_spin_adapted: bool, bits: wp.array3d[Any]) -> None:
    """`bits` [B, 2, K] gets the `network_input`."""
    sample, orbital = wp.tid()
    alpha = has(strings, sample, 0, orbital)
    beta = has(strings, sample, 1, orbital)
    bits[sample, 0, orbital] = bits.dtype(int(alpha or (is_spin_adapted and beta)))
    bits[sample, 1, orbital] = bits.dtype(int(beta and (alpha or not is_spin_adapted)))


for _real in (wp.float32, wp.float64):  # an overload that is added later would compile the module again
    wp.overload(encode, {"bits": wp.array3d[_real]})


def in_parts(values: Tensor, activation: int, low_part: int) -> Tensor:
    """[rows, 3 × columns]. The large product comes last, since tensor cores cut their running sums off."""
    parts = values.new_empty(len(values), 3, values.shape[1])
    launch(split, values.shape, values.device, values, activation, low_part, parts)
    return parts.flatten(1)


def on_tensor_cores(bias: Tensor, left: Tensor, right: Tensor) -> Tensor:
    was_allowed = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        return torch.addmm(bias, left, right)
    finally:
        torch.backends.cuda.matmul.allow_tf32 = was_allowed


class Outputs(NamedTuple):
    """`orbitals` is [B × sets × kinds × rows, N], `padded`, and `fields` [B, K] or, with no Jastrow factor, [B, 0]."""

    orbitals: Tensor
    kinds: int
    fields: Tensor


class Network:
    """A `Perceptron` that gives all rows of its orbitals, and with a pair layer two `kinds` of each."""

    def __init__(self, given: Perceptron, form: DeterminantSum) -> None:
        *inner, output = given.layers
        self._first = given.offset, given.table
        self._inner = inner
        self._activation = _TANH if given.activation == "tanh" else _SILU
        self._is_spin_adapted = form.spin_adapted
        self._orbitals = form.sector.orbitals
        self._jastrow = None if given.jastrow is None else (given.jastrow[-1], given.jastrow[:-1].repeat(2, 1))
        kinds = [layer.view(-1, *form.shape) for layer in (output, given.pair_layer) if layer is not None]
        self._kinds = len(kinds)
        layer = padded(torch.stack(kinds, dim=2))
        self._columns = layer.shape[-1]
        layer = layer.flatten(1)
        self._bias = layer[-1].clone()
        self._is_split = layer.dtype == torch.float32
        self._output = in_parts(layer[:-1].T, _AS_IT_IS, 1).T if self._is_split else layer[:-1]

    @property
    def numbers_each(self) -> int:
        """What it holds for one configuration."""
        return len(self._bias) + 2 * len(self._output) + 3 * self._orbitals

    def __call__(self, configurations: Tensor) -> Outputs:
        bits = self._bias.new_empty(len(configurations), 2, self._orbitals)
        launch(encode, [len(bits), self._orbitals], bits.device, configurations, self._is_spin_adapted, bits)
        bits = bits.flatten(1)
        totals = torch.addmm(self._first[0], bits, self._first[1])
        for layer in self._inner:
            totals = torch.addmm(layer[-1], self._activated(totals), layer[:-1])
        if self._is_split:
            orbitals = on_tensor_cores(self._bias, in_parts(totals, self._activation, 0), self._output)
        else:
            orbitals = torch.addmm(self._bias, self._activated(totals), self._output)
        fields = bits[:, :0] if self._jastrow is None else torch.addmm(self._jastrow[0], bits, self._jastrow[1])
        return Outputs(orbitals.view(-1, self._columns), self._kinds, fields)

    def _activated(self, totals: Tensor) -> Tensor:
        return totals.tanh_() if self._activation == _TANH else torch.nn.functional.silu(totals, inplace=True)
