"""The natural gradient in the space of the samples."""

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import Factors, Jacobian
from sannbf_hpc.optimize.cholesky import solve_damped_gram
from sannbf_hpc.parallel import World


def minsr(
    world: World, jacobian: Jacobian, residuals: Tensor, weights: Tensor, damping: float, prior: Tensor | None
) -> Tensor:
    """φ = prior + Ōᵀ (Ō Ōᵀ + λ)⁻¹ (ε̄ − Ō prior), where a bar centres and scales by √weight.

    Each rank gives its shard. Centring projects out s = √weights, so it is done on the solution: add
    the multiple of (O Oᵀ + λ)⁻¹ s that makes it orthogonal to s. The matrix needs no second pass.
    """
    if prior is not None:
        residuals = residuals - jacobian.times(prior)
    scales = weights.sqrt()
    jacobian = jacobian.scaled(scales)
    right = torch.stack([scales * residuals, scales], dim=1)

    whole, first = jacobian, sum(world.gather_objects(len(jacobian))[: world.rank])
    if world.size > 1:
        pieces = [right, *(factor for layer in jacobian.layers for factor in layer)]
        right, *factors = world.concatenate(torch.cat(pieces, dim=1)).split([p.shape[1] for p in pieces], dim=1)
        whole = Jacobian(tuple(map(Factors, factors[::2], factors[1::2])))
    solved = solve_damped_gram(world, whole, damping, right)
    along = right[:, 1] @ solved
    coefficients = solved[:, 0] - solved[:, 1] * along[0] / along[1]

    direction = world.sum(jacobian.transposed_times(coefficients[first : first + len(jacobian)]))
    return direction if prior is None else direction + prior
