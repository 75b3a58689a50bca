"""(O Oᵀ + λ)⁻¹ by a Cholesky factorization whose rows are spread over the ranks."""

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import Jacobian
from sannbf_hpc.parallel import World


def block_size(samples: int) -> int:
    return 128 if samples <= 2048 else 256 if samples <= 8192 else 512


def solve_damped_gram(world: World, jacobian: Jacobian, damping: float, right: Tensor) -> Tensor:
    """Every rank gives the whole Jacobian's factors and `right` [n, columns], and gets the solution.

    Blocks of rows are dealt out in turn. Column by column, each rank forms the Gram entries of its rows
    below the diagonal and turns them into entries of the factor L, for which it needs the one block of
    rows that has just been finished. A matrix that is not positive gives NaN on every rank.
    """
    count, block = len(jacobian), block_size(len(jacobian))
    numbers = torch.arange(count, device=right.device)
    own = jacobian if world.size == 1 else jacobian.rows(numbers[numbers // block % world.size == world.rank])
    lower = right.new_empty(len(own), count)
    steps = [(first, min(first + block, count), first // block % world.size) for first in range(0, count, block)]
    solution, done = right.clone(), 0

    for first, last, owner in steps:
        columns = jacobian.rows(slice(first, last))
        if owner == world.rank:
            finished = lower[done : done + last - first, :last]
            done += last - first
            square = columns.gram(columns).addmm_(finished[:, :first], finished[:, :first].T, alpha=-1)
            square.diagonal().add_(damping)
            factor, failed = torch.linalg.cholesky_ex(square)
            finished[:, first:] = factor.where(failed == 0, torch.nan)
        else:
            finished = right.new_empty(last - first, last)
        below = own.rows(slice(done, None)).gram(columns)
        finished = world.broadcast(finished, owner)
        left, corner = finished[:, :first], finished[:, first:]
        below.addmm_(lower[done:, :first], left.T, alpha=-1)
        lower[done:, first:last] = torch.linalg.solve_triangular(corner.T, below, upper=True, left=False)
        rest = solution[first:last] - left @ solution[:first]
        solution[first:last] = torch.linalg.solve_triangular(corner, rest, upper=False)

    for first, last, owner in reversed(steps):
        if owner == world.rank:
            done -= last - first
            rows = lower[done : done + last - first]
            solution[first:last] = torch.linalg.solve_triangular(
                rows[:, first:last].T, solution[first:last], upper=True
            )
            solution[:first] -= rows[:, :first].T @ solution[first:last]
        solution = world.broadcast(solution, owner)
    return solution
