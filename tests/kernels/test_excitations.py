import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Selection
from sannbf_hpc.sampling.metropolis import random_configurations
from sannbf_hpc.streams import Stream
from tests.systems import (
    AWKWARD,
    CPU,
    apply_hamiltonian,
    chain,
    problem_of,
    pyscf_space,
    random_hamiltonian,
    random_state,
)


def dense_matrix(hamiltonian, backend):
    space = pyscf_space(hamiltonian.sector)
    row = (
        make_kernels(backend, CPU, 2)
        .excitations(hamiltonian)
        .connect(space, Selection(0.0), 1, torch.zeros(len(space)).double())
    )
    position = {tuple(key): index for index, key in enumerate(space.flatten(1).tolist())}
    matrix = np.diag(row.diagonal.numpy() + hamiltonian.core_energy)
    columns = np.array([position[tuple(key)] for key in row.target.flatten(1).tolist()], int)
    np.add.at(matrix, (row.source.numpy(), columns), row.element.numpy())
    return matrix


@pytest.mark.parametrize(
    "sizes", [(4, 2, 2), (5, 3, 2), (6, 4, 1), (5, 1, 0), (5, 3, 0), (4, 4, 2), (3, 3, 3)], ids=str
)
def test_rows_equal_pyscf_for_electrons_and_holes(sizes, backend):
    electrons = random_hamiltonian(*sizes)
    matrix = dense_matrix(electrons, backend)
    expected = np.array([apply_hamiltonian(electrons, unit).ravel() for unit in np.eye(len(matrix))])
    np.testing.assert_allclose(matrix, expected, atol=1e-11)

    holes, occupied = electrons.for_holes(), ~unpack(pyscf_space(electrons.sector), sizes[0]).flip(1)
    keys = pyscf_space(holes.sector).flatten(1).tolist()
    order = [keys.index(key) for key in (occupied.long() @ 2 ** torch.arange(sizes[0])).tolist()]
    phase = (-1.0) ** (occupied.sum(dim=1) @ torch.arange(sizes[0])).numpy()
    np.testing.assert_allclose(
        dense_matrix(holes, backend)[np.ix_(order, order)] * np.outer(phase, phase), expected, atol=1e-10
    )


@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
def test_both_back_ends_list_the_same_rows_and_keep_moves_in_the_sector(sizes):
    hamiltonian, rows = random_hamiltonian(*sizes), []
    walkers = random_configurations(hamiltonian.sector, torch.arange(30), Stream(0))
    for backend in ("numba", "torch"):
        excitations = make_kernels(backend, CPU).excitations(hamiltonian)
        row = excitations.connect(walkers[:2], Selection(0.0), 1, torch.zeros(2).double())
        keys = torch.cat([row.source[:, None], row.target.flatten(1)], dim=1).numpy()
        order = np.lexsort(keys.T)
        rows.append((row.diagonal, keys[order], row.element[order]))
        moved, log_ratio = excitations.propose(walkers, torch.arange(30) % 3, Stream(1).uniform(torch.arange(30), 2).T)
        assert (unpack(moved, 64 * moved.shape[2]).sum(dim=2) == torch.tensor(sizes[1:])).all()
        assert not unpack(moved, 64 * moved.shape[2])[:, :, sizes[0] :].any() and log_ratio.isfinite().all()
    assert len(rows[0][1]) == 2 * hamiltonian.sector.connections
    np.testing.assert_array_equal(rows[0][1], rows[1][1])
    for part in (0, 2):
        np.testing.assert_allclose(rows[0][part], rows[1][part], atol=1e-10)


@pytest.mark.parametrize("threshold", [0.02, np.inf])
@pytest.mark.parametrize("guided", [False, True])
def test_the_semi_stochastic_local_energy_is_unbiased(threshold, guided, backend):
    problem = problem_of(chain(7, orbitals="canonical"), ansatz__backend=backend)
    state, sector, repeats = random_state(problem), problem.shape.sector, 3000
    walkers = random_configurations(sector, torch.arange(64), Stream(4))
    guide = fit_guide(problem.excitations, state, sector, walkers, Stream(5)) if guided else None

    def energies(selection, configurations):
        uniform = Stream(6).uniform(torch.arange(len(configurations)), 1)[0]
        local_energy = LocalEnergy(problem.excitations, 0.0, selection, 12, 2**24)
        return local_energy(state, configurations, state.amplitudes(configurations), uniform).local

    exact = energies(Selection(0.0), walkers[:4])
    drawn = energies(Selection(threshold, guide), walkers[:4].repeat(repeats, 1, 1)).view(repeats, 4)
    assert (drawn.std(dim=0) > 1e-3).all()
    assert ((drawn.mean(dim=0) - exact).abs() < 4 * drawn.std(dim=0) / repeats**0.5).all()  # four standard errors


def test_the_guide_lowers_the_noise_and_the_draws_are_as_many_as_asked(backend):
    problem = problem_of(chain(10, 2.0), ansatz__backend=backend, sampler__walkers=256, sampler__burn_in=60)
    state = problem.first_state()
    walkers = problem.sampler().start(state, Stream(0)).configurations
    uniform, noise = Stream(1).uniform(torch.arange(256), 2), []
    for guide in (None, fit_guide(problem.excitations, state, problem.shape.sector, walkers, Stream(2))):
        local_energy = LocalEnergy(problem.excitations, 0.0, Selection(np.inf, guide), 20, 2**24)
        first, second = (local_energy(state, walkers, state.amplitudes(walkers), row).local for row in uniform)
        noise.append((first - second).abs().median())
        assert len(
            problem.excitations.connect(walkers, local_energy.selection, 20, uniform[0]).source
        ) / 256 == pytest.approx(20, rel=0.25)
    assert noise[1] < noise[0] / 1.5


@given(
    st.lists(st.tuples(*[st.sampled_from([0, 1, -1, 2**63 - 1, -(2**63), 2**32, 7])] * 4), max_size=40),
    st.sampled_from(["numba", "torch"]),
)
def test_distinct_rows_are_distinct_and_give_the_batch_back(rows, backend):
    batch = torch.tensor(rows, dtype=torch.int64).view(len(rows), 2, 2)
    distinct, inverse = make_kernels(backend, CPU).distinct(batch)
    assert len(distinct) == len(set(rows)) and torch.equal(distinct[inverse], batch)
