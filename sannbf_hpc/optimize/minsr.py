"""The natural gradient in the space of the samples."""

from dataclasses import replace

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors, Jacobian
from sannbf_hpc.optimize.cholesky import SpreadGram
from sannbf_hpc.parallel import World

# Multiples of the usual allowance for rounding, tried until the matrix is positive.
_MARGINS = (1.0, 8.0, 64.0)
_LEAST_NOVELTY = 1.5e-4  # well above rounding, so that neither the precision nor the ranks decide it


def minsr(world: World, jacobian: Jacobian, residuals: Tensor, weights: Tensor, damping: float) -> Tensor:
    """φ = Ōᵀ (Ō Ōᵀ + λ)⁻¹ ε̄, where a bar centres and scales by √weight.

    Each rank gives its shard. Centring projects out s = √weights, so it is done on the solution: add
    the multiple of (O Oᵀ + λ)⁻¹ s that makes it orthogonal to s. The matrix needs no second pass.
    """
    counts = world.gather_objects(len(jacobian))
    scales = weights.sqrt()
    for margin in _MARGINS:
        solved, right = _solved(world, jacobian, sum(counts), residuals, scales, damping, margin)
        if solved.isfinite().all():
            break
    along = right[:, 1] @ solved
    coefficients = (solved[:, 0] - solved[:, 1] * along[0] / along[1]).split(counts)[world.rank]
    return world.sum(jacobian.transposed_times(scales * coefficients))


def _solved(
    world: World,
    jacobian: Jacobian,
    samples: int,
    residuals: Tensor,
    scales: Tensor,
    damping: float,
    margin: float,
) -> tuple[Tensor, Tensor]:
    """(O Oᵀ + λ)⁻¹ times the columns (ε, s) of all ranks, and those columns."""
    gram = _gram(world, jacobian, samples, scales)
    right = world.concatenate(torch.stack([scales * residuals, scales], dim=1))
    # The answer does not depend on a multiple of s in the first column, but its rounding does.
    right[:, 0] -= right[:, 1] * (right[:, 1] @ right[:, 0]) / (right[:, 1] @ right[:, 1])
    return gram.solve(damping, right, margin), right


def _gram(world: World, jacobian: Jacobian, samples: int, scales: Tensor) -> SpreadGram:
    gram = None
    for part in jacobian.parts(samples):
        gram = gram or SpreadGram(world, samples, part.layers[0].inputs.dtype, scales.device)
        for term in _of_all_ranks(world, part.scaled(scales)).gram_terms():
            gram.add(term)
    assert gram is not None
    return gram


def gram_statistics(world: World, jacobian: Jacobian, weights: Tensor) -> tuple[float, float]:
    """Return the geometric mean of the Gram matrix's diagonal, and that of its eigenvalues over it.

    The second is the share of a sample's gradient that the other samples do not span.
    """
    samples = sum(world.gather_objects(len(jacobian)))
    gram = _gram(world, jacobian, samples, weights.sqrt())
    diagonal = gram.diagonal()
    gram.raise_diagonal(_LEAST_NOVELTY)
    gram.solve(1e-30, weights.new_zeros(samples, 1))
    counted = diagonal > 1e-25
    logs = torch.stack([torch.ones_like(diagonal), diagonal.log(), (gram.diagonal() ** 2 / diagonal).log()])
    count, log_diagonal, log_novelty = world.sum(logs[:, counted].sum(dim=1))
    return float((log_diagonal / count).exp().nan_to_num(0.0)), float((log_novelty / count).exp().nan_to_num(0.0))


def _of_all_ranks(world: World, part: FactoredJacobian) -> FactoredJacobian:
    if world.size == 1:
        return part
    pieces = [factor for layer in part.layers for factor in layer]
    factors = world.concatenate(torch.cat(pieces, dim=1)).split([piece.shape[1] for piece in pieces], dim=1)
    return replace(part, layers=tuple(map(Factors, factors[::2], factors[1::2])))
