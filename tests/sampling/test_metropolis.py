import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2, kstest

from sannbf_hpc.kernels.bits import pack, unpack
from sannbf_hpc.kernels.composed import accepts
from sannbf_hpc.kernels.interface import MOVES, Amplitudes, Chains, Moves
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import merge_walkers
from sannbf_hpc.sampling.whole_space import all_configurations, select
from sannbf_hpc.streams import Stream
from tests.systems import CPU, chain, problem_of, pyscf_space, random_state

WALKERS = 4000


def without_ratio(excitations):
    propose = excitations.propose
    excitations.propose = lambda *given: propose(*given)._replace(log_ratio=torch.zeros(WALKERS))
    return excitations


def p_value(move, backend, exponent, wrap=lambda excitations: excitations):
    """Of the chi-square test of independent walkers, all from one start, against |Ψ|^α on what the move can reach."""
    atoms = 5 if move == "exchange" else 4
    hamiltonian = chain(atoms, 0.9, orbitals="lowdin", electrons=atoms)
    if move == "double":  # without symmetry, doubles alone connect the whole space
        noise = np.random.default_rng(0).normal(size=(10, 10))
        hamiltonian = dataclasses.replace(hamiltonian, two_body=noise + noise.T)
    # The signs of the mean field's orbitals differ between processors, and would undo the seed.
    problem = problem_of(hamiltonian, ansatz__backend=backend, ansatz__start="random")
    state, space = random_state(problem, 0.5), pyscf_space(problem.ansatz.shape.sector)
    if move == "exchange":
        space = space[(unpack(space, atoms).sum(dim=1) == 1).all(dim=1)]
    moves = Moves(400 if move == "double" else 90, exponent, tuple(float(move == name) for name in MOVES), Stream(7))
    first = space[:1].repeat(WALKERS, 1, 1)
    start = Chains(torch.arange(WALKERS), first, state.amplitudes(first))
    final = wrap(problem.excitations).advance(state, start, moves)[0].configurations
    observed = (final[:, None] == space).flatten(2).all(dim=2).sum(dim=0).numpy()
    expected = WALKERS * (exponent * state.amplitudes(space).log).softmax(dim=0).numpy()
    assert observed.sum() == WALKERS
    kept = expected > 5
    return chi2.sf(((observed - expected) ** 2 / expected)[kept].sum(), kept.sum() - 1)


@pytest.mark.parametrize("move, exponent", [("single", 2.0), ("single", 0.7), ("double", 1.0), ("exchange", 1.5)])
def test_each_move_samples_its_distribution(move, exponent, backend):
    assert p_value(move, backend, exponent) > 1e-3  # 3.3 standard errors


@pytest.mark.parametrize("move", MOVES)
def test_that_test_catches_a_wrong_proposal_ratio(move):
    assert p_value(move, "numba", 1.0, without_ratio) < 1e-6


@pytest.mark.parametrize(
    "old, new, accepted",
    [
        (0.0, 5000.0, True), (5000.0, 0.0, False), (-5000.0, -5000.1, True), (-5000.0, -5001.0, False),
        (0.0, -math.inf, False), (-math.inf, -900.0, True), (-math.inf, -math.inf, True),
        (0.0, math.nan, False), (0.0, math.inf, False),
    ],
)  # fmt: skip
def test_huge_tiny_and_zero_amplitudes_are_decided_correctly(old, new, accepted):
    def amplitudes(log):
        return Amplitudes(torch.tensor([float(log != -math.inf)]), torch.tensor([log], dtype=torch.float64))

    assert accepts(amplitudes(old), amplitudes(new), torch.zeros(1), 2.0, torch.tensor([0.5]).log()).item() is accepted


def test_walkers_merge_into_distinct_samples_with_counts_and_weights(backend):
    problem = problem_of(chain(4), ansatz__backend=backend)
    state, space = random_state(problem), pyscf_space(problem.ansatz.shape.sector)
    walkers = space[[3, 9, 3, 3, 20, 9]]
    shard = merge_walkers(World(), problem.machine.kernels, walkers, state.amplitudes(walkers), 1.5)
    order = shard.counts.argsort(descending=True)
    assert shard.counts[order].tolist() == [3, 2, 1] and torch.equal(shard.configurations[order], space[[3, 9, 20]])
    weights = torch.tensor([3, 2, 1]) * (0.5 * state.amplitudes(space[[3, 9, 20]]).log).exp()
    np.testing.assert_allclose(shard.weights[order], weights / weights.sum())


def test_selection_from_the_whole_space_keeps_the_heavy_and_estimates_the_rest():
    problem = problem_of(chain(6, orbitals="canonical"))
    state, space = random_state(problem, 0.05), all_configurations(problem.ansatz.shape.sector, CPU)
    amplitudes, means = state.amplitudes(space), []
    levels = lambda configurations: unpack(configurations, 6)[:, 0, 3:].sum(dim=1).double()  # noqa: E731
    for seed in range(300):
        shard, chosen = select(World(), space, amplitudes, 60, 1.0, Stream(seed))
        assert 50 < len(chosen) <= 60 and (chosen == space[amplitudes.log.argmax()]).flatten(1).all(dim=1).any()
        means.append(float(shard.weights @ levels(chosen)))
    exact = float((2 * amplitudes.log).softmax(dim=0) @ levels(space))
    assert abs(np.mean(means) - exact) < 4 * np.std(means) / 300**0.5  # four standard errors
    assert torch.equal(pack(unpack(space, 6)), space)


def test_a_walkers_stream_is_uniform_and_its_own():
    numbers = Stream(1).child("a", 2).uniform(torch.arange(300), 300).numpy()
    assert kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    for left, right in ((numbers[1:], numbers[:-1]), (numbers[:, 1:], numbers[:, :-1])):
        assert abs(np.corrcoef(left.ravel(), right.ravel())[0, 1]) < 4 / 300  # four standard errors
    assert np.array_equal(Stream(1).child("a", 2).uniform(torch.tensor([17]), 300)[:, 0], numbers[:, 17])
    assert len(np.unique(numbers)) == numbers.size
