"""Sums of determinants of a batch of occupied rows [B, sets, N, N], and their gradient."""

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum
from sannbf_hpc.kernels.torch import reflections


def occupied_rows(form: DeterminantSum, configurations: Tensor) -> Tensor:
    """[B, N]: the rows of the orbitals that each configuration reads, α first."""
    size, particles = form.sector.orbitals, form.sector.particles
    places = unpack(configurations, size).flatten(1).nonzero()[:, 1].view(len(configurations), particles)
    places[:, form.sector.n_alpha :] += form.beta_row - size
    return places


def from_orbitals(
    orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor, chunk: int = 1024
) -> Amplitudes:
    """Configuration b reads orbitals[labels[b]]."""
    sets, rows, size = form.shape
    parts = []
    for used, batch in zip(labels.split(chunk), configurations.split(chunk), strict=True):
        firsts = (used[:, None] * sets + torch.arange(sets, device=labels.device)) * rows
        wanted = firsts[:, :, None] + occupied_rows(form, batch)[:, None]
        matrices = orbitals.flatten(0, 2).index_select(0, wanted.flatten()).view(*wanted.shape, size)
        parts.append(amplitudes(matrices, form))
    return Amplitudes(*map(torch.cat, zip(*parts, strict=True)))


def amplitudes(matrices: Tensor, form: DeterminantSum) -> Amplitudes:
    if 0 < form.sector.n_beta <= form.sector.particles <= reflections.LARGEST and form.spin.nodes is not None:
        sign, log = reflections.reduced_terms(matrices, form)
    elif form.spin.nodes is None or form.sector.n_beta == 0:
        sign, log = torch.linalg.slogdet(matrices[:, :, None] * _spin_factors(matrices, form))
    else:
        sign, log = _reduced_terms(matrices, form)
    terms, top = _scaled_terms(sign, log, form)
    total = terms.sum(dim=(1, 2))
    return Amplitudes(total.sign(), total.abs().log() + top.flatten())


def log_gradient(matrices: Tensor, form: DeterminantSum) -> Tensor:
    """Σ_r det · inverse over Ψ. A vanishing pivot is raised to a tiny one, which gives the adjugate."""
    if form.sector.particles == 0:
        return matrices
    factors = _spin_factors(matrices, form)
    terms = matrices[:, :, None] * factors
    floor = (1e-14 * terms.abs().amax(dim=(-2, -1))).clamp_min(1e-150)[..., None]
    lu, pivots, _ = torch.linalg.lu_factor_ex(terms)
    diagonal = lu.diagonal(dim1=-2, dim2=-1)
    diagonal.copy_(torch.maximum(diagonal.abs(), floor).copysign(diagonal))
    shares = _scaled_terms(*_lu_determinant(lu, pivots), form)[0]
    shares = shares / shares.sum(dim=(1, 2), keepdim=True)
    identity = torch.eye(lu.shape[-1], dtype=lu.dtype, device=lu.device).expand_as(lu)
    return (shares[..., None, None] * torch.linalg.lu_solve(lu, pivots, identity).mT * factors).sum(dim=2)


def _spin_factors(like: Tensor, form: DeterminantSum) -> Tensor:
    """[R, N, N]: the spinor of each column at the spin of each row."""
    spins = [0] * form.sector.n_alpha + [1] * form.sector.n_beta
    return like.new_tensor(form.spin.spinors[:, :, spins]).mT


def _scaled_terms(sign: Tensor, log: Tensor, form: DeterminantSum) -> tuple[Tensor, Tensor]:
    log = log.double()
    top = log.amax(dim=(1, 2), keepdim=True).clamp_min(-1e300)
    return log.new_tensor(form.spin.coefficients) * sign * (log - top).exp(), top


def _lu_determinant(lu: Tensor, pivots: Tensor) -> tuple[Tensor, Tensor]:
    diagonal = lu.diagonal(dim1=-2, dim2=-1)
    swaps = (pivots != torch.arange(1, pivots.shape[-1] + 1, device=lu.device)).sum(dim=-1)
    return diagonal.sign().prod(dim=-1) * (1 - 2 * (swaps % 2)), diagonal.double().abs().log().sum(dim=-1)


def _reduced_terms(matrices: Tensor, form: DeterminantSum) -> tuple[Tensor, Tensor]:
    """c det(P − u_r Q), where the α rows give c and a null space Z, Q = B Z, and P uses B's last columns."""
    n_alpha, split = form.sector.n_alpha, form.spin.split
    # CUDA factors a batch at once only if its matrices are square. Rows in general position fill them up.
    filling = matrices.new_tensor(np.random.default_rng(0).normal(size=(form.sector.n_beta, form.sector.particles)))
    square = torch.cat([matrices[..., :n_alpha, :], filling.expand(*matrices.shape[:-2], -1, -1)], dim=-2)
    lu, pivots, _ = torch.linalg.lu_factor_ex(square.mT)
    permutation = torch.lu_unpack(lu, pivots, unpack_data=False)[0]
    lu = lu[..., :n_alpha]
    solved = torch.linalg.solve_triangular(
        lu[..., :n_alpha, :].mT, lu[..., n_alpha:, :].mT, upper=True, unitriangular=True
    )
    null_space = permutation[..., n_alpha:] - permutation[..., :n_alpha] @ solved
    beta_rows = matrices[..., n_alpha:, :]
    q, p = beta_rows @ null_space, beta_rows[..., split:] @ null_space[..., split:, :]
    nodes = matrices.new_tensor(form.spin.nodes)[:, None, None]
    sign, log = torch.linalg.slogdet(p[:, :, None] - nodes * q[:, :, None])
    common_sign, common_log = _lu_determinant(lu, pivots)
    return sign * common_sign[..., None], log + common_log[..., None]
