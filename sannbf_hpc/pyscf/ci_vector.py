"""A state written out as PySCF's CI vector. Where that fits in memory, its density matrices need no sampling."""

import math
from typing import Any

import numpy as np
from pyscf import fci

from sannbf_hpc.estimators.density import rotated_two_body
from sannbf_hpc.estimators.observables import RDM2_BY_SPINS, SPIN_DENSITY_MATRIX
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.solver.estimation import Subject, electron_amplitudes

_AT_A_TIME = 2**18  # determinants


def vector_length(sector: Sector) -> int:
    """Over all irreps."""
    return math.comb(sector.orbitals, sector.n_alpha) * math.comb(sector.orbitals, sector.n_beta)


def occupations_at(sector: Sector, places: np.ndarray) -> np.ndarray:
    """[B, 2, K] of the determinants at these places of the flat vector."""
    alpha, beta = (
        (fci.cistring.gen_occslst(range(sector.orbitals), count)[:, :, None] == np.arange(sector.orbitals)).any(axis=1)
        for count in (sector.n_alpha, sector.n_beta)
    )
    return np.stack([alpha[places // len(beta)], beta[places % len(beta)]], axis=1)


def ci_vector(subject: Subject) -> np.ndarray:
    """Flat and normalized, in the sampled orbitals."""
    sector = subject.problem.prepared.space.hamiltonian.sector
    length = vector_length(sector)
    chunks = np.array_split(np.arange(length), math.ceil(length / _AT_A_TIME))
    sign, log = np.hstack([electron_amplitudes(subject, occupations_at(sector, places)) for places in chunks])
    vector = sign * np.exp(log - log.max())
    return vector / np.linalg.norm(vector)


def pyscf_vector(subject: Subject, twice_sz: int | None = None) -> np.ndarray:
    """Return the state as PySCF's own solver would: [α strings, β strings] in the caller's orbitals, at this 2 S_z."""
    space = subject.problem.prepared.space
    sector = space.hamiltonian.sector
    size = sector.orbitals
    alpha, beta = sector.n_alpha, sector.n_beta
    vector: Any = ci_vector(subject).reshape(math.comb(size, alpha), -1)
    if space.rotation is not None:
        vector = fci.addons.transform_ci(vector, (alpha, beta), space.rotation.T)
    while twice_sz is not None and alpha - beta > twice_sz:
        removed = (fci.addons.des_a(vector, size, (alpha, beta), orbital) for orbital in range(size))
        vector = sum(fci.addons.cre_b(own, size, (alpha - 1, beta), orbital) for orbital, own in enumerate(removed))
        alpha -= 1
        beta += 1
    return vector / np.linalg.norm(vector)


def densities_of(subject: Subject) -> dict[str, np.ndarray]:
    """By the names that `Observables` has for them, in the caller's orbitals."""
    space = subject.problem.prepared.space
    sector = space.hamiltonian.sector
    counts = sector.n_alpha, sector.n_beta
    one_body, (both_alpha, mixed, both_beta) = fci.direct_spin1.make_rdm12s(ci_vector(subject), sector.orbitals, counts)
    rotation = np.eye(sector.orbitals) if space.rotation is None else space.rotation
    alpha, beta = rotation @ np.array(one_body) @ rotation.T
    by_spins = rotated_two_body(np.array([[both_alpha, mixed], [mixed.transpose(2, 3, 0, 1), both_beta]]), rotation)
    two_body = by_spins.sum(axis=(0, 1))
    return {SPIN_DENSITY_MATRIX: alpha - beta, "rdm1": alpha + beta, "rdm2": two_body, RDM2_BY_SPINS: by_spins}
