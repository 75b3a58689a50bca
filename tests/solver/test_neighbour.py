from dataclasses import replace

import numpy as np
import pytest
import torch

from sannbf_hpc.ansatz.start import reordered
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.solver.neighbour import from_neighbour
from sannbf_hpc.solver.parts import optimization_of
from sannbf_hpc.solver.values import Neighbour
from tests.systems import (
    chain,
    ci_vector,
    energy_of,
    problem_of,
    random_hamiltonian,
    random_state,
    without_backflow,
)


@pytest.mark.parametrize("is_rich", [False, True])
def test_a_network_keeps_its_energy_when_the_orbitals_change_their_order_and_signs(is_rich):
    hamiltonian = random_hamiltonian(5, 3, 2)
    problem = problem_of(hamiltonian)
    ansatz = replace(problem.choices.ansatz, sets=1 + is_rich, layers=1 + is_rich, jastrow=is_rich, pair_rows=is_rich)
    problem = replace(problem, choices=replace(problem.choices, ansatz=ansatz))
    state = random_state(problem, 0.3)
    sources, signs = np.array([2, 0, 1, 4, 3]), np.array([1.0, -1, 1, 1, -1])
    other = problem.ansatz.state(torch.from_numpy(reordered(state.shape, state.parameters.numpy(), sources, signs)))
    turned = rotated(hamiltonian, np.eye(5)[:, sources] * signs)
    before, after = (ci_vector(own, hamiltonian.sector, problem.of_holes) for own in (state, other))
    assert energy_of(turned, after) == pytest.approx(energy_of(hamiltonian, before), abs=1e-9)
    assert abs(energy_of(turned, before) - energy_of(hamiltonian, before)) > 1e-2


def test_a_neighbour_serves_only_if_it_is_lower_and_the_same_state():
    problem = problem_of(chain(4))
    optimization = optimization_of(problem, "test")
    ground = problem.start.orbitals
    empty = np.linalg.svd(ground)[0][:, -1]

    def turned_by(angle):
        orbitals = ground.copy()
        orbitals[:, [1, 3]] = np.cos(angle) * ground[:, [1, 3]] + np.sin(angle) * empty[:, None]
        return optimization.begin(without_backflow(problem, orbitals))

    def is_taken(own, theirs):
        neighbour = Neighbour(problem.ansatz.shape, 0, turned_by(theirs), np.arange(4), np.ones(4))
        return from_neighbour(problem, optimization, turned_by(own), neighbour, lambda _: None) is not None

    assert is_taken(0.25, 0.0)
    assert not is_taken(0.0, 0.25)
    assert not is_taken(1.2, 0.0)
