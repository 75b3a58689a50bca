"""A small transformer with one token for each spatial orbital."""

import math

import torch
from torch import Tensor, nn

from sannbf_hpc.ansatz.shape import Shape


def _normalized(tokens: Tensor) -> Tensor:
    return nn.functional.layer_norm(tokens, tokens.shape[-1:])


class _AttentionBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.heads = math.gcd(width, 2)
        self.attend, self.merge = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width, bias=False)
        self.expand, self.contract = nn.Linear(width, 2 * width), nn.Linear(2 * width, width, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        # Written out, since torch's fused attention has no rule for per-sample gradients on the CPU.
        query, key, value = self.attend(_normalized(tokens)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attention = (query @ key.mT / math.sqrt(query.shape[-1])).softmax(dim=-1)
        tokens = tokens + self.merge((attention @ value).transpose(1, 2).flatten(2))
        return tokens + self.contract(nn.functional.silu(self.expand(_normalized(tokens))))


class Transformer(nn.Module):
    """A token embeds its orbital and that orbital's occupation, and in the end gives that orbital's row."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        size, width = shape.sector.orbitals, shape.hidden
        self.sets = shape.sets
        self.embedding = nn.Parameter(torch.randn(size, 3, width))
        self.blocks = nn.Sequential(*(_AttentionBlock(width) for _ in range(shape.layers)))
        self.rows = nn.Parameter(torch.randn(size, width, shape.sets * shape.sector.particles) / math.sqrt(width))

    def forward(self, occupations: Tensor) -> Tensor:
        levels = (occupations[..., None] == torch.arange(3, device=occupations.device)).to(self.embedding.dtype)
        tokens = self.blocks(torch.einsum("bkl,kld->bkd", levels, self.embedding))
        rows = torch.einsum("bkd,kdn->bkn", _normalized(tokens), self.rows)
        return rows.reshape(*occupations.shape, self.sets, rows.shape[2] // self.sets).transpose(1, 2)
