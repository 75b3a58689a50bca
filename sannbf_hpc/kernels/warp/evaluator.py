"""The host's side of the kernels that work on a determinant sum."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum
from sannbf_hpc.kernels.warp import determinants, inverses
from sannbf_hpc.kernels.warp.layout import laid_out_form
from sannbf_hpc.kernels.warp.matrices import lanes_for, matrices_of, padded, width_for
from sannbf_hpc.kernels.warp.network import Outputs
from sannbf_hpc.kernels.warp.runtime import launch


class Inverted(NamedTuple):
    """As `inverses.py` has them."""

    inverses: Tensor
    shares: Tensor
    is_unsound: Tensor


class _Tables(NamedTuple):
    """A form, and in each precision the scales of its columns: the `spinors` [R × 2, N], and the `masks` of Q and P."""

    form: Any
    spinors: dict[torch.dtype, Tensor]
    masks: dict[torch.dtype, Tensor]


class Evaluator:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._known = WeakKeyDictionary[DeterminantSum, _Tables]()
        self._no_labels = torch.empty(0, dtype=torch.int64, device=device)

    def form(self, given: DeterminantSum) -> Any:
        return self._tables(given).form

    def spinors(self, given: DeterminantSum) -> Tensor:
        """[R, 2, N], in float64."""
        return self._tables(given).spinors[torch.float64][:, : given.sector.particles].unflatten(0, (-1, 2))

    def determinants(
        self,
        given: DeterminantSum,
        configurations: Tensor,
        outputs: Outputs,
        labels: Tensor | None,
        results: Amplitudes,
    ) -> None:
        """Fill `results`. Without `labels` each configuration has its own orbitals."""
        form, spinors, masks = self._tables(given)
        orbitals, kinds, fields = outputs
        real = wp.dtype_from_torch(orbitals.dtype)
        size, n_alpha, n_beta = given.sector.particles, given.sector.n_alpha, given.sector.n_beta
        sets, terms = len(configurations) * given.sets, given.spin.terms
        source = form, configurations, orbitals, self._no_labels if labels is None else labels, kinds
        first = determinants.orbitals_kernel(real, width_for(size))
        if given.spin.nodes is not None and n_beta > 0:
            common, own = orbitals.new_empty(sets, n_alpha), orbitals.new_empty(sets * terms, n_beta)
            remainders = orbitals.new_empty(sets * 2 * n_beta, n_beta + -n_beta % 4)
            matrices = matrices_of(sets, size + n_beta, size, 1, size)
            self._in_blocks(first, matrices, *source, masks[orbitals.dtype], common, remainders)
            second = determinants.remainders_kernel(real, width_for(n_beta))
            self._in_blocks(second, matrices_of(sets * terms, n_beta, n_beta, terms), form, remainders, own)
        else:
            common, own = orbitals.new_empty(sets, 0), orbitals.new_empty(sets * terms, size)
            matrices = matrices_of(sets * terms, size, size, terms, n_alpha)
            self._in_blocks(first, matrices, *source, spinors[orbitals.dtype], own, common)
        arguments = form, configurations, self._products(common), self._products(own), fields, *results
        launch(determinants.add_terms, [len(configurations)], self._device, *arguments)

    def inverted(self, orbitals: Tensor, given: DeterminantSum, configurations: Tensor) -> Inverted:
        form, spinors, _ = self._tables(given)
        orbitals = padded(orbitals.double()).flatten(0, 2)
        size = given.sector.particles
        shares = orbitals.new_empty(len(configurations), given.sets * given.spin.terms)
        count = shares.numel()
        found, pivots = orbitals.new_empty(count, size, size), orbitals.new_empty(count, size)
        is_unsound = shares.new_empty(len(shares), dtype=torch.int32)
        matrices = matrices_of(count, size, size, given.spin.terms, given.sector.n_alpha)
        matrices.per_block = min(matrices.per_block, inverses.most_per_block(width_for(size)))
        arguments = form, configurations, orbitals, self._no_labels, spinors[torch.float64], found, pivots
        self._in_blocks(inverses.inverting_kernel(width_for(size)), matrices, *arguments)
        launch(inverses.share_out, [len(shares)], self._device, form, self._products(pivots), shares, is_unsound)
        return Inverted(found, shares, is_unsound)

    def _products(self, pivots: Tensor) -> Tensor:
        products = pivots.new_empty(len(pivots), 2, dtype=torch.float64)
        launch(determinants.multiply_pivots, [len(pivots)], self._device, pivots, products)
        return products

    def _in_blocks(self, kernel: Any, matrices: Any, *arguments: Any) -> None:
        blocks, lanes = -(-matrices.count // matrices.per_block), lanes_for(width_for(matrices.columns))
        launch(kernel, [blocks * lanes], self._device, matrices, *arguments, lanes=lanes)

    def _tables(self, given: DeterminantSum) -> _Tables:
        if given not in self._known:
            size = given.sector.particles
            spinors = given.spin.spinors.transpose(0, 2, 1).reshape(-1, size)
            masks = np.arange(size) >= np.array([[0], [given.spin.split]])
            self._known[given] = _Tables(laid_out_form(given, self._device), *map(self._scales, (spinors, masks)))
        return self._known[given]

    def _scales(self, rows: np.ndarray) -> dict[torch.dtype, Tensor]:
        table = padded(torch.tensor(rows, dtype=torch.float64, device=self._device))
        return {torch.float64: table, torch.float32: table.float()}


def elimination_numbers(form: DeterminantSum) -> int:
    """For one configuration: its pivots and their products, P and Q."""
    n_beta = form.sector.n_beta
    return form.sets * ((form.spin.terms + 1) * (form.sector.particles + 4) + 2 * n_beta * (n_beta + 3)) + 4


def inversion_bytes(form: DeterminantSum) -> int:
    """For one sample: copies of its orbitals, and each term's inverse."""
    size = form.sector.particles
    return 32 * math.prod(form.shape) + 8 * form.sets * form.spin.terms * (size + 1) ** 2 + 64
