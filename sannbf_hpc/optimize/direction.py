"""From local energies to the direction in which the parameters move."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Jacobian
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import Energies
from sannbf_hpc.optimize.locality import localized
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.whitening import whiten
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard

_CLIP = 10.0  # mean deviations: lower is steadier, and biases the gradient more
_GAP_SHIFT = 0.1  # of the mean gap: lower lets the lowest configurations take longer steps


class LastDirection(NamedTuple):
    """The last step's direction, as it fares at new samples, which it was not fitted to.

    Attributes:
        vector: In the space of the parameters.
        effect: [B]: by how much it changes each sample's log|Ψ|, less the mean.
        change: The root mean square of that.
        signal: The multiple of it that the samples ask for: 1 for pure signal, 0 for noise.
    """

    vector: Tensor
    effect: Tensor
    change: float
    signal: float


class LeastSquares(NamedTuple):
    """Find the change of the state's parameters, in `units`, whose change of log|Ψ| fits the residuals."""

    world: World
    state: State
    jacobian: Jacobian
    residuals: Tensor
    weights: Tensor
    units: Tensor | float

    def effect_of(self, vector: Tensor) -> Tensor:
        """Return the change of each sample's log|Ψ| under this change of the parameters, less the mean."""
        effect = self.jacobian.times(vector / self.units)
        return effect - self.world.sum((self.weights @ effect)[None])

    def assessed(self, vector: Tensor) -> LastDirection:
        """Return how the last step's direction fares at these samples."""
        effect = self.effect_of(vector)
        square, product = self.world.sum(torch.stack([effect**2, effect * self.residuals]) @ self.weights).tolist()
        return LastDirection(vector, effect, math.sqrt(square), product / square if square > 0 else math.nan)


class Metric(NamedTuple):
    """The damping λ, and the strengths from 0 to 1 of whitening and of the local metric. None moves the minimum."""

    damping: float
    whitening: float = 0.0
    locality: float = 0.0


@dataclass(frozen=True)
class NaturalGradient:
    """The step's least-squares problem and its solution.

    Attributes:
        output_scales: How freely each output of the network moves.
        affinity: [K, K]: how near two orbitals are, for the local metric.
        is_preconditioned: Whether each sample's time step shrinks with its diagonal energy.
    """

    output_scales: Tensor
    affinity: Tensor
    is_preconditioned: bool

    def least_squares(self, state: State, shard: Shard, energies: Energies, pair_freedom: float) -> LeastSquares:
        """Return the fit of the change of log|Ψ| to the samples' local energies."""
        mean = shard.mean(energies.local)
        residuals = _clipped(shard, energies.local - mean)
        if not self.is_preconditioned:
            return LeastSquares(shard.world, state, state.jacobian(shard.configurations), residuals, shard.weights, 1.0)
        # Jacobi's preconditioner, put into the metric so that the gradient stays as it is. The rate
        # then has no unit, and high excitations cannot make the step unstable.
        gaps = (energies.diagonal - mean).clamp_min(0)
        gaps = gaps + _GAP_SHIFT * shard.mean(gaps + residuals.abs()).clamp_min(1e-9)
        scales = self.output_scales.repeat(state.shape.outputs // max(len(self.output_scales), 1))  # for its sets
        if state.shape.pair_rows:
            scales = torch.cat([scales, pair_freedom * scales])
        jacobian, units = state.restrained_jacobian(shard.configurations, scales)
        weights = shard.weights * gaps / shard.mean(gaps)
        return LeastSquares(shard.world, state, jacobian, residuals / gaps, weights, units)

    def direction(self, fit: LeastSquares, last: LastDirection, momentum: float, metric: Metric) -> Tensor:
        """Return `momentum` times the last direction, plus the damped least-squares correction to that."""
        unexplained = fit._replace(residuals=fit.residuals - momentum * last.effect)
        return momentum * last.vector + self.solution(unexplained, metric)

    def solution(self, fit: LeastSquares, metric: Metric) -> Tensor:
        """Return the damped solution that is smallest in this metric."""
        world, state, jacobian, residuals, weights, units = fit
        if not (metric.whitening and isinstance(jacobian, FactoredJacobian)):
            return units * minsr(world, jacobian, residuals, weights, metric.damping)
        whitened = whiten(world, jacobian, weights, metric.whitening)
        local = None
        if metric.locality and isinstance(state, Backflow):
            local = localized(whitened.jacobian, state, self.affinity, metric.locality)
        solution = minsr(world, whitened.jacobian if local is None else local, residuals, weights, metric.damping)
        return units * whitened.restored(solution if local is None else local.restored(solution))


def _clipped(shard: Shard, residuals: Tensor) -> Tensor:
    """Limit what one walker adds to the gradient, and centre the result.

    A rare configuration rightly has a large local energy, and a heavy one is no outlier: clipping it harder would
    turn the step uphill.
    """
    lightness = shard.counts / (shard.walkers * shard.weights).clamp_min(1e-300)
    bound = _CLIP * shard.mean(residuals.abs()) * lightness.clamp_min(1.0)
    residuals = residuals.clamp(-bound, bound)
    return residuals - shard.mean(residuals)
