"""From local energies to the direction in which the parameters move."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Jacobian
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import Energies
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.whitening import whiten
from sannbf_hpc.sampling.shard import Shard

_CLIP = 10.0  # mean deviations: lower is steadier, and biases the gradient more
_GAP_SHIFT = 0.1  # of the mean gap: lower lets the lowest configurations take longer steps


class Direction(NamedTuple):
    """`vector` is in the space of the parameters. `change` and `signal` are the prior's, as in `StepRecord`."""

    vector: Tensor
    change: float = math.nan
    signal: float = math.nan


class LeastSquares(NamedTuple):
    """Find the change of the parameters, in `units`, whose change of log|Ψ| fits the residuals."""

    jacobian: Jacobian
    residuals: Tensor
    weights: Tensor
    units: Tensor | float


@dataclass(frozen=True)
class NaturalGradient:
    """With `is_preconditioned`, each sample's time step shrinks with its diagonal energy."""

    output_scales: Tensor
    is_preconditioned: bool

    def least_squares(self, state: State, shard: Shard, energies: Energies) -> LeastSquares:
        mean = shard.mean(energies.local)
        residuals = _clipped(shard, energies.local - mean)
        if not self.is_preconditioned:
            return LeastSquares(state.jacobian(shard.configurations), residuals, shard.weights, 1.0)
        # Jacobi's preconditioner, put into the metric so that the gradient stays as it is. The rate
        # then has no unit, and high excitations cannot make the step unstable.
        gaps = (energies.diagonal - mean).clamp_min(0)
        gaps = gaps + _GAP_SHIFT * shard.mean(gaps + residuals.abs()).clamp_min(1e-9)
        jacobian, units = state.restrained_jacobian(shard.configurations, self.output_scales)
        return LeastSquares(jacobian, residuals / gaps, shard.weights * gaps / shard.mean(gaps), units)

    def direction(
        self, shard: Shard, fit: LeastSquares, prior: Tensor | None, damping: float, whitening: float
    ) -> Direction:
        """The prior plus the damped least-squares correction to it. `whitening` is a strength from 0 to 1."""
        jacobian, residuals, weights, units = fit
        world = shard.world
        explained = torch.zeros_like(residuals) if prior is None else jacobian.times(prior / units)
        if whitening and isinstance(jacobian, FactoredJacobian):
            whitened = whiten(world, jacobian, weights, whitening)
            correction = whitened.restored(minsr(world, whitened.jacobian, residuals - explained, weights, damping))
        else:
            correction = minsr(world, jacobian, residuals - explained, weights, damping)
        if prior is None:
            return Direction(units * correction)
        explained = explained - world.sum((weights @ explained)[None])
        square, product = world.sum(torch.stack([explained**2, explained * residuals]) @ weights).tolist()
        return Direction(prior + units * correction, math.sqrt(square), product / square if square > 0 else math.nan)


def _clipped(shard: Shard, residuals: Tensor) -> Tensor:
    """Limit what one walker adds to the gradient, and centre the result.

    A rare configuration rightly has a large local energy, and a heavy one is no outlier: clipping it harder would
    turn the step uphill.
    """
    lightness = shard.counts / (shard.walkers * shard.weights).clamp_min(1e-300)
    bound = _CLIP * shard.mean(residuals.abs()) * lightness.clamp_min(1.0)
    residuals = residuals.clamp(-bound, bound)
    return residuals - shard.mean(residuals)
