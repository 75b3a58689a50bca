"""A metric on the weights in which a layer's weak input directions learn nearly as fast as its strong ones."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.parallel import World

_POWER = -0.25  # half way: full whitening, at −0.5, diverges
_FLOOR = 0.1  # of the mean eigenvalue
_HIDDEN_GAIN = 2.0
_WIDEST = 1025  # beyond this the samples cannot fix the second moments
_QUICKER_ON_HOST = 160  # rows: a GPU takes two milliseconds to diagonalize even the smallest matrix


@dataclass(frozen=True)
class Whitened:
    """A layer's weights are W = P W', with P symmetric, or None for the identity. `jacobian` is by the W'."""

    jacobian: FactoredJacobian
    matrices: tuple[Tensor | None, ...]

    def restored(self, direction: Tensor) -> Tensor:
        """From a change of the W' to that of the W."""
        parts = zip(self.matrices, direction.split(self.jacobian.sizes), strict=True)
        return torch.cat(
            [part if matrix is None else (matrix @ part.view(len(matrix), -1)).flatten() for matrix, part in parts]
        )


def whiten(world: World, jacobian: FactoredJacobian, weights: Tensor, strength: float) -> Whitened:
    """`strength` runs from 0, which changes nothing, to 1."""
    layers = []
    matrices = list[Tensor | None]()
    output_layer = max(reversed(jacobian.layers), key=lambda layer: layer.gradients.shape[1])
    for layer in jacobian.layers:
        matrix = None
        if 1 < layer.inputs.shape[1] <= _WIDEST:
            matrix = _matrix(world, layer, jacobian.by_row(weights), strength) * (
                1.0 if layer is output_layer else _HIDDEN_GAIN**strength
            )
        layers.append(layer if matrix is None else layer._replace(inputs=layer.inputs @ matrix.to(layer.inputs)))
        matrices.append(matrix)
    return Whitened(replace(jacobian, layers=tuple(layers)), tuple(matrices))


def _matrix(world: World, layer: Factors, weights: Tensor, strength: float) -> Tensor:
    """Scaled to keep the layer's share of the Gram matrix's trace, so that the damping keeps its meaning."""
    inputs, sizes = layer.inputs.double(), layer.gradients.double().square().sum(dim=1)
    moments, in_gram = world.sum(torch.stack([(inputs.T * factor) @ inputs for factor in (weights, weights * sizes)]))
    # A step that is not finite is retried by the caller; eigh would raise.
    moments = moments.nan_to_num(0.0, 0.0, 0.0)
    found = torch.linalg.eigh(moments.cpu() if len(moments) <= _QUICKER_ON_HOST else moments)
    values, vectors = (part.to(moments.device) for part in found)
    matrix = (vectors * (values.clamp_min(0) / values.mean() + _FLOOR) ** (strength * _POWER)) @ vectors.T
    whitened = (matrix @ in_gram * matrix).sum()
    return matrix * (in_gram.trace() / whitened).sqrt().where(whitened > 0, 1.0)
