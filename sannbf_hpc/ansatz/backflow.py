"""SA-NNBF and NNBF: a perceptron gives the orbitals of a sum of determinants."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.ansatz.shape import flat_jastrow, split_blocks
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Amplitudes, FrozenOrbitals, Perceptron
from sannbf_hpc.kernels.torch import network_orbitals


def _activated(total: Tensor, activation: str) -> tuple[Tensor, Tensor]:
    """The activation and its derivative."""
    if activation == "tanh":
        value = total.tanh()
        return value, 1 - value**2
    gate = total.sigmoid()
    value = total * gate
    return value, gate + value * (1 - gate)


@dataclass(frozen=True, eq=False)
class Backflow(State):
    """SA-NNBF embeds each spatial occupation 0, 1 or 2 as a row of a 3 × 3 matrix. NNBF reads the 2K
    spin-orbital occupations as ±1.

    The Jastrow factor is exp([x, 1] · J · x), where x are the spatial occupations less their mean N / K. It sees no
    spins, so the state stays spin-pure. Nor do the pair rows, which both spins read alike.
    """

    is_replayable = True

    def in_all_irreps(self, configurations: Tensor) -> Amplitudes:
        return self.kernels.amplitudes(self.network, self.form, configurations)

    def frozen(self, configurations: Tensor) -> FrozenOrbitals:
        """To first order the Jastrow factor only scales each orbital's row. Its second order is the curvature."""
        network = self.network
        size = self.shape.sector.orbitals
        orbitals = network_orbitals(network, self.form, self.form.network_input(configurations))
        if network.jastrow is None:
            return FrozenOrbitals.plain(orbitals, self.form)
        occupations = unpack(configurations, size).sum(dim=1).to(orbitals.dtype)
        symmetric = network.jastrow[:-1] + network.jastrow[:-1].T
        field = occupations @ symmetric + network.jastrow[-1]
        scales = (field - field.mean(dim=1, keepdim=True)).exp()
        sets, rows, particles = self.form.shape
        orbitals = orbitals.view(len(scales), sets * rows // size, size, particles) * scales[:, None, :, None]
        return FrozenOrbitals(orbitals.view(len(configurations), *self.form.shape), self.form, symmetric.double() / 2)

    def jacobian(self, configurations: Tensor) -> FactoredJacobian:
        """One pass forward and one back, by hand, since autograd would sum over the samples."""
        embedding, layers = self._weights(self.precision)
        occupations = unpack(configurations, self.shape.sector.orbitals)
        ones = layers[0].new_ones(len(configurations), 1)
        if embedding is None:
            state = 2 * occupations.flatten(1).to(ones.dtype) - 1
        else:
            levels = torch.eye(3, dtype=ones.dtype, device=ones.device)[occupations.sum(dim=1)]
            state = (levels @ embedding).flatten(1)

        inputs, slopes = [], []
        for layer in layers[:-1]:
            inputs.append(torch.cat([state, ones], dim=1))
            state, slope = _activated(inputs[-1] @ layer, self.shape.activation)
            slopes.append(slope)
        inputs.append(torch.cat([state, ones], dim=1))

        gradient = self._output_gradient(inputs[-1] @ layers[-1], configurations, occupations)
        factors = [Factors(inputs.pop(), gradient)]
        for layer in reversed(layers[1:]):
            gradient = gradient @ layer[:-1].T * slopes.pop()
            factors.insert(0, Factors(inputs.pop(), gradient))
        if embedding is not None:
            by_input = (gradient @ layers[0][:-1].T).view(levels.shape)
            factors.insert(0, Factors(ones, (levels.mT @ by_input).flatten(1)))
        if self.shape.jastrow:
            centred = occupations.sum(dim=1).to(ones.dtype) - self._filling
            factors.append(Factors(torch.cat([centred, ones], dim=1), centred))
        return FactoredJacobian(tuple(factors))

    def _output_gradient(self, outputs: Tensor, configurations: Tensor, occupations: Tensor) -> Tensor:
        if not self.shape.pair_rows:
            orbitals = outputs.view(len(outputs), *self.form.shape)
            return self.kernels.orbital_gradient(orbitals, self.form, configurations).flatten(1)
        is_pair = occupations.all(dim=1)[:, None, :, None]
        common, of_pairs = outputs.view(len(outputs), 2, *self.form.shape).unbind(1)
        gradient = self.kernels.orbital_gradient(common + is_pair * of_pairs, self.form, configurations)
        return torch.stack([gradient, is_pair * gradient], dim=1).flatten(1)

    def restrained_jacobian(
        self, configurations: Tensor, output_scales: Tensor
    ) -> tuple[FactoredJacobian, Tensor | float]:
        layers, units = list(self.jacobian(configurations).layers), torch.ones_like(self.parameters)
        blocks = split_blocks(self.shape, units)
        blocks[-1] *= output_scales
        if self.shape.spin_adapted:
            # The embedding tends to shrink, and its derivatives would then swamp all others in the Gram matrix.
            blocks[0] *= split_blocks(self.shape, self.parameters)[0].norm().clamp_max(1.0)
        for number in (0, len(blocks) - 1):
            gradients = layers[number].gradients
            layers[number] = layers[number]._replace(gradients=gradients * blocks[number][0].to(gradients))
        return FactoredJacobian(tuple(layers)), units

    def _weights(self, dtype: torch.dtype) -> tuple[Tensor | None, list[Tensor]]:
        blocks = split_blocks(self.shape, self.parameters.to(dtype))
        return (blocks[0].view(3, 3), blocks[1:]) if self.shape.spin_adapted else (None, blocks)

    @cached_property
    def network(self) -> Perceptron:
        """The embedding and the first layer, folded into what each set bit adds."""
        embedding, (first, *rest) = self._weights(torch.float64)
        if embedding is None:
            table, offset = 2 * first[:-1], first[-1] - first[:-1].sum(dim=0)
        else:
            by_level = embedding @ first[:-1].view(-1, 3, self.shape.hidden)
            table, offset = by_level.diff(dim=1).transpose(0, 1).flatten(0, 1), first[-1] + by_level[:, 0].sum(dim=0)
        pair_layer = None
        if self.shape.pair_rows:
            rest[-1], added = rest[-1].tensor_split(2, dim=1)
            pair_layer = (rest[-1] + added).to(self.precision)
        layers = tuple(layer.to(self.precision) for layer in rest)
        jastrow = self._jastrow() if self.shape.jastrow else None
        table, offset = table.to(self.precision), offset.to(self.precision)
        return Perceptron(table, offset, layers, self.shape.activation, jastrow, pair_layer)

    @property
    def _filling(self) -> float:
        return self.shape.sector.particles / self.shape.sector.orbitals

    def _jastrow(self) -> Tensor:
        """For plain occupations in place of centred ones, which changes Ψ by a constant factor."""
        matrix = flat_jastrow(self.shape, self.parameters).view(-1, self.shape.sector.orbitals)
        quadratic = matrix[:-1]
        linear = matrix[-1] - self._filling * (quadratic.sum(dim=0) + quadratic.sum(dim=1))
        return torch.vstack([quadratic, linear]).to(self.precision)
