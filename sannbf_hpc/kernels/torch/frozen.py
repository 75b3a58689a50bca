"""The row of H applied to a state with frozen orbitals, by Wick's theorem: the plain twin of `numba/frozen.py`."""

import torch
from torch import Tensor

from sannbf_hpc.kernels.bits import split_orbitals, unpack
from sannbf_hpc.kernels.interface import LARGEST_REPLACEMENT, Connections, FrozenOrbitals, FrozenRows
from sannbf_hpc.kernels.torch import determinants


def frozen_rows(
    frozen: FrozenOrbitals, configurations: Tensor, row: Connections, fock: Tensor, two_body: Tensor, pairs: Tensor
) -> FrozenRows:
    """`fock` [B, 2, K, K] has each sample's single-excitation elements. The integrals are packed by pairs."""
    form = frozen.form
    size = form.sector.orbitals
    orbitals = frozen.orbitals.double()
    spin_orbitals = torch.cat([orbitals[:, :, :size], orbitals[:, :, form.beta_row :]], dim=2)
    spinors = orbitals.new_tensor(form.spin.spinors).mT.repeat_interleave(size, dim=1)
    terms = (spin_orbitals[:, :, None] * spinors).flatten(1, 2)
    occupied, empty = split_orbitals(unpack(configurations, size).flatten(1), form.sector.particles)

    matrices = terms.take_along_dim(occupied[:, None, :, None], dim=2)
    others = terms.take_along_dim(empty[:, None, :, None], dim=2)
    replacements = torch.linalg.solve_ex(matrices, others, left=False).result
    sign, log = torch.linalg.slogdet(matrices)
    shares = sign * log.softmax(dim=1) * orbitals.new_tensor(form.spin.coefficients).repeat(form.sets)
    shares = shares / shares.sum(dim=1, keepdim=True)
    is_sound = (replacements.abs() < LARGEST_REPLACEMENT).flatten(1).all(dim=1)
    is_sound &= shares.abs().sum(dim=1) < LARGEST_REPLACEMENT

    # Hops [B, a, i] from a particle to an empty spin orbital.
    keeps_spin = empty[:, :, None] // size == occupied[:, None] // size
    origin = occupied[:, None]
    destination = empty[:, :, None] % size
    singles = fock.flatten(1).gather(1, (origin * size + destination).flatten(1)).view(keeps_spin.shape) * keeps_spin
    hops = pairs[origin % size, destination]
    doubles = two_body[hops[..., None, None], hops[:, None, None]] * keeps_spin[..., None, None]
    doubles *= keeps_spin[:, None, None]
    weighted = shares[..., None, None] * replacements
    products = torch.einsum("ntai,ntbj->naibj", weighted, replacements)
    sums = (singles * weighted.sum(dim=1)).sum(dim=(1, 2))
    sums += (doubles * (products - products.transpose(2, 4))).sum(dim=(1, 2, 3, 4)) / 2

    own = determinants.from_orbitals(orbitals, torch.arange(len(orbitals), device=sums.device), form, configurations)
    ratios = determinants.from_orbitals(orbitals, row.source, form, row.target).over(own.take(row.source))
    changes = (unpack(row.target, size).sum(dim=1) - unpack(configurations, size).sum(dim=1)[row.source]).double()
    exponents = torch.linalg.vecdot(changes @ frozen.curvature, changes)
    return FrozenRows(sums.where(is_sound, 0.0), ratios.where(is_sound[row.source], 0.0), exponents)
