"""The natural gradient in the space of the samples."""

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors, Jacobian
from sannbf_hpc.optimize.cholesky import SpreadGram
from sannbf_hpc.parallel import World

# Multiples of the usual allowance for rounding, tried until the matrix is positive.
_MARGINS = (1.0, 8.0, 64.0)


def minsr(
    world: World,
    jacobian: Jacobian,
    residuals: Tensor,
    weights: Tensor,
    damping: float,
    prior: Tensor | None,
) -> Tensor:
    """φ = prior + Ōᵀ (Ō Ōᵀ + λ)⁻¹ (ε̄ − Ō prior), where a bar centres and scales by √weight.

    Each rank gives its shard. Centring projects out s = √weights, so it is done on the solution: add
    the multiple of (O Oᵀ + λ)⁻¹ s that makes it orthogonal to s. The matrix needs no second pass.
    """
    counts, scales = world.gather_objects(len(jacobian)), weights.sqrt()
    for margin in _MARGINS:
        solved, right = _solved(world, jacobian, sum(counts), residuals, scales, damping, prior, margin)
        if solved.isfinite().all():
            break
    along = right[:, 1] @ solved
    coefficients = (solved[:, 0] - solved[:, 1] * along[0] / along[1]).split(counts)[world.rank]
    direction = world.sum(jacobian.transposed_times(scales * coefficients))
    return direction if prior is None else direction + prior


def _solved(
    world: World,
    jacobian: Jacobian,
    samples: int,
    residuals: Tensor,
    scales: Tensor,
    damping: float,
    prior: Tensor | None,
    margin: float,
) -> tuple[Tensor, Tensor]:
    """(O Oᵀ + λ)⁻¹ times the columns (ε − O prior, s) of all ranks, and those columns."""
    gram, done = None, 0
    for part in jacobian.parts(samples):
        if prior is not None:
            residuals = residuals - part.times(prior[done : done + sum(part.sizes)])
        gram = gram or SpreadGram(world, samples, part.layers[0].inputs.dtype, scales.device)
        gram.add(_of_all_ranks(world, part.scaled(scales)))
        done += sum(part.sizes)
    assert gram is not None
    right = world.concatenate(torch.stack([scales * residuals, scales], dim=1))
    # The answer does not depend on a multiple of s in the first column, but its rounding does.
    right[:, 0] -= right[:, 1] * (right[:, 1] @ right[:, 0]) / (right[:, 1] @ right[:, 1])
    return gram.solve(damping, right, margin), right


def _of_all_ranks(world: World, part: FactoredJacobian) -> FactoredJacobian:
    if world.size == 1:
        return part
    pieces = [factor for layer in part.layers for factor in layer]
    factors = world.concatenate(torch.cat(pieces, dim=1)).split([piece.shape[1] for piece in pieces], dim=1)
    return FactoredJacobian(tuple(map(Factors, factors[::2], factors[1::2])))
