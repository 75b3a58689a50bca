"""SA-NNBF with a torch module for its network: orbitals = bias + scales · module(spatial occupations)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.ansatz.modules import FlatModule
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Amplitudes, FrozenOrbitals


@dataclass(frozen=True, eq=False)
class ModuleBackflow(State):
    """The parameters are the module's, then the bias. It is spin-pure since the module sees no spins."""

    module: FlatModule
    output_scales: Tensor

    @cached_property
    def weights(self) -> dict[str, Tensor]:
        return self.module.named(self.parameters[: sum(self.module.sizes)])

    @property
    def chunk(self) -> int:
        return max(1, self.kernels.workspace // 2 // self.module.bytes_per_input)

    def in_all_irreps(self, configurations: Tensor) -> Amplitudes:
        distinct, inverse = self.kernels.distinct(configurations)
        inputs, labels = self.kernels.distinct(self.form.network_input(distinct))
        labels, order = labels.sort(stable=True)
        result = torch.empty(2, len(order), dtype=torch.float64, device=order.device)
        firsts = range(0, len(inputs), self.chunk)
        bounds = [*torch.searchsorted(labels, labels.new_tensor(firsts)).tolist(), len(order)]
        for first, (low, high) in zip(firsts, itertools.pairwise(bounds), strict=True):
            orbitals, items = self._orbitals(self._occupations(inputs[first : first + self.chunk])), order[low:high]
            values = self.kernels.determinants(orbitals, labels[low:high] - first, self.form, distinct[items])
            result[:, items] = torch.stack(values)
        return Amplitudes(*result[:, inverse])

    def frozen(self, configurations: Tensor) -> FrozenOrbitals:
        occupations = self._occupations(configurations)
        orbitals = occupations.new_empty(len(occupations), *self.form.shape, dtype=self.precision)
        for first in range(0, len(orbitals), self.chunk):
            orbitals[first : first + self.chunk] = self._orbitals(occupations[first : first + self.chunk])
        return FrozenOrbitals.plain(orbitals, self.form)

    def jacobian(self, configurations: Tensor) -> "ModuleJacobian":
        orbitals = self.frozen(configurations).orbitals
        by_orbitals = self.kernels.orbital_gradient(orbitals, self.form, configurations).flatten(1)
        return ModuleJacobian(self, self._occupations(configurations), by_orbitals)

    def _occupations(self, strings: Tensor) -> Tensor:
        """From configurations or from network inputs: the two strings of either add up to the occupations."""
        return unpack(strings, self.shape.sector.orbitals).sum(dim=1)

    def _orbitals(self, occupations: Tensor) -> Tensor:
        bias, outputs = self.parameters[sum(self.module.sizes) :], self.module(self.weights, occupations)
        orbitals = torch.addcmul(bias.to(outputs), outputs, self.output_scales.to(outputs))
        return orbitals.view(len(occupations), *self.form.shape)


@dataclass(frozen=True)
class ModuleJacobian:
    """Per-sample gradients are made for as many layers at a time as the workspace holds, and then dropped."""

    state: ModuleBackflow
    occupations: Tensor
    by_orbitals: Tensor

    def __len__(self) -> int:
        return len(self.occupations)

    def parts(self, samples: int) -> Iterator[FactoredJacobian]:
        total, ones = sum(self.state.module.sizes), self.by_orbitals.new_ones(len(self), 1)
        width = max(1, self.state.kernels.workspace // (samples * ones.itemsize))
        for first in range(0, total, width):
            yield FactoredJacobian((Factors(ones, self._columns(first, min(first + width, total))),))
        yield FactoredJacobian((Factors(ones, self.by_orbitals),))

    def times(self, vector: Tensor) -> Tensor:
        """By one pass back and one through that, which costs far less than the columns."""
        with torch.enable_grad():
            multiples = vector.new_zeros(len(self), requires_grad=True)
            product = self.transposed_times(multiples) @ vector
            return torch.autograd.grad(product, multiples)[0] if len(self) else multiples.detach()

    def transposed_times(self, vector: Tensor) -> Tensor:
        weighted = self.by_orbitals * vector[:, None].to(self.by_orbitals)
        total = vector.new_zeros(sum(self.state.module.sizes))
        for first in range(0, len(self), self.state.chunk):
            part = slice(first, first + self.state.chunk)
            gradients = self._gradients(self.state.weights, self.occupations[part], weighted[part])
            total += torch.cat([gradient.flatten() for gradient in gradients])
        return torch.cat([total, weighted.sum(dim=0)])

    def _columns(self, first: int, last: int) -> Tensor:
        """[B, last − first] of O. A layer that is too large for one part is worked out for each of its parts."""
        state, ends = self.state, list(itertools.accumulate(self.state.module.sizes))
        starts = {
            name: end - value.numel()
            for (name, value), end in zip(state.weights.items(), ends, strict=True)
            if end > first and end - value.numel() < last
        }
        weights, skipped = {name: state.weights[name] for name in starts}, first - min(starts.values())
        each = 2 * sum(value.nbytes for value in weights.values()) + state.module.bytes_per_input
        columns, chunk = self.by_orbitals.new_empty(len(self), last - first), max(1, state.kernels.workspace // each)
        for low in range(0, len(self), chunk):
            batch = self.occupations[low : low + chunk, None], self.by_orbitals[low : low + chunk, None]
            gradients = [part.reshape(len(part), -1) for part in self._by_sample(weights, *batch)]
            columns[low : low + chunk] = torch.cat(gradients, dim=1)[:, skipped : skipped + last - first]
        return columns

    def _by_sample(self, weights: dict[str, Tensor], occupations: Tensor, by_orbitals: Tensor) -> list[Tensor]:
        try:
            gradients = torch.func.vmap(torch.func.grad(self._pairing), (None, 0, 0))(weights, occupations, by_orbitals)
            return [gradients[name] for name in weights]
        except RuntimeError:  # such as a module that branches on its input
            rows = [self._gradients(weights, *sample) for sample in zip(occupations, by_orbitals, strict=True)]
            return [torch.stack(column) for column in zip(*rows, strict=True)]

    def _gradients(self, weights: dict[str, Tensor], occupations: Tensor, by_orbitals: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            leaves = {name: value.detach().requires_grad_() for name, value in weights.items()}
            pairing = self._pairing(leaves, occupations, by_orbitals)
            if not pairing.requires_grad:
                return tuple(map(torch.zeros_like, weights.values()))
            values = list(leaves.values())
            found = torch.autograd.grad(pairing, values, create_graph=by_orbitals.requires_grad, allow_unused=True)
        # The zeros of `materialize_grads` would ask for a gradient themselves, in torch 2.5.
        return tuple(torch.zeros_like(own) if part is None else part for own, part in zip(values, found, strict=True))

    def _pairing(self, weights: dict[str, Tensor], occupations: Tensor, by_orbitals: Tensor) -> Tensor:
        outputs = self.state.module(self.state.weights | weights, occupations)
        return (outputs * by_orbitals * self.state.output_scales.to(outputs)).sum()
