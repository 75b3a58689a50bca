"""Sums of projected determinants, against the network that holds them and PySCF's product with H."""

import pytest

from sannbf_hpc.solver.preparation import find_starts
from sannbf_hpc.starts import resonance
from sannbf_hpc.symmetry.projection import projected
from tests.systems import ci_vector, energy_of, ground_state, hubbard_ring, problem_of


def held_energy(start, problem, hamiltonian):
    state = projected(problem.ansatz.from_sets(start.sets, problem.stream("test")), start.projector)
    return energy_of(hamiltonian, ci_vector(state, hamiltonian.sector, problem.of_holes))


@pytest.mark.parametrize("sites, electrons, may_project", [(7, 7, False), (8, 9, True)])
def test_a_start_has_the_energy_that_it_was_ranked_by(sites, electrons, may_project, monkeypatch):
    monkeypatch.setattr(resonance, "_RANKING_TERMS", 1)  # or a short sum is ranked by a longer one
    hamiltonian = hubbard_ring(sites, electrons, 8.0)
    problem = problem_of(hamiltonian, sampler__method="metropolis", ansatz__symmetrize=may_project)
    starts = find_starts(problem.prepared, problem.choices, "numba", lambda: None).ranked
    assert starts and [own.energy for own in starts] == sorted(own.energy for own in starts)
    for start in starts:
        assert held_energy(start, problem, hamiltonian) == pytest.approx(start.energy, abs=1e-7)
    assert (starts[0].projector is not None) == may_project
    exact = ground_state(hamiltonian)[0]
    assert exact - 1e-9 < starts[0].energy < (problem.prepared.mean_field.energy + exact) / 2


def test_the_longer_sum_that_ranks_a_start_lies_between_it_and_the_exact_energy():
    hamiltonian = hubbard_ring(8, 9, 8.0)
    problem = problem_of(hamiltonian, sampler__method="metropolis")
    starts = find_starts(problem.prepared, problem.choices, "numba", lambda: None).ranked
    gains = [held_energy(start, problem, hamiltonian) - start.energy for start in starts]
    assert min(gains) > -1e-7 and max(gains) > 1e-3
    assert min(start.energy for start in starts) > ground_state(hamiltonian)[0] - 1e-9
