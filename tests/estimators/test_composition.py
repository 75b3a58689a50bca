"""Leading configurations, orbital entropies and mutual information, against the CI vector written out by sites."""

import itertools

import numpy as np
import pytest
import scipy.special
from pyscf import fci

from sannbf_hpc.estimators.density import at_projection
from sannbf_hpc.estimators.observables import RDM2_BY_SPINS
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.solver.estimation import exact_sums
from tests.estimators.test_observables import sampled_sums
from tests.systems import chain, ci_vector, problem_of, pyscf_space, random_state, subject_of

NAMES = ["leading_configurations", "orbital_entropy", "mutual_information"]
SIZE = 5


def entropy_of(vector, occupied, sites):
    """With the sites' modes moved to the front, past all others."""
    modes = [spin * SIZE + site for site in sites for spin in (0, 1)]
    order = modes + [mode for mode in range(2 * SIZE) if mode not in modes]
    bits = occupied.reshape(len(occupied), -1)[:, order]
    swaps = sum(bits[:, a] * bits[:, b] for a, b in itertools.combinations(range(2 * SIZE), 2) if order[a] > order[b])
    whole = np.zeros(4**SIZE)
    whole[bits @ 2 ** np.arange(2 * SIZE)[::-1]] = vector * (-1.0) ** (swaps + 0 * vector)
    return scipy.special.entr(np.linalg.svd(whole.reshape(4 ** len(sites), -1), compute_uv=False) ** 2).sum()


@pytest.mark.parametrize("method", ["exact", "metropolis"])
@pytest.mark.parametrize("electrons, spin, representation", [(5, 1, "electron"), (6, 2, "hole"), (4, 0, "hole")])
def test_they_equal_those_of_the_ci_vector(electrons, spin, representation, method):
    hamiltonian = chain(SIZE, electrons=electrons, spin=spin, orbitals="canonical")
    keys = {"ansatz__representation": representation, "estimate__observables": NAMES, "sampler__method": method}
    problem = problem_of(hamiltonian, sampler__burn_in=50, **keys)
    subject = subject_of(problem, random_state(problem))
    sums = exact_sums(subject, 0.0) if method == "exact" else sampled_sums(problem, subject.state, 30)
    found = subject.observables.results(sums, 1e-9)

    vector = ci_vector(subject.state, hamiltonian.sector, representation == "hole").ravel()
    occupied = unpack(pyscf_space(hamiltonian.sector), SIZE).numpy().astype(int)
    single = np.array([entropy_of(vector, occupied, [site]) for site in range(SIZE)])
    mutual = np.zeros((SIZE, SIZE))
    for p, q in itertools.permutations(range(SIZE), 2):
        mutual[p, q] = single[p] + single[q] - entropy_of(vector, occupied, [p, q])
    levels = subject.observables.leading_occupations(sums)
    weights = np.array([(vector**2)[(occupied.sum(axis=1) == own).all(axis=1)].sum() for own in levels])
    assert weights[0] > 0.2 and weights.sum() > 0.8 and mutual.max() > 0.05
    for name, expected in zip(NAMES, (weights, single, mutual), strict=True):
        assert (np.abs(found[name].value - expected) < 5 * found[name].error).all(), name  # five standard errors


@pytest.mark.parametrize("electrons, spin, representation", [(5, 3, "electron"), (6, 2, "hole"), (4, 0, "hole")])
def test_density_matrices_by_spin_of_every_member_of_the_multiplet(electrons, spin, representation):
    hamiltonian = chain(SIZE, electrons=electrons, spin=spin)
    problem = problem_of(hamiltonian, ansatz__representation=representation)
    subject = subject_of(problem, random_state(problem)).measuring(RDM2_BY_SPINS)
    highest = subject.observables.values(exact_sums(subject, 0.0))[RDM2_BY_SPINS]
    vector = ci_vector(subject.state, hamiltonian.sector, representation == "hole")
    for twice_sz in range(spin, -1, -2):
        alpha, beta = (electrons + twice_sz) // 2, (electrons - twice_sz) // 2
        expected = fci.direct_spin1.make_rdm12s(vector / np.linalg.norm(vector), SIZE, (alpha, beta))[1]
        np.testing.assert_allclose(at_projection(highest, twice_sz, spin)[[0, 0, 1], [0, 1, 1]], expected, atol=1e-9)
        removed = (fci.addons.des_a(vector, SIZE, (alpha, beta), p) for p in range(SIZE))
        vector = sum(fci.addons.cre_b(part, SIZE, (alpha - 1, beta), p) for p, part in enumerate(removed))
