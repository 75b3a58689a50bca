"""From local energies to the direction in which the parameters move."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Jacobian
from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import Energies
from sannbf_hpc.optimize.locality import localized
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.whitening import whiten
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard

_CLIP = 10.0  # mean deviations: lower is steadier, and biases the gradient more
_GAP_SHIFT = 0.1  # of the mean gap: lower lets the lowest configurations take longer steps


class Assessment(NamedTuple):
    """Of the prior, at samples that it was not fitted to.

    Attributes:
        change: The root mean square by which it changes log|Ψ|.
        signal: The multiple of it that the samples ask for: 1 for pure signal, 0 for noise.
        pair_signal: By how many standard errors more of the pair rows' part would fit the samples better.
    """

    change: float
    signal: float = math.nan
    pair_signal: float = math.nan


class LeastSquares(NamedTuple):
    """Find the change of the state's parameters, in `units`, whose change of log|Ψ| fits the residuals."""

    state: State
    jacobian: Jacobian
    residuals: Tensor
    weights: Tensor
    units: Tensor | float


class Metric(NamedTuple):
    """Which change is the smallest: λ, and the strengths of two reshapings from 0 to 1. The minimum is the same."""

    damping: float
    whitening: float = 0.0
    locality: float = 0.0


@dataclass(frozen=True)
class NaturalGradient:
    """With `is_preconditioned`, each sample's time step shrinks with its diagonal energy."""

    output_scales: Tensor
    affinity: Tensor
    is_preconditioned: bool

    def least_squares(self, state: State, shard: Shard, energies: Energies, pair_freedom: float) -> LeastSquares:
        mean = shard.mean(energies.local)
        residuals = _clipped(shard, energies.local - mean)
        if not self.is_preconditioned:
            return LeastSquares(state, state.jacobian(shard.configurations), residuals, shard.weights, 1.0)
        # Jacobi's preconditioner, put into the metric so that the gradient stays as it is. The rate
        # then has no unit, and high excitations cannot make the step unstable.
        gaps = (energies.diagonal - mean).clamp_min(0)
        gaps = gaps + _GAP_SHIFT * shard.mean(gaps + residuals.abs()).clamp_min(1e-9)
        scales = self.output_scales
        if state.shape.pair_rows:
            scales = torch.cat([scales, pair_freedom * scales])
        jacobian, units = state.restrained_jacobian(shard.configurations, scales)
        return LeastSquares(state, jacobian, residuals / gaps, shard.weights * gaps / shard.mean(gaps), units)

    def direction(self, world: World, fit: LeastSquares, prior: Tensor | None, metric: Metric) -> Tensor:
        """The prior plus the damped least-squares correction to it."""
        if prior is None:
            return self._solution(world, fit, metric)
        explained = fit.jacobian.times(prior / fit.units)
        return prior + self._solution(world, fit._replace(residuals=fit.residuals - explained), metric)

    def _solution(self, world: World, fit: LeastSquares, metric: Metric) -> Tensor:
        state, jacobian, residuals, weights, units = fit
        if not (metric.whitening and isinstance(jacobian, FactoredJacobian)):
            return units * minsr(world, jacobian, residuals, weights, metric.damping)
        whitened = whiten(world, jacobian, weights, metric.whitening)
        local = None
        if metric.locality and isinstance(state, Backflow):
            local = localized(whitened.jacobian, state, self.affinity, metric.locality)
        solution = minsr(world, whitened.jacobian if local is None else local, residuals, weights, metric.damping)
        return units * whitened.restored(solution if local is None else local.restored(solution))


def assessed(world: World, fit: LeastSquares, prior: Tensor) -> Assessment:
    explained = _centred(world, fit.jacobian.times(prior / fit.units), fit.weights)
    square, product = world.sum(torch.stack([explained**2, explained * fit.residuals]) @ fit.weights).tolist()
    if not square > 0:
        return Assessment(square)
    signal = product / square
    unexplained = fit._replace(residuals=fit.residuals - signal * explained)
    return Assessment(math.sqrt(square), signal, _pair_signal(world, unexplained, prior))


def _centred(world: World, values: Tensor, weights: Tensor) -> Tensor:
    return values - world.sum((weights @ values)[None])


def _pair_signal(world: World, fit: LeastSquares, prior: Tensor) -> float:
    shape = fit.state.shape
    if not shape.pair_rows:
        return math.nan
    of_pairs = torch.zeros_like(prior)
    split_blocks(shape, of_pairs)[-1][:, shape.outputs :] = split_blocks(shape, prior)[-1][:, shape.outputs :]
    terms = fit.weights * fit.residuals * _centred(world, fit.jacobian.times(of_pairs / fit.units), fit.weights)
    total, squares = world.sum(torch.stack([terms, terms**2]).sum(dim=1)).tolist()
    return total / math.sqrt(squares) if squares > 0 else math.nan


def _clipped(shard: Shard, residuals: Tensor) -> Tensor:
    """Limit what one walker adds to the gradient, and centre the result.

    A rare configuration rightly has a large local energy, and a heavy one is no outlier: clipping it harder would
    turn the step uphill.
    """
    lightness = shard.counts / (shard.walkers * shard.weights).clamp_min(1e-300)
    bound = _CLIP * shard.mean(residuals.abs()) * lightness.clamp_min(1.0)
    residuals = residuals.clamp(-bound, bound)
    return residuals - shard.mean(residuals)
