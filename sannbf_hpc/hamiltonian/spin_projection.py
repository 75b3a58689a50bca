"""The energy of a determinant after projection on a total spin (Löwdin's projector, as an integral over one angle)."""

import numpy as np
from scipy.special import eval_jacobi, roots_legendre

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector

_LEAST_WEIGHT = 1e-6


def projector_angles(sector: Sector, twice_sz: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rotations of a spinor [angles, 2, 2] and their weights, which project this S_z on the total spin."""
    cosines, weights = roots_legendre((sector.particles + sector.spin) // 4 + 1)
    cosine = np.sqrt((1 + cosines) / 2)
    sine = np.sqrt((1 - cosines) / 2)
    weights *= cosine**twice_sz * eval_jacobi((sector.spin - twice_sz) // 2, 0, twice_sz, cosines)  # Wigner's d
    return np.array([[cosine, -sine], [sine, cosine]]).transpose(2, 0, 1), weights * (sector.spin + 1) / 2


def projected_energy(hamiltonian: Hamiltonian, alpha: np.ndarray, beta: np.ndarray) -> float:
    """On the Hamiltonian's spin, from orbitals of that S_z or a lower one. Infinite if they hold none of it."""
    turns, weights = projector_angles(hamiltonian.sector, alpha.shape[1] - beta.shape[1])
    spinors = np.stack([np.hstack([alpha, 0 * beta]), np.hstack([0 * alpha, beta])])
    turned = np.einsum("nst,tpi->nspi", turns, spinors)
    overlaps = np.einsum("spi,nspj->nij", spinors, turned, optimize=True)
    weights *= np.linalg.det(overlaps)
    if weights.sum() < _LEAST_WEIGHT:
        return np.inf
    duals = turned @ np.linalg.inv(overlaps)[:, None]
    densities = duals[:, :, None] @ spinors.swapaxes(1, 2)
    return float(weights @ _transition_energies(hamiltonian, densities) / weights.sum())


def _transition_energies(hamiltonian: Hamiltonian, densities: np.ndarray) -> np.ndarray:
    """From [angles, 2, 2, K, K], by Wick's theorem. The integrals are unpacked for one orbital at a time."""
    charge = np.einsum("nsspq->npq", densities)
    energies = hamiltonian.core_energy + np.einsum("npq,pq->n", charge, hamiltonian.one_body)
    for p, row in enumerate(hamiltonian.pairs):
        integrals = hamiltonian.two_body[row][:, hamiltonian.pairs]
        direct = np.tensordot(charge, integrals, ([1, 2], [1, 2]))
        exchange = np.tensordot(densities, integrals, ([3, 4], [0, 1]))
        energies += np.einsum("nq,nq->n", direct, charge[..., p]) / 2
        energies -= np.einsum("nstq,ntsq->n", exchange, densities[..., p]) / 2
    return energies
