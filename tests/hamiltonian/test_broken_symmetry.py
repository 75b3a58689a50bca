"""Intermediate spins of coupled ions, which start from the broken-symmetry determinant."""

import numpy as np
import pytest
from pyscf import fci

import sannbf_hpc
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.mps.dmrg import nearest_csf
from sannbf_hpc.pyscf import Solver
from tests.systems import (
    chain,
    ci_vector,
    energy_of,
    full_two_body,
    ground_state,
    problem_of,
    random_hamiltonian,
    two_ions,
    without_backflow,
)


@pytest.mark.parametrize("counts, flips", [((3, 3), 0), ((4, 2), 0), ((4, 2), 1), ((4, 1), 1), ((5, 1), 2)])
def test_the_projected_energy_equals_that_of_the_projected_vector(counts, flips):
    hamiltonian, random = random_hamiltonian(6, *counts), np.random.default_rng(0)
    own = counts[0] - flips, counts[1] + flips
    orbitals = [np.linalg.qr(random.normal(size=(6, count)))[0] for count in own]
    minors = [np.linalg.det(part[fci.cistring.gen_occslst(range(6), part.shape[1])]) for part in orbitals]
    vector = np.outer(*minors)
    for other in set(range(own[0] - own[1], 7, 2)) - {counts[0] - counts[1]}:
        vector = fci.spin_op.contract_ss(vector, 6, own) - other * (other + 2) / 4 * vector
    expected = energy_of(random_hamiltonian(6, *own), vector / np.linalg.norm(vector))
    assert projected_energy(hamiltonian, *orbitals) == pytest.approx(expected, abs=1e-9)


def test_a_closed_shell_holds_no_triplet():
    orbitals = np.eye(4)[:, :2]
    assert projected_energy(random_hamiltonian(4, 3, 1), orbitals, orbitals) == np.inf
    assert lowest_mean_field(chain(4, 0.8, spin=2)).broken_symmetry is None


@pytest.mark.parametrize("ions, spin, counts", [((4, 4), 2, (4, 4)), ((4, 4), 6, (4, 4)), ((5, 2), 5, (5, 2))])
@pytest.mark.parametrize("representation", ["electron", "hole"])
def test_the_start_keeps_the_spins_of_the_ions(ions, spin, counts, representation):
    hamiltonian = two_ions(*ions, spin)
    problem = problem_of(hamiltonian, ansatz__representation=representation)
    broken = problem.prepared.mean_field.broken_symmetry
    assert (broken.alpha.shape[1], broken.beta.shape[1]) == counts
    letters = nearest_csf(problem.prepared.mean_field)
    assert set(letters) == set("+-") and letters.endswith("-" * ions[1])
    energy = energy_of(hamiltonian, ci_vector(without_backflow(problem), hamiltonian.sector, representation == "hole"))
    assert energy == pytest.approx(projected_energy(hamiltonian, broken.alpha, broken.beta), abs=1e-9)
    assert energy < ground_state(hamiltonian)[0] + 5e-3


@pytest.mark.parametrize("keys", [{"ansatz__start": "random"}, {"spin_function__method": "als"}])
def test_the_papers_settings_keep_the_papers_spin_function(keys):
    spin = problem_of(two_ions(3, 3, 2), **keys).coupling.function
    assert spin.nodes is None or spin.split == 4


def test_a_middle_rung_reaches_the_exact_energy(tmp_path):
    hamiltonian = two_ions(4, 4, 4)
    arrays, exact = (hamiltonian.one_body, full_two_body(hamiltonian), 8), ground_state(hamiltonian)[0]
    run = sannbf_hpc.run_arrays(*arrays, tmp_path / "run", spin=4, settings={"optimizer.steps": 100})
    assert run.energy == pytest.approx(exact, abs=3e-4) and run.result["spin_function"]["flips"] == 2
    assert sannbf_hpc.load(tmp_path / "run").measure(["rdm1"])["s2"][0] == pytest.approx(6, abs=1e-4)

    solver = Solver(settings={"optimizer.steps": 50})
    _, vector = solver.kernel(*arrays, (6, 2))
    assert solver.kernel(*arrays, (6, 2), vector)[0] == pytest.approx(exact, abs=3e-4)
