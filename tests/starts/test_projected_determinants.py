"""Sums of projected determinants, against the network that holds them and PySCF's product with H."""

import numpy as np
import pytest
import torch
from pyscf import fci

from sannbf_hpc.pieces import Pieces
from sannbf_hpc.solver.preparation import find_starts
from sannbf_hpc.starts import resonance
from sannbf_hpc.starts.expansion import Variation
from sannbf_hpc.starts.pool import Pool
from sannbf_hpc.starts.projected import ProjectedDeterminants
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector, projected
from tests.systems import ci_vector, energy_of, full_two_body, ground_state, hubbard_ring, problem_of


def held_energy(start, problem, hamiltonian):
    state = projected(problem.ansatz.from_sets(start.sets, problem.stream("test")), start.projector)
    return energy_of(hamiltonian, ci_vector(state, hamiltonian.sector, problem.of_holes))


@pytest.mark.parametrize("sites, electrons, may_project", [(7, 7, False), (8, 9, True)])
def test_a_start_has_the_energy_of_its_sum(sites, electrons, may_project, monkeypatch):
    monkeypatch.setattr(resonance.ResonanceSearch, "_ranking", lambda _, sums: [own.energy for own in sums])
    hamiltonian = hubbard_ring(sites, electrons, 8.0)
    problem = problem_of(hamiltonian, sampler__method="metropolis", ansatz__symmetrize=may_project)
    starts = find_starts(problem.prepared, problem.choices, "numba", Pieces()).ranked
    assert starts and [own.energy for own in starts] == sorted(own.energy for own in starts)
    for start in starts:
        assert held_energy(start, problem, hamiltonian) == pytest.approx(start.energy, abs=1e-7)
    assert (starts[0].projector is not None) == may_project
    exact = ground_state(hamiltonian)[0]
    assert exact - 1e-9 < starts[0].energy < (problem.prepared.mean_field.energy + exact) / 2


@pytest.mark.slow
def test_the_longer_sum_that_ranks_a_start_lies_between_it_and_the_exact_energy():
    hamiltonian = hubbard_ring(8, 9, 8.0)
    problem = problem_of(hamiltonian, sampler__method="metropolis")
    starts = find_starts(problem.prepared, problem.choices, "numba", Pieces()).ranked
    gains = [held_energy(start, problem, hamiltonian) - start.energy for start in starts]
    assert min(gains) > -1e-7 and max(gains) > 1e-3
    assert min(start.energy for start in starts) > ground_state(hamiltonian)[0] - 1e-9


def test_a_pool_that_spans_the_space_gives_each_character_its_exact_energy():
    """The singlets of four sites: the ground state has momentum π or 0, and the other momentum lies above it."""
    hamiltonian = hubbard_ring(4, 4, 8.0)
    determinants = ProjectedDeterminants(hamiltonian, 2)
    orbitals = determinants.orthonormal(torch.from_numpy(np.random.default_rng(0).normal(size=(13, 4, 4))))
    pool = Pool(determinants, orbitals[1:])
    shifts = Permutations((np.arange(4) + np.arange(4)[:, None]) % 4, np.ones((4, 4), np.int64))
    energies = []
    for characters in ([1.0, 1, 1, 1], [1.0, -1, 1, -1]):
        variation = Variation(determinants, Projector(shifts, np.array(characters)), 1e-9)
        energies.append(variation.energy_in_span(variation.of(orbitals[:1]), pool))
    solver = fci.direct_spin0.FCI()
    singlets = solver.kernel(hamiltonian.one_body, full_two_body(hamiltonian), 4, 4, nroots=2)[0]
    assert sorted(energies) == pytest.approx(singlets + hamiltonian.core_energy, abs=1e-6)
