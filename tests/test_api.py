import numpy as np
import pytest
import torch
from pyscf import gto, mcscf, scf

import sannbf_hpc
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.pyscf import Solver
from tests.systems import chain, energy_of, full_two_body, ground_state, pyscf_space, random_hamiltonian


@pytest.mark.parametrize("electrons, spin", [(4, 0), (7, 1)])
def test_amplitudes_of_a_loaded_run_are_a_pyscf_ci_vector(electrons, spin, tmp_path):
    hamiltonian = chain(5, electrons=electrons, spin=spin)
    arrays = hamiltonian.one_body, full_two_body(hamiltonian), electrons
    sannbf_hpc.run_arrays(*arrays, tmp_path, spin, hamiltonian.core_energy, {"optimizer": {"steps": np.int64(20)}})
    run, occupied = sannbf_hpc.load(tmp_path), unpack(pyscf_space(hamiltonian.sector), 5).numpy()
    sign, log = run.amplitudes(occupied[:, 0], occupied[:, 1])
    vector = sign * np.exp(log) / np.linalg.norm(np.exp(log))
    assert energy_of(hamiltonian, vector) == pytest.approx(run.energy, abs=1e-6)
    assert run.amplitudes([1] * 5, [1] * 5) == (0, -np.inf)
    assert run.measure(["rdm1"])["rdm1"][0].diagonal() == pytest.approx(vector**2 @ occupied.sum(axis=1), abs=1e-5)


def hubbard_ring(sites, electrons, spin):
    hopping, repulsion = -np.roll(np.eye(sites), 1, axis=0), np.zeros((sites,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    return hamiltonian_from_arrays(hopping + hopping.T, repulsion, electrons, spin, 0.0)


@pytest.mark.parametrize(
    "hamiltonian, method",
    [
        *(
            (random_hamiltonian(*sizes), method)
            for sizes in ((1, 1, 0), (1, 1, 1), (3, 3, 3), (2, 0, 0), (4, 1, 0))
            for method in ("exact", "metropolis")
        ),
        (chain(5, electrons=3, spin=3), "exact"),
        (hubbard_ring(4, 4, 0), "exact"),
        (hubbard_ring(6, 6, 0), "metropolis"),
    ],
    ids=lambda value: value if isinstance(value, str) else str(value.sector),
)
def test_edge_cases_give_the_exact_energy(hamiltonian, method, tmp_path):
    sector = hamiltonian.sector
    settings = {
        "sampler.method": method,
        "estimate.samples": 2048,
        "estimate.observables": ["rdm2", "renyi2", "spin_correlation"],
    }
    run = sannbf_hpc.run_arrays(
        hamiltonian.one_body,
        hamiltonian.two_body,
        sector.particles,
        tmp_path,
        sector.spin,
        hamiltonian.core_energy,
        settings,
    )
    exact = hamiltonian.first_determinant_energy() if sector.dimension == 1 else ground_state(hamiltonian)[0]
    assert run.energy == pytest.approx(exact, abs=2e-5 + 4 * run.energy_error)  # four standard errors
    assert run.result["warnings"] == [] and run.energy_error < 1e-4


def test_the_solver_has_stages_pretraining_and_a_wanted_error():
    hamiltonian = chain(6, 1.3)
    stages = [{"ansatz.hidden": 8, "optimizer.steps": 10}, {"ansatz.hidden": 24, "optimizer.steps": 60}]
    keys = {
        "stage": stages,
        "pretrain": {"bond_dimension": 30, "steps": 30},
        "estimate": {"samples": 256, "error": 2e-4},
    }
    solver = Solver(settings=keys | {"sampler": {"method": "metropolis", "walkers": 256, "burn_in": 50}})
    arrays = hamiltonian.one_body, hamiltonian.two_body, 6, (3, 3)
    energy, vector = solver.kernel(*arrays, ecore=hamiltonian.core_energy)
    assert -4 * solver.energy_error < energy - ground_state(hamiltonian)[0] < 1.6e-3  # four standard errors
    result = vector.solution.result
    assert result.steps == 70 and result.pretrain.fidelity > 0.9 and solver.energy_error <= 2e-4
    assert solver.approx_kernel(*arrays, vector, hamiltonian.core_energy)[1].solution.result.steps == 10


@pytest.mark.parametrize("wfnsym, squared_spin", [("B1", 0), ("A2", 2), (None, 2)])
def test_the_solver_keeps_to_wfnsym_and_fix_spin(wfnsym, squared_spin):
    molecule = gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", symmetry=wfnsym is not None, verbose=0)
    field = scf.RHF(molecule).run()
    theirs, ours = mcscf.CASCI(field, 5, (4, 2) if squared_spin else 6), mcscf.CASCI(field, 5, 6)
    ours.fcisolver = Solver(molecule)
    for calculation in (theirs, ours):
        calculation.fcisolver.wfnsym = wfnsym
        calculation.fix_spin_(0.5, squared_spin).run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-4) and ours.e_tot > field.e_tot + 0.1
    assert ours.fcisolver.spin_square(ours.ci, 5, 6)[0] == pytest.approx(squared_spin, abs=1e-6)


def test_the_solver_refuses_symmetry_that_it_cannot_keep_to():
    hamiltonian, solver = chain(4), Solver()
    solver.wfnsym = 1
    for orbsym, cause in ((None, "needs the orbitals' irreps"), ([0, 1, 0, 1], "does not fit the integrals")):
        with pytest.raises(sannbf_hpc.InputError, match=cause):
            solver.kernel(hamiltonian.one_body, hamiltonian.two_body, 4, (2, 2), orbsym=orbsym)


def test_arrays_in_physicists_order_are_refused(tmp_path):
    hamiltonian = chain(4)
    with pytest.raises(sannbf_hpc.InputError, match="chemists' order"):
        sannbf_hpc.run_arrays(hamiltonian.one_body, full_two_body(hamiltonian).swapaxes(1, 2), 4, tmp_path)


@pytest.mark.parametrize(
    "method, atoms, spin, space",
    [(mcscf.CASCI, "N 0 0 0; N 0 0 1.1", 0, (6, 6)), (mcscf.CASSCF, "O 0 0 0; O 0 0 1.21", 2, (6, 8))],
    ids=["CASCI N2", "CASSCF O2"],
)
def test_the_solver_agrees_with_pyscfs_own(method, atoms, spin, space):
    molecule = gto.M(atom=atoms, basis="6-31g", spin=spin, verbose=0)
    field = scf.RHF(molecule).run()
    theirs, ours, threads = method(field, *space).run(), method(field, *space), torch.get_num_threads()
    ours.fcisolver = Solver(molecule)
    ours.run()
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-4)
    assert ours.fcisolver.spin_square(ours.ci, *space) == pytest.approx((spin * (spin + 2) / 4, spin + 1), abs=1e-6)
    np.testing.assert_allclose(ours.make_rdm1s(), theirs.make_rdm1s(), atol=5e-3)
    assert torch.get_num_threads() == threads
