"""The fit of the first state to coupled cluster, and the orbitals that are tuned for it."""

import dataclasses

import numpy as np
import pytest
import torch
from pyscf import fci
from scipy.linalg import expm

from sannbf_hpc.ansatz.linear_backflow import fit_linear_backflow
from sannbf_hpc.ansatz.orbital_tuning import MissedEnergy, tuning_rotation
from sannbf_hpc.ansatz.start import with_linear_backflow
from sannbf_hpc.ci.coupled_cluster import cluster_amplitudes
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.particle_hole import particle_hole_spaces
from sannbf_hpc.solver import beginning
from sannbf_hpc.solver.parts import first_state, optimization_of
from tests.systems import chain, ci_vector, energy_of, ground_state, problem_of, pyscf_space, two_ions, values_of

SMOOTH = {"ansatz__activation": "tanh", "ansatz__jastrow": True, "ansatz__pair_rows": True}


def fitted(problem, sites):
    spaces = particle_hole_spaces(problem.hamiltonian, problem.start)
    return fit_linear_backflow(spaces, cluster_amplitudes(problem.hamiltonian, spaces), sites)


def state_of(problem, linear, strength=1.0):
    plain = first_state(problem)
    parameters = with_linear_backflow(plain.shape, plain.parameters.numpy(), linear, strength)
    return plain.with_parameters(torch.from_numpy(parameters))


def first_energy(problem):
    notes = []
    progress = beginning.first_progress(problem, optimization_of(problem, "test"), notes.append)
    hamiltonian = problem.prepared.space.hamiltonian
    vector = ci_vector(problem.ansatz.state(progress.parameters), hamiltonian.sector, problem.of_holes)
    return energy_of(hamiltonian, vector), notes


@pytest.mark.parametrize("layers, sites, strength", [(1, 6, 1.0), (2, 4, 0.5), (7, 6, 1.0)])
def test_the_network_gives_the_linear_backflow_exactly(layers, sites, strength):
    problem = problem_of(chain(6, 1.3), ansatz__layers=layers, **SMOOTH)
    linear = fitted(problem, sites)
    space = pyscf_space(problem.hamiltonian.sector)[::7]
    spin = problem.coupling.function
    expected = []
    for strings in space[:, :, 0].numpy():
        occupied = (strings[:, None] >> np.arange(6) & 1).astype(bool)
        change = occupied.sum(axis=0) - linear.occupations
        orbitals = linear.orbitals + strength * (linear.shift + np.tensordot(change[linear.sites], linear.slopes, 1))
        matrices = [np.vstack([orbitals[occupied[s]] * spinors[:, s] for s in (0, 1)]) for spinors in spin.spinors]
        jastrow = np.exp(strength * change @ linear.jastrow @ change)
        expected.append(jastrow * spin.coefficients @ np.linalg.det(matrices))
    found = values_of(state_of(problem, linear, strength).amplitudes(space))
    np.testing.assert_allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-9)


@pytest.mark.parametrize(
    "keys, ansatz",
    [({}, {}), ({"spin": 2}, {}), ({"charge": -1}, {}), ({}, {"ansatz__sets": 2}), ({}, {"ansatz__layers": 2})],
)
def test_the_start_has_most_of_the_correlation_energy_and_the_right_spin(keys, ansatz):
    hamiltonian = chain(7 + ("charge" not in keys), 0.9, **keys)
    problem = problem_of(hamiltonian, ansatz__hidden=12, **SMOOTH, **ansatz)
    energy, notes = first_energy(problem)
    exact = ground_state(hamiltonian)[0]
    assert notes and exact < energy < exact + 0.1 * (problem.start.energy - exact)
    sector = hamiltonian.sector
    vector = ci_vector(state_of(problem, fitted(problem, 7)), sector, problem.of_holes)
    squared = fci.spin_square(vector, sector.orbitals, (sector.n_alpha, sector.n_beta))[0]
    assert squared == pytest.approx(sector.spin_squared, abs=1e-9)


def test_spare_units_tell_which_sites_are_singly_occupied():
    problem = problem_of(chain(6, 1.3), ansatz__hidden=12, ansatz__layers=2, **SMOOTH)
    space = pyscf_space(problem.hamiltonian.sector)
    units = state_of(problem, fitted(problem, 6)).jacobian(space).layers[-2].inputs[:, 6:12]
    is_single = (space[:, 0] ^ space[:, 1]) >> torch.arange(6) & 1
    np.testing.assert_allclose(np.corrcoef(units.T, is_single.T)[6:, :6].max(axis=1), 1)


