import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import DrawPlan, LocalEnergy
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import DeterminantSum, FrozenOrbitals, Selection
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.parts import first_state, sampler_of
from sannbf_hpc.spin.function import SpinFunction, quadrature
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
    without_backflow,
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
@pytest.mark.parametrize("guided, control", [(False, None), (True, None), (True, 0.7)])
def test_the_semi_stochastic_local_energy_is_unbiased(threshold, guided, control, backend):
    problem = problem_of(chain(7, orbitals="canonical"), ansatz__backend=backend)
    state, sector, repeats = random_state(problem), problem.ansatz.shape.sector, 3000
    walkers = random_configurations(sector, torch.arange(64), Stream(4))
    guide = fit_guide(problem.excitations, state, walkers, Stream(5)) if guided else None

    def energies(local_energy, configurations):
        uniform = Stream(6).uniform(torch.arange(len(configurations)), 1)[0]
        return local_energy(state, configurations, state.amplitudes(configurations), uniform).local

    local_energy = LocalEnergy(problem.excitations, 0.0, threshold, DrawPlan(12, guide, control))
    exact = energies(local_energy.exact, walkers[:4])
    drawn = energies(local_energy, walkers[:4].repeat(repeats, 1, 1)).view(repeats, 4)
    assert (drawn.std(dim=0) > 1e-3).all()
    assert ((drawn.mean(dim=0) - exact).abs() < 4 * drawn.std(dim=0) / repeats**0.5).all()  # four standard errors


@pytest.mark.parametrize("sets, spin_adapted", [(1, True), (4, True), (2, False)])
@pytest.mark.parametrize("sizes", [*AWKWARD[1:8], (9, 5, 4), (33, 2, 1), (65, 1, 1)], ids=str)
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_frozen_rows_equal_the_plain_sums_of_determinants(sizes, sets, spin_adapted, backend):
    hamiltonian, kernels = random_hamiltonian(*sizes), make_kernels(backend, CPU, 2)
    spin = quadrature(*sizes[1:]) if spin_adapted else SpinFunction(np.ones(1), np.ones((1, sum(sizes[1:]), 2)))
    form, samples = DeterminantSum(hamiltonian.sector, spin, sets, spin_adapted), torch.arange(3)
    orbitals = torch.tensor(np.random.default_rng(0).normal(size=(3, *form.shape)))
    walkers, excitations = random_configurations(form.sector, samples, Stream(0)), kernels.excitations(hamiltonian)
    row = excitations.connect(walkers, Selection(0.0), 1, torch.zeros(3).double())
    own = kernels.determinants(orbitals, samples, form, walkers).take(row.source)
    ratios = kernels.determinants(orbitals, row.source, form, row.target).over(own)
    curvature = np.random.default_rng(1).normal(size=(sizes[0], sizes[0]))
    found = excitations.frozen_rows(FrozenOrbitals(orbitals, form, torch.tensor(curvature + curvature.T)), walkers, row)
    before, after = (unpack(own, sizes[0]).sum(dim=1).numpy() for own in (walkers[row.source], row.target))
    np.testing.assert_allclose(
        found.exponents, 2 * ((after - before) @ curvature * (after - before)).sum(1), atol=1e-10
    )
    tolerance = 1e-3 * max(ratios.abs().tolist(), default=1)  # the compiled kernel works in float32
    np.testing.assert_allclose(found.ratios, ratios, atol=tolerance)
    sums = torch.zeros(3).double().index_add_(0, row.source, ratios * row.element)
    np.testing.assert_allclose(found.sums, sums, atol=10 * tolerance)


@pytest.mark.parametrize("orbitals", ["lowdin", "canonical"])
def test_without_backflow_the_control_variate_leaves_no_noise_and_zeros_leave_it_finite(orbitals, backend):
    problem = problem_of(chain(7, 1.8, orbitals=orbitals), ansatz__backend=backend, sampler__burn_in=30)
    state, uniform = without_backflow(problem), Stream(1).uniform(torch.arange(512), 1)[0]
    walkers = sampler_of(problem).start(state, Stream(0)).configurations
    controlled = LocalEnergy(problem.excitations, 0.0, np.inf, DrawPlan(5, control=1.0))
    found, exact = (own(state, walkers, state.amplitudes(walkers), uniform) for own in (controlled, controlled.exact))
    assert (found.local - exact.local).abs().median() < 1e-4 * found.control.abs().median()
    single, space = (
        without_backflow(problem, np.eye(7)[:, [0, 1, 2, 3, 0, 1, 2]]),
        pyscf_space(state.shape.sector)[:512],
    )
    assert controlled(single, space, single.amplitudes(space), uniform).local.isfinite().all()


def test_the_guide_lowers_the_noise_and_the_draws_are_as_many_as_asked(backend):
    problem = problem_of(chain(10, 2.0), ansatz__backend=backend, sampler__walkers=256, sampler__burn_in=60)
    state = first_state(problem)
    walkers = sampler_of(problem).start(state, Stream(0)).configurations
    uniform, noise = Stream(1).uniform(torch.arange(256), 2), []
    for guide in (None, fit_guide(problem.excitations, state, walkers, Stream(2))):
        local_energy = LocalEnergy(problem.excitations, 0.0, np.inf, DrawPlan(20, guide))
        first, second = (local_energy(state, walkers, state.amplitudes(walkers), row).local for row in uniform)
        noise.append((first - second).abs().median())
        assert len(
            problem.excitations.connect(walkers, Selection(np.inf, guide), 20, uniform[0]).source
        ) / 256 == pytest.approx(20, rel=0.25)
    assert noise[1] < noise[0] / 1.5


def test_the_draws_are_as_many_as_asked_where_a_sample_of_the_pairs_sets_their_scale():
    hamiltonian = random_hamiltonian(26, 20, 19)
    walkers = random_configurations(hamiltonian.sector, torch.arange(20), Stream(0))
    excitations = make_kernels("numba", CPU).excitations(hamiltonian)
    row = excitations.connect(walkers, Selection(np.inf), 500, Stream(1).uniform(torch.arange(20), 1)[0])
    np.testing.assert_allclose(row.source.bincount(), 500, rtol=0.15)


@given(
    st.lists(st.tuples(*[st.sampled_from([0, 1, -1, 2**63 - 1, -(2**63), 2**32, 7])] * 4), max_size=40),
    st.sampled_from(["numba", "torch", "warp"]),
)
def test_distinct_rows_are_distinct_and_give_the_batch_back(rows, backend):
    batch = torch.tensor(rows, dtype=torch.int64).view(len(rows), 2, 2)
    distinct, inverse = make_kernels(backend, CPU).distinct(batch)
    assert len(distinct) == len(set(rows)) and torch.equal(distinct[inverse], batch)
