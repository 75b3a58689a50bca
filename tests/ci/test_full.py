"""The exact iteration, against PySCF's product and dense diagonalization."""

import numpy as np
import pytest
from pyscf import fci

from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.ci.product import Product
from tests.systems import apply_hamiltonian, chain, electron_counts, hubbard_ring, random_hamiltonian


@pytest.mark.parametrize("sizes", [(3, 3, 3), (1, 1, 0), (6, 4, 0), (4, 4, 1), (6, 3, 3), (7, 4, 1), (12, 2, 1), None])
def test_the_product_is_pyscfs(sizes):
    hamiltonian = random_hamiltonian(*sizes) if sizes else hubbard_ring(9, 7)
    product = Product(hamiltonian)
    vector = np.random.default_rng(0).normal(size=product.shape)
    expected = apply_hamiltonian(hamiltonian, vector) - hamiltonian.core_energy * vector
    np.testing.assert_allclose(product(vector.ravel()), expected.ravel(), atol=1e-11)


def states_of_its_spin(hamiltonian):
    sector = hamiltonian.sector
    shape = Product(hamiltonian).shape
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    spin = np.array([fci.spin_op.contract_ss(own, sector.orbitals, electron_counts(sector)).ravel() for own in units])
    values, vectors = np.linalg.eigh(spin)
    basis = vectors[:, np.abs(values - sector.spin_squared) < 1e-6]
    matrix = np.array([apply_hamiltonian(hamiltonian, own).ravel() for own in units])
    energies, mixing = np.linalg.eigh(basis.T @ matrix @ basis)
    return energies, (basis @ mixing).T


@pytest.mark.parametrize(
    "make",
    [
        lambda: hubbard_ring(6, 4, 30.0),  # a triplet lies below every singlet
        lambda: chain(6, 3.2),  # five singlets within 2 mHa
        lambda: chain(5, 1.5, spin=3),
        lambda: chain(3, spin=3),
    ],
)
@pytest.mark.parametrize("count", [1, 3])
def test_from_higher_eigenstates_it_finds_the_lowest_of_their_spin(make, count):
    hamiltonian = make()
    energies, states = states_of_its_spin(hamiltonian)
    count = min(count, len(states))
    guesses = states[1 : count + 1] if len(states) > count else states
    ci = FullCI(hamiltonian)
    preconditioner = ci.preconditioner(guesses[0])
    vectors, tolerance = ci.with_random_parts(guesses, preconditioner)
    *_, last = ci.iterates(vectors, preconditioner, tolerance)
    np.testing.assert_allclose(last.energies, energies[:count], atol=1e-8)
