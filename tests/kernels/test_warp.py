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
from sannbf_hpc.kernels.warp import WarpKernels, blocks, inverses, moves, rows, strings
from sannbf_hpc.kernels.warp.layout import block_memory, laid_out_form
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.problem import gpu_workspace
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.streams import Stream
from tests.kernels.cuda import resource_usage
from tests.systems import AWKWARD, CPU, chain, problem_of, random_hamiltonian, random_state


def twins(hamiltonian, lanes=1, **keys):
    """The plain problem and its state, and the same on the fused kernels."""
    keys = {"ansatz__layers": 2, "ansatz__jastrow": True, "ansatz__representation": "electron"} | keys
    keys.setdefault("ansatz__pair_rows", "ansatz__kind" not in keys and "ansatz__network" not in keys)
    plain = problem_of(hamiltonian, ansatz__backend="torch", **keys)
    fused = replace(plain, machine=replace(plain.machine, kernels=WarpKernels(CPU, 2**26, lanes)))
    return [(problem.excitations, random_state(problem)) for problem in (plain, fused)]


@pytest.mark.parametrize("threshold", [0.0, 0.3, np.inf])
@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
def test_the_same_elements_are_drawn_and_give_the_same_control_variate(sizes, threshold):
    hamiltonian, random = random_hamiltonian(*sizes), np.random.default_rng(0)
    quadratic = random.normal(size=(sizes[0], sizes[0])) / 4
    draws = Draws(Selection(threshold, Guide(random.normal(size=sizes[0]), quadratic + quadratic.T, 0.4)), 7, True)
    if threshold < np.inf and hamiltonian.sector.connections > 3000:
        draws = replace(draws, selection=replace(draws.selection, threshold=threshold + 1.0))
    walkers = random_configurations(hamiltonian.sector, torch.arange(3), Stream(0))
    uniform = Stream(1).uniform(torch.arange(3), 1)[0]
    plain, fused = (
        torch.stack(excitations.local_terms(state, walkers, state.amplitudes(walkers), draws, uniform))
        for excitations, state in twins(hamiltonian)
    )
    np.testing.assert_allclose(fused[:2], plain[:2], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(fused[2], plain[2], rtol=1e-3, atol=1e-4 * (1 + plain[1].abs().max()))  # float32


@pytest.mark.parametrize("lanes, keys", [(1, {}), (5, {"ansatz__sets": 2}), (5, {"ansatz__kind": "nnbf"})], ids=str)
@pytest.mark.parametrize("sizes", AWKWARD, ids=str)
def test_whole_chains_take_the_path_of_the_plain_twin(sizes, lanes, keys):
    hamiltonian, numbers = random_hamiltonian(*sizes), torch.arange(4, 10)
    walkers, ends = random_configurations(hamiltonian.sector, numbers, Stream(0)), []
    for excitations, state in twins(hamiltonian, lanes, **keys):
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


@pytest.mark.parametrize("sizes, is_shared", [((76, 21, 18), True), ((76, 21, 18), False), ((70, 45, 40), False)])
def test_determinants_of_femocos_size_and_beyond_shared_memory(sizes, is_shared):
    dtype = torch.float32 if is_shared else torch.float64
    form, labels = DeterminantSum(Sector(*sizes), quadrature(*sizes[1:]), 1, True), torch.arange(3)
    kernels = WarpKernels(CPU, 2**26, 5)
    assert (block_memory(laid_out_form(form, CPU), 256) * dtype.itemsize <= blocks.CAPACITIES[-1]) == is_shared
    orbitals = torch.tensor(np.random.default_rng(0).normal(size=(3, *form.shape)))
    walkers = random_configurations(form.sector, labels, Stream(0))
    expected = make_kernels("torch", CPU).determinants(orbitals, labels, form, walkers)
    found = kernels.determinants(orbitals.to(dtype), labels, form, walkers)
    np.testing.assert_allclose(torch.stack(found), torch.stack(expected), atol=1e-3 if is_shared else 1e-8)


def test_every_kernel_compiles_for_a100_and_h100_and_the_determinants_spill_no_register(tmp_path):
    """The sizes are arguments, so these are the kernels of every system; the capacity is that of FeMoco's size."""
    WarpKernels(CPU, 1)
    modules = [strings, moves, rows, inverses, *(own.module for own in blocks.block_kernels(wp.float32, 28 * 1024))]
    written = [wp.compile_aot_module(own, arch=[80, 90], module_dir=tmp_path, use_ptx=False) for own in modules]
    assert all(len(paths) == 2 and all(path.stat().st_size for path in paths) for paths in written)
    usage = [entry for paths in written[4:] for path in paths for entry in resource_usage(path)]
    assert len(usage) == 6 and all(stack == 0 for _, _, stack in usage), usage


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
