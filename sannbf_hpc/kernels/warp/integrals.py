"""A Hamiltonian as kernels read it."""

from typing import Any

import torch
import warp as wp

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.interface import affinity
from sannbf_hpc.kernels.warp.runtime import Table, array, entry


@wp.struct
class DeviceIntegrals:
    """`two_body` is [pair, K × K], so that threads whose last orbitals are neighbours read neighbouring numbers."""

    orbitals: int
    n_alpha: int
    n_beta: int
    one_body: Table
    two_body: Table
    affinity: Table


def device_integrals(hamiltonian: Hamiltonian, device: torch.device) -> Any:
    one_body, two_body, pairs, affinities = (
        torch.as_tensor(values, device=device)
        for values in (hamiltonian.one_body, hamiltonian.two_body, hamiltonian.pairs, affinity(hamiltonian))
    )
    integrals = DeviceIntegrals()
    integrals.orbitals = hamiltonian.sector.orbitals
    integrals.n_alpha = hamiltonian.sector.n_alpha
    integrals.n_beta = hamiltonian.sector.n_beta
    integrals.one_body = array(one_body)
    integrals.two_body = array(two_body[:, pairs.flatten()])
    integrals.affinity = array(affinities)
    return integrals


@wp.func
def pair_of(p: int, q: int) -> int:
    high = wp.max(p, q)
    return ((high * (high + 1)) >> 1) + wp.min(p, q)


@wp.func
def repulsion(integrals: DeviceIntegrals, p: int, q: int, r: int, s: int) -> wp.float64:
    """(pq|rs)."""
    return entry(integrals.two_body, pair_of(p, q), r * integrals.orbitals + s)


@wp.func
def double_element(integrals: DeviceIntegrals, i: int, a: int, j: int, b: int, is_same_spin: bool) -> wp.float64:
    """For i → a and j → b, before the fermion sign."""
    if is_same_spin:
        return repulsion(integrals, j, b, i, a) - repulsion(integrals, i, b, j, a)
    return repulsion(integrals, j, b, i, a)


@wp.func
def particles_of(integrals: DeviceIntegrals, spin: int) -> int:
    return wp.where(spin == 0, integrals.n_alpha, integrals.n_beta)


@wp.func
def spin_of(integrals: DeviceIntegrals, particle: int) -> int:
    return wp.where(particle < integrals.n_alpha, 0, 1)
