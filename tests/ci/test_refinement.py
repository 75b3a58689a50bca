"""The selected CI in a large space, whose second order is sampled."""

import numpy as np
import pytest
import torch
from pyscf import fci

from sannbf_hpc.ci.refinement import CiState, LargeCI
from sannbf_hpc.ci.selected import SelectedCI
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Selection
from sannbf_hpc.kernels.numba.pairs import elements_between
from sannbf_hpc.kernels.numba.tables import integral_arrays
from sannbf_hpc.settings import System
from tests.ci.test_survey import WATER, survey_of
from tests.systems import CPU, apply_hamiltonian, electron_counts, full_two_body, pyscf_space, random_hamiltonian


def first_determinant(hamiltonian):
    sector = hamiltonian.sector
    determinants = np.array([[2**sector.n_alpha - 1, 2**sector.n_beta - 1]])
    energy = SelectedCI(hamiltonian, make_kernels("numba", CPU)).diagonal(determinants)[0]
    return CiState(determinants, np.ones(1), energy)


@pytest.mark.parametrize("sizes", [(1, 1, 0), (4, 4, 1), (6, 3, 0), (6, 3, 2), (7, 4, 2)], ids=str)
def test_the_elements_between_determinants_are_those_of_pyscf(sizes, monkeypatch):
    monkeypatch.setattr("sannbf_hpc.kernels.numba.pairs._BLOCK", 1000)
    hamiltonian = random_hamiltonian(*sizes)
    space = pyscf_space(hamiltonian.sector).numpy()[:, :, 0]
    units = np.eye(len(space)).reshape(len(space), fci.cistring.num_strings(*sizes[:2]), -1)
    wanted = np.array([apply_hamiltonian(hamiltonian, unit).ravel() for unit in units])
    np.fill_diagonal(wanted, 0)
    integrals = integral_arrays(hamiltonian)
    np.testing.assert_allclose(elements_between(integrals, space[::3], space).toarray(), wanted[::3], atol=1e-12)
    np.testing.assert_allclose(elements_between(integrals, space, space, True).toarray(), np.tril(wanted), atol=1e-12)
    assert elements_between(integrals, space[:0], space).shape == (0, len(space))


def test_the_elements_reach_the_upper_half_of_a_word():
    hamiltonian = random_hamiltonian(35, 2, 1)
    given = np.array([[1 << 34 | 1 << 30, 1 << 33]])
    excitations = make_kernels("numba", CPU).excitations(hamiltonian)
    row = excitations.connect(torch.from_numpy(given)[:, :, None], Selection(0.0), 0, torch.zeros(1).double())
    found = elements_between(integral_arrays(hamiltonian), given, row.target.numpy()[:, :, 0])
    np.testing.assert_allclose(found.toarray()[0], row.element, atol=1e-12)


def test_the_sampled_second_order_is_the_summed_one_within_its_error(monkeypatch):
    monkeypatch.setattr("sannbf_hpc.ci.refinement._PARENTS", 500)
    hamiltonian = open_source(System(atoms=WATER, basis="6-31g", frozen=1)).build().hamiltonian
    ci = LargeCI(hamiltonian)
    state = ci.enlarged(ci.enlarged(first_determinant(hamiltonian), 50), 300)
    summed = SelectedCI(hamiltonian, make_kernels("numba", CPU)).states(state.determinants, 1)
    assert state.energy == pytest.approx(summed.energies[0], abs=1e-6)
    values, errors = np.array([ci.correction(state, np.random.default_rng(seed)) for seed in range(50)]).T
    assert abs(values.mean() - summed.corrections[0]) < 4 * errors.mean() / 50**0.5  # four standard errors
    assert values.std() / errors.mean() == pytest.approx(1, abs=0.4)  # four standard errors of a spread


@pytest.mark.parametrize("atoms, spin", [(WATER, 0), ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", 2)], ids=["H2O", "CH2"])
def test_a_larger_space_narrows_the_error_and_still_covers_the_exact_energy(atoms, spin, monkeypatch):
    hamiltonian = open_source(System(atoms=atoms, basis="6-31g", frozen=1, spin=spin)).build().hamiltonian
    monkeypatch.setattr("sannbf_hpc.ci.survey.MOST_ELEMENTS", 3e5)
    small = survey_of(hamiltonian).energies
    monkeypatch.setattr("sannbf_hpc.ci.sizes._SHARE_OF_SPACE", 0.1)
    large = survey_of(hamiltonian).energies
    sector = hamiltonian.sector
    integrals = hamiltonian.one_body, full_two_body(hamiltonian), sector.orbitals, electron_counts(sector)
    exact = fci.direct_spin1.kernel(*integrals, ecore=hamiltonian.core_energy, tol=1e-7)[0]
    assert exact < large.variational < small.variational
    assert abs(large.estimate - exact) < large.error < min(4e-4, small.error / 3)


def test_a_space_that_the_hamiltonian_does_not_leave_cannot_grow():
    hamiltonian = hamiltonian_from_arrays(np.diag(np.arange(4.0)), np.zeros((4,) * 4), 4, 0, 0.0)
    assert LargeCI(hamiltonian).enlarged(first_determinant(hamiltonian), 10) is None
