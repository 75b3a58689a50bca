"""(O Oᵀ + λ)⁻¹ by a Cholesky factorization whose rows are spread over the ranks."""

from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import FactoredJacobian
from sannbf_hpc.parallel import World


def _rounding(count: int, dtype: torch.dtype) -> float:
    """How far rounding usually moves an eigenvalue, next to the diagonal. It is added to the damping.

    The rows share a large part, the derivative of the norm, so every element rounds as coarsely as the diagonal.
    """
    return 6 * max(count, 25) ** 0.5 * torch.finfo(dtype).eps


def block_size(world: World, count: int, device: torch.device) -> int:
    """Rows in a block. A CPU is quickest on what stays in its cache.

    A GPU gets as few blocks as even out the ranks' work, since each costs launches and two messages.
    """
    if device.type == "cpu":
        return 128 if count <= 2048 else 256 if count <= 8192 else 512
    return min(max(count // (2 * world.size), 512), 2048) if count > 2048 else max(count, 1)


class _Block(NamedTuple):
    """Rows first to last. `done` of this rank's rows lie above it."""

    first: int
    last: int
    owner: int
    done: int


class SpreadGram:
    """The lower triangle of O Oᵀ. Blocks of rows are dealt out back and forth, which evens the ranks' work."""

    def __init__(self, world: World, count: int, dtype: torch.dtype, device: torch.device) -> None:
        self._world, self._blocks, done = world, list[_Block](), 0
        size = block_size(world, count, device)
        own = torch.zeros(count, dtype=torch.bool, device=device)
        for number, first in enumerate(range(0, count, size)):
            turn = number % (2 * world.size)
            block = _Block(first, min(first + size, count), min(turn, 2 * world.size - 1 - turn), done)
            self._blocks.append(block)
            if block.owner == world.rank:
                own[first : block.last], done = True, done + block.last - first
        self._own = own.nonzero()[:, 0]
        # One panel for each block of columns, with this rank's rows from the diagonal down.
        self._panels = [
            torch.zeros(done - block.done, block.last - block.first, dtype=dtype, device=device)
            for block in self._blocks
        ]

    @property
    def nbytes(self) -> int:
        return sum(panel.nbytes for panel in self._panels)

    def diagonal(self) -> Tensor:
        """This rank's part: of the matrix, or after `solve` of its factor."""
        pairs = zip(self._blocks, self._panels, strict=True)
        return torch.cat(
            [panel[: panel.shape[1] * (block.owner == self._world.rank)].diagonal() for block, panel in pairs]
        ).double()

    def raise_diagonal(self, share: float) -> None:
        for block, panel in zip(self._blocks, self._panels, strict=True):
            if block.owner == self._world.rank:
                panel.diagonal().mul_(1 + share)

    def add(self, part: FactoredJacobian) -> None:
        """Every rank gives the factors of all samples."""
        own = part if self._world.size == 1 else part.rows(self._own)
        for block, panel in zip(self._blocks, self._panels, strict=True):
            own.rows(slice(block.done, None)).add_gram(part.rows(slice(block.first, block.last)), panel)

    def solve(self, damping: float, right: Tensor, margin: float = 1.0) -> Tensor:
        """Every rank gives `right` [n, columns] and gets the solution; NaN if the matrix is not positive.

        Panel by panel the matrix turns into its factor, for which each rank needs the one block of rows
        that has just been finished.
        """
        world, panels = self._world, self._panels
        solution = right.to(panels[0].dtype, copy=True)
        for number, (block, panel) in enumerate(zip(self._blocks, panels, strict=True)):
            first, last, size = block.first, block.last, block.last - block.first
            earlier = [panels[n][block.done - self._blocks[n].done :] for n in range(number)]
            if block.owner == world.rank:
                finished = torch.cat([part[:size] for part in (*earlier, panel)], dim=1)
                left, square = finished[:, :first], finished[:, first:]
                square.diagonal().mul_(1 + margin * _rounding(len(right), panel.dtype)).add_(damping)
                factor, failed = torch.linalg.cholesky_ex(square.addmm(left, left.T, alpha=-1))
                square[:] = panel[:size] = factor.where(failed == 0, torch.nan)
                earlier, panel = [part[size:] for part in earlier], panel[size:]
            else:
                finished = panel.new_empty(size, last)
            finished = world.broadcast(finished, block.owner)
            left, corner = finished[:, :first], finished[:, first:]
            if len(panel):
                for before, part in zip(self._blocks, earlier, strict=False):
                    panel.addmm_(part, left[:, before.first : before.last].T, alpha=-1)
                panel[:] = torch.linalg.solve_triangular(corner.T, panel, upper=True, left=False)
            rest = solution[first:last] - left @ solution[:first]
            solution[first:last] = torch.linalg.solve_triangular(corner, rest, upper=False)

        for block, panel in zip(reversed(self._blocks), reversed(panels), strict=True):
            rows, size = slice(block.first, block.last), (block.last - block.first) * (block.owner == world.rank)
            rest = solution[rows] - world.sum(panel[size:].T @ solution[self._own[block.done + size :]])
            if size:
                rest = torch.linalg.solve_triangular(panel[:size].T, rest, upper=True)
            solution[rows] = world.broadcast(rest, block.owner)
        return solution.double()