def test_a_determinant_that_is_no_mean_field_is_relaxed_too():
    hamiltonian = chain(8, 0.9)
    problem = problem_of(hamiltonian, ansatz__hidden=12, **SMOOTH)
    angles = 0.05 * np.random.default_rng(0).normal(size=(8, 8))
    turned = problem.start.rotated(expm(angles - angles.T))
    start = Fock(hamiltonian).determinant(turned.alpha, turned.beta)
    energy, _ = first_energy(dataclasses.replace(problem, prepared=dataclasses.replace(problem.prepared, start=start)))
    assert energy < problem.start.energy - 0.08 < start.energy - 0.1


def test_a_fit_that_is_worse_than_the_mean_field_or_is_switched_off_is_not_used(monkeypatch):
    hamiltonian = chain(6, 0.9)
    plain = first_energy(problem_of(hamiltonian, ansatz__correlated_start=False, **SMOOTH))
    assert plain[1] == []

    def upside_down(*arguments):
        linear = fit_linear_backflow(*arguments)
        return dataclasses.replace(linear, slopes=-linear.slopes, jastrow=-linear.jastrow)

    monkeypatch.setattr("sannbf_hpc.solver.preparation.fit_linear_backflow", upside_down)
    assert first_energy(problem_of(hamiltonian, **SMOOTH)) == plain


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda: chain(4, spin=4),
        lambda: chain(2, charge=1),
        lambda: chain(6, 4.0),
        lambda: two_ions(3, 3, 2),
        lambda: hamiltonian_from_arrays(np.zeros((4, 4)), np.zeros((4,) * 4), 4, 0, 0.0),
        lambda: hamiltonian_from_arrays(-np.ones((5, 5)), np.zeros((5,) * 4), 4, 0, 0.0),
    ],
)
def test_systems_with_no_gap_or_nothing_to_excite_still_start(hamiltonian):
    hamiltonian = hamiltonian()
    problem = problem_of(hamiltonian, **SMOOTH)
    plain = first_energy(problem_of(hamiltonian, ansatz__correlated_start=False, **SMOOTH))[0]
    assert first_energy(problem)[0] < max(plain, problem.start.energy) + 1e-8
    rotation = tuning_rotation(hamiltonian, problem.prepared.mean_field)
    assert rotation is None or np.allclose(rotation.T @ rotation, np.eye(len(rotation)))


def test_the_missed_energy_is_that_of_direct_doubles_where_no_occupation_fluctuates():
    hamiltonian = chain(6, 0.9)
    spaces = particle_hole_spaces(hamiltonian, lowest_mean_field(hamiltonian))
    occupied, virtual, gaps = spaces[0]
    whole = hamiltonian.two_body[hamiltonian.pairs][..., hamiltonian.pairs]
    integrals = np.einsum("pqrs,pi,qa,rj,sb->iajb", whole, occupied, virtual, occupied, virtual, optimize=True)
    direct = 2 * (integrals**2 / (gaps[:, :, None, None] + gaps)).sum()
    missed = MissedEnergy(hamiltonian, spaces)
    assert float(missed(torch.tensor(np.hstack([occupied, virtual])))) == pytest.approx(direct, rel=1e-3)
    assert float(missed(torch.eye(6).double())) < 0.1 * direct


def test_tuning_mends_orbitals_that_were_turned_at_random():
    angles = 0.3 * np.random.default_rng(0).normal(size=(8, 8))
    turned = rotated(chain(8, 0.9), expm(angles - angles.T))
    tuned = rotated(turned, tuning_rotation(turned, lowest_mean_field(turned)))
    exact = ground_state(turned)[0]
    before, after = (first_energy(problem_of(own, ansatz__hidden=12, **SMOOTH))[0] - exact for own in (turned, tuned))
    assert 0 < after < before / 2


def test_tuning_leaves_local_moments_alone():
    hamiltonian = chain(6, 2.5)
    angles = 0.1 * np.random.default_rng(0).normal(size=(6, 6))
    turned = rotated(hamiltonian, expm(angles - angles.T))
    assert tuning_rotation(turned, lowest_mean_field(turned)) is None
