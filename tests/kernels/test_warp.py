"""What only the Warp kernels have: lanes that share a block, draws and chains that repeat the twin's, and CUDA."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import warp as wp

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.interface import Chains, DeterminantSum, Draws, Guide, Moves, Selection
from sannbf_hpc.kernels.warp import (
    WarpKernels,
    determinants,
    draws,
    frozen,
    images,
    inverses,
    moves,
    network,
    rows,
    strings,
)
from sannbf_hpc.kernels.warp.matrices import width_for
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.parts import optimization_of
from sannbf_hpc.solver.problem import gpu_workspace
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.streams import Stream
from tests.kernels.cuda import compiled, instructions, multiply_adds, reflection, resource_usage, step_loops
from tests.systems import AWKWARD, CPU, chain, problem_of, random_hamiltonian, random_state


def twins(hamiltonian, **keys):
    """The plain problem and its state, and the same on the fused kernels."""
    keys = {"ansatz__layers": 2, "ansatz__jastrow": True, "ansatz__representation": "electron"} | keys
    keys.setdefault("ansatz__pair_rows", "ansatz__kind" not in keys and "ansatz__network" not in keys)
    plain = problem_of(hamiltonian, ansatz__backend="torch", **keys)
    fused = replace(plain, machine=replace(plain.machine, kernels=WarpKernels(CPU, 2**26)))
    return [(problem.excitations, random_state(problem)) for problem in (plain, fused)]


@pytest.mark.parametrize("threshold, breadth", [(0.0, 1), (0.3, 1), (np.inf, 1), (np.inf, 3)])
@pytest.mark.parametrize("sizes, sets", [*((sizes, 1) for sizes in AWKWARD), ((6, 3, 3), 9)], ids=str)
def test_the_same_elements_are_drawn_and_give_the_same_control_variate(sizes, sets, threshold, breadth):
    """Nine sets of two terms need a second bundle."""
    hamiltonian, random = random_hamiltonian(*sizes), np.random.default_rng(0)
    quadratic = random.normal(size=(sizes[0], sizes[0])) / 4
    guide = Guide(random.normal(size=sizes[0]), quadratic + quadratic.T, 0.4)
    asked = Draws(Selection(threshold, guide), 7, True, breadth)
    if threshold < np.inf and hamiltonian.sector.connections > 3000:
        asked = replace(asked, selection=replace(asked.selection, threshold=threshold + 1.0))
    walkers = random_configurations(hamiltonian.sector, torch.arange(3), Stream(0))
    uniform = Stream(1).uniform(torch.arange(3), 1)[0]
    plain, fused = (
        torch.stack(excitations.local_terms(state, walkers, state.amplitudes(walkers), asked, uniform))
        for excitations, state in twins(hamiltonian, ansatz__sets=sets)
    )
    in_float64 = 1 if breadth > 1 else 2  # the frozen state is in float32
    np.testing.assert_allclose(fused[:in_float64], plain[:in_float64], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(fused, plain, rtol=1e-3, atol=1e-4 * (1 + plain[1].abs().max()))


@pytest.mark.parametrize("keys", [{"ansatz__sets": 2}, {"ansatz__kind": "nnbf"}], ids=str)
@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
def test_whole_chains_take_the_path_of_the_plain_twin(sizes, keys):
    hamiltonian, numbers = random_hamiltonian(*sizes), torch.arange(4, 10)
    walkers, ends = random_configurations(hamiltonian.sector, numbers, Stream(0)), []
    for excitations, state in twins(hamiltonian, **keys):
        chains = Chains(numbers, walkers, state.amplitudes(walkers))
        ends.append(excitations.advance(state, chains, Moves(35, 1.3, (0.4, 0.3, 0.3), Stream(-3))))
    (plain, plain_made), (fused, made) = ends
    assert torch.equal(fused.configurations, plain.configurations) and torch.equal(made, plain_made)
    assert made.sum() > 0 or hamiltonian.sector.dimension == 1
    np.testing.assert_allclose(torch.stack(fused.amplitudes), torch.stack(plain.amplitudes), atol=1e-8)


def test_chains_stay_in_their_irrep():
    hamiltonian, numbers, ends = chain(6, irrep="B1u"), torch.arange(16), []
    for excitations, state in twins(hamiltonian):
        walkers = random_configurations(hamiltonian.sector, numbers, Stream(0))
        chains = Chains(numbers, walkers, state.amplitudes(walkers))
        ends.append(excitations.advance(state, chains, Moves(60, 1.0, (0.4, 0.3, 0.3), Stream(1)))[0])
    assert torch.equal(ends[0].configurations, ends[1].configurations) and ends[1].amplitudes.sign.all()


@pytest.mark.parametrize("sizes", [(16, 8, 8), (20, 16, 16), (20, 9, 8), (76, 21, 18), (70, 45, 40)], ids=str)
@pytest.mark.parametrize("is_reduced", [True, False])
def test_determinants_and_gradients_of_matrices_that_fill_their_width_or_just_pass_it(sizes, is_reduced):
    spin = quadrature(*sizes[1:], terms=3)
    form = DeterminantSum(Sector(*sizes), spin if is_reduced else replace(spin, nodes=None), 2, True)
    orbitals, labels = torch.tensor(np.random.default_rng(0).normal(size=(5, *form.shape))), torch.arange(5).flip(0)
    walkers = random_configurations(form.sector, labels, Stream(0))
    plain, fused = make_kernels("torch", CPU), WarpKernels(CPU, 2**26)
    found, expected = (torch.stack(own.determinants(orbitals, labels, form, walkers)) for own in (fused, plain))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    found, expected = (own.orbital_gradient(orbitals, form, walkers) for own in (fused, plain))
    np.testing.assert_allclose(found, expected, atol=1e-8 * expected.abs().max())


def as_on_tensor_cores(bias, left, right):
    """They ignore the last 13 bits of each factor, and cut the running sum off after each eight products."""
    left, right = (
        (part.contiguous().view(torch.int32) & -(2**13)).view(torch.float32).double() for part in (left, right)
    )
    total = left.new_zeros(len(left), right.shape[1])
    for ones, twos in zip(left.split(8, dim=1), right.split(8), strict=True):
        total = ((total + ones @ twos).view(torch.int64) & -(2**29)).view(torch.float64)
    return total.float() + bias


def test_tensor_cores_keep_the_energy_and_the_step_only_with_the_factors_in_two_parts(monkeypatch):
    def energies_and_step(precision, backend):
        keys = {"ansatz__precision": precision, "ansatz__backend": backend, "ansatz__hidden": 256}
        problem = problem_of(chain(6), sampler__method="exact", **keys)
        state, optimization = random_state(problem), optimization_of(problem, "test")
        space = all_configurations(state.shape.sector, CPU)
        amplitudes, zeros = state.amplitudes(space), torch.zeros(len(space), dtype=torch.float64)
        terms = problem.excitations.local_terms(state, space, amplitudes, Draws(Selection(0.0), 1), zeros)
        progress = finite_step(problem.world, optimization, optimization.begin(state))[0]
        return terms.off_diagonal * amplitudes.log.mul(2).softmax(dim=0), progress.parameters - state.parameters

    def errors(backend):
        pairs = zip(energies_and_step("float32", backend), exact, strict=True)
        return np.array([float((found - expected).norm() / expected.norm()) for found, expected in pairs])

    exact = energies_and_step("float64", "torch")
    monkeypatch.setattr(network, "on_tensor_cores", as_on_tensor_cores)
    plain, split = errors("torch"), errors("warp")
    in_parts = network.in_parts
    monkeypatch.setattr(network, "in_parts", lambda values, *rest: in_parts(values, *rest)[:, -values.shape[1] :])
    whole = errors("warp")
    assert (split < np.maximum(3 * plain, 1e-5)).all() and whole[0] > 30 * split[0]


def test_every_kernel_compiles_for_a100_and_h100(tmp_path):
    WarpKernels(CPU, 1)
    for module in (strings, moves, rows, draws, frozen, images, network, determinants, inverses):
        paths = wp.compile_aot_module(module, arch=[80, 90], module_dir=tmp_path, use_ptx=False)
        assert len(paths) == 2 and all(path.stat().st_size for path in paths)


@pytest.mark.parametrize("real, particles, n_beta", [(wp.float32, 39, 18), (wp.float64, 76, 38)], ids=["FeMoco", "H76"])
def test_large_matrices_stay_in_registers_and_elimination_is_mostly_arithmetic(real, particles, n_beta, tmp_path):
    WarpKernels(CPU, 1)
    eliminating = [
        determinants.orbitals_kernel(real, width_for(particles)),
        determinants.remainders_kernel(real, width_for(n_beta)),
    ]
    for kernel in (*eliminating, inverses.inverting_kernel(width_for(particles))):
        binary = compiled(kernel, tmp_path)
        assert [stack for _, _, stack in resource_usage(binary)] == [0]
        if kernel in eliminating:
            steps = [reflection(loop) for loop in step_loops(instructions(binary, kernel))]
            assert len(steps) >= n_beta / 4 and sum(map(len, steps)) <= 3 * sum(map(multiply_adds, steps))


def test_a_batch_that_runs_out_of_memory_is_halved_and_nothing_is_lost():
    done, workspace = [], Workspace(1000)

    def work(part):
        if part.stop - part.start > 13:
            raise torch.OutOfMemoryError
        done.extend(range(part.start, part.stop))

    workspace.in_batches(150, 10, work)
    assert done == list(range(150)) and workspace.size == 120
    with pytest.raises(torch.OutOfMemoryError):
        workspace.in_batches(5, 10, lambda part: work(slice(0, 99)))


@pytest.mark.parametrize("backend", ["torch", "warp"])
def test_local_energies_survive_a_card_that_is_too_small(backend, monkeypatch):
    problem = problem_of(chain(6), ansatz__backend=backend)
    state, walkers = random_state(problem), random_configurations(chain(6).sector, torch.arange(40), Stream(0))
    given = walkers, state.amplitudes(walkers), Draws(Selection(np.inf), 9, True), torch.full((40,), 0.3).double()
    expected, real = problem.excitations.local_terms(state, *given), type(state).amplitudes

    def cramped(self, configurations):
        if len(configurations) > 70:
            raise torch.OutOfMemoryError
        return real(self, configurations)

    monkeypatch.setattr(type(state), "amplitudes", cramped)
    np.testing.assert_allclose(torch.stack(problem.excitations.local_terms(state, *given)), torch.stack(expected))


def test_the_workspace_follows_the_cards_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)
    for free, ranks, expected in ((3, 2, 0.5), (17, 2, 4), (17, 4, 2), (80, 1, 8)):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free * 2**30, 0))
        assert gpu_workspace(None, ranks) == expected * 2**30
