from dataclasses import replace

import numpy as np
import pytest
import torch

from sannbf_hpc.ansatz.shape import flat_jastrow
from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import DrawPlan, LocalEnergy
from sannbf_hpc.kernels.interface import Draws, Guide, Selection
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.parts import first_state, sampler_of
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector, projected
from tests.systems import chain, problem_of, random_hamiltonian, random_state, without_backflow


def sums(problem, state, walkers, draws, seed=0):
    uniform = Stream(seed).uniform(torch.arange(len(walkers)), 1)[0]
    return problem.excitations.local_terms(state, walkers, state.amplitudes(walkers), draws, uniform).off_diagonal


def with_jastrow(state):
    parameters = state.parameters.clone()
    jastrow = flat_jastrow(state.shape, parameters)
    jastrow += 0.15 * torch.tensor(np.random.default_rng(0).normal(size=len(jastrow)))
    return state.with_parameters(parameters)


@pytest.mark.parametrize("is_projected", [False, True])
def test_screened_draws_are_unbiased(is_projected, backend):
    problem = problem_of(chain(7, orbitals="canonical"), ansatz__backend=backend, ansatz__jastrow=True)
    state, repeats = random_state(problem), 3000
    if is_projected:
        mirror = Permutations(np.array([range(7), range(6, -1, -1)]), np.ones((2, 7)))
        state = projected(state, Projector(mirror, np.ones(2)))
    walkers = random_configurations(state.shape.sector, torch.arange(4), Stream(4))
    exact = sums(problem, state, walkers, Draws(Selection(0.0), 1))
    drawn = sums(problem, state, walkers.repeat(repeats, 1, 1), Draws(Selection(np.inf), 6, True, 4)).view(repeats, 4)
    assert (drawn.std(dim=0) > 1e-3).all()
    assert ((drawn.mean(dim=0) - exact).abs() < 4 * drawn.std(dim=0) / repeats**0.5).all()  # four standard errors


def test_a_jastrow_factor_without_backflow_leaves_no_noise_of_the_second_round(backend):
    problem = problem_of(chain(7, 1.8), ansatz__backend=backend, ansatz__jastrow=True)
    state = with_jastrow(without_backflow(problem))
    walkers = random_configurations(state.shape.sector, torch.arange(32), Stream(4))
    screened, whole = (
        sums(problem, state, walkers, draws)
        for draws in (Draws(Selection(np.inf), 2, True, 20), Draws(Selection(np.inf), 40))
    )
    assert (screened - whole).abs().median() < 1e-3 * whole.abs().median()


def test_screening_lowers_the_noise_of_as_many_amplitudes():
    problem = problem_of(chain(10, 2.0), ansatz__jastrow=True, sampler__walkers=256, sampler__burn_in=60)
    state = with_jastrow(first_state(problem))
    walkers = sampler_of(problem).start(state, Stream(0)).configurations
    direct = Draws(Selection(np.inf, fit_guide(problem.excitations, state, walkers, Stream(2))), 10, True)
    noise = [
        (sums(problem, state, walkers, draws) - sums(problem, state, walkers, draws, 1)).abs().median()
        for draws in (direct, replace(direct, breadth=8))
    ]
    assert noise[1] < noise[0] / 3


def test_the_back_ends_give_the_same_sizes_for_the_guide():
    random, rows = np.random.default_rng(0), []
    quadratic = random.normal(size=(6, 6)) / 4
    selection = Selection(np.inf, Guide(random.normal(size=6), quadratic + quadratic.T, 0.4))
    for backend in ("numba", "torch"):
        problem = problem_of(random_hamiltonian(6, 3, 2), ansatz__backend=backend)
        walker = random_configurations(problem.hamiltonian.sector, torch.arange(1), Stream(0))
        row = problem.excitations.connect(walker, selection, 1e9, torch.full((1,), 0.5).double())
        rows.append(row.size[np.lexsort(row.target.flatten(1).numpy().T)])
    np.testing.assert_allclose(*rows, rtol=1e-4)


@pytest.mark.parametrize(
    "atoms, jastrow, control, threshold, expected",
    [(24, True, 0.5, np.inf, True), (6, True, 0.5, np.inf, False), (24, False, 0.5, np.inf, False)]
    + [(24, True, None, np.inf, False), (24, True, 0.5, 0.01, False)],
)
def test_only_dear_amplitudes_with_a_jastrow_factor_are_screened(atoms, jastrow, control, threshold, expected):
    problem = problem_of(chain(6), ansatz__jastrow=jastrow, ansatz__hidden=64)
    state = first_state(problem)
    sector = replace(state.shape.sector, orbitals=atoms, n_alpha=atoms // 2, n_beta=atoms // 2)
    state = replace(state, shape=replace(state.shape, sector=sector))
    assert LocalEnergy(None, 0.0, threshold, DrawPlan(9, None, control)).draws_for(state).is_screened == expected
