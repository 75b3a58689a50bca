"""The largest CI coefficients of a state, for `large_ci`."""

import numpy as np

from sannbf_hpc.estimators.configurations import weights_on
from sannbf_hpc.estimators.overlap import Samples, independent_shards
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.pyscf.ci_vector import occupations_at, pyscf_vector, vector_length
from sannbf_hpc.pyscf.solution import Solution
from sannbf_hpc.solver.estimation import Subject, electron_amplitudes

_LARGEST_LISTED = 1_000_000  # determinants: their amplitudes take seconds


def large_coefficients(solution: Solution, root: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Normalized coefficients [B] and their occupations [B, 2, K]; None where other orbitals hide them.

    In a large space they are those that walkers found, and share the statistical error of the norm.
    """
    subject = solution.subjects[root]
    sector = solution.sector
    is_rotated = solution.space.rotation is not None
    if vector_length(sector) > _LARGEST_LISTED:
        return None if is_rotated else _found_by_walkers(subject)
    vector = pyscf_vector(subject).ravel()
    return vector, occupations_at(sector, np.arange(len(vector)))


def _found_by_walkers(subject: Subject) -> tuple[np.ndarray, np.ndarray]:
    """The share of fresh samples that falls on the stored walkers' determinants gives the norm."""
    problem = subject.problem
    kernels = problem.machine.kernels
    found = kernels.distinct(subject.visited.to(kernels.device)).rows
    sampler, walkers = subject.equilibrated()
    samples = Samples.pooled(list(independent_shards(sampler, subject.state, walkers, problem.stream("large_ci"))))
    share = float(problem.world.sum(weights_on(kernels, found, samples.configurations, samples.weights)).sum())
    occupied = unpack(found, problem.hamiltonian.sector.orbitals).cpu().numpy()
    occupied = ~occupied[:, ::-1] if problem.of_holes else occupied
    sign, log = electron_amplitudes(subject, occupied)
    vector = sign * np.exp(log - log.max())
    return vector * np.sqrt(share) / np.linalg.norm(vector), occupied
