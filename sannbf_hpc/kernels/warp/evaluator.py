"""The host's side of the kernels that work on a determinant sum."""

from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron
from sannbf_hpc.kernels.warp import inverses
from sannbf_hpc.kernels.warp.blocks import CAPACITIES, block_kernels
from sannbf_hpc.kernels.warp.layout import DeviceWeights, block_memory, laid_out_form, laid_out_weights
from sannbf_hpc.kernels.warp.runtime import launch

_MOST_BLOCKS = 2**20
_MOST_SPILLING_BLOCKS = 1024  # about as many as a card runs at once
_KEPT = 8  # forms and networks: those of a few states that take turns


class Inverted(NamedTuple):
    """As `inverses.py` has them."""

    orbitals: Tensor
    inverses: Tensor
    shares: Tensor
    is_unsound: Tensor


class Evaluator:
    """`lanes` is the threads of a block. By default it follows the size on a GPU, and is one on a CPU."""

    def __init__(self, device: torch.device, lanes: int | None = None) -> None:
        self._device = device
        self._lanes = lanes
        self._forms: dict[DeterminantSum, Any] = {}
        self._weights: dict[Perceptron, DeviceWeights] = {}

    def form(self, given: DeterminantSum) -> Any:
        if given not in self._forms:
            self._forms = dict(list(self._forms.items())[-_KEPT:]) | {given: laid_out_form(given, self._device)}
        return self._forms[given]

    def weights(self, given: Perceptron) -> DeviceWeights:
        if given not in self._weights:
            self._weights = dict(list(self._weights.items())[-_KEPT:]) | {given: laid_out_weights(given)}
        return self._weights[given]

    def in_blocks(self, name: str, form: Any, hidden: int, dtype: torch.dtype, rows: int, *arguments: Any) -> None:
        """Launch one of `block_kernels` on so many rows. Its first and its last argument are added here."""
        numbers = block_memory(form, hidden)
        fitting = [capacity for capacity in CAPACITIES if numbers * dtype.itemsize <= capacity]
        is_cuda = self._device.type == "cuda"
        capacity = (fitting[0] if fitting else CAPACITIES[0]) if is_cuda else CAPACITIES[-1]
        blocks = min(rows, _MOST_BLOCKS if fitting else _MOST_SPILLING_BLOCKS)
        spill = torch.empty(blocks, 0 if fitting else numbers, dtype=dtype, device=self._device)
        rows_of_terms = form.n_beta * form.coefficients.shape[0]
        lanes = self._lanes or ((32 if rows_of_terms <= 48 else 64) if is_cuda else 1)
        kernel = getattr(block_kernels(wp.dtype_from_torch(dtype), capacity), name)
        launch(kernel, [blocks], self._device, form, *arguments, spill, lanes=lanes)

    def inverted(self, orbitals: Tensor, given: DeterminantSum, configurations: Tensor) -> Inverted:
        form = self.form(given)
        orbitals = orbitals.double()
        size = given.sector.particles
        terms = given.sets * given.spin.terms
        items = len(orbitals) * terms
        matrices = orbitals.new_empty(size, size, items)
        swaps = orbitals.new_empty(size, items, dtype=torch.int32)
        values = orbitals.new_empty(2, items)
        shares = orbitals.new_empty(len(orbitals), terms)
        is_unsound = swaps.new_empty(len(orbitals))
        launch(inverses.invert, [items], self._device, form, orbitals, configurations, matrices, swaps, values)
        launch(inverses.share_out, [len(orbitals)], self._device, form, values, shares, is_unsound)
        return Inverted(orbitals, matrices, shares, is_unsound)


def inversion_bytes(form: DeterminantSum) -> int:
    """For one sample: its orbitals and their gradient, and each term's inverse and replacements."""
    sets, rows, size = form.shape
    return sets * size * (16 * rows + 8 * form.spin.terms * (size + form.sector.orbitals + 1)) + 64
