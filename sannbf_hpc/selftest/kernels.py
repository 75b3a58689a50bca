"""Every job of a rank's kernels, on its device, against the plain torch ones on its CPU."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Chains, Draws, Guide, Moves, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.selftest.systems import dense_hamiltonian, problem_on
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.parts import first_state
from sannbf_hpc.solver.problem import Machine, Problem
from sannbf_hpc.streams import Stream

#: Orbitals, electrons, 2S and samples: a small space, and one with two words to a string and FeMoco's determinants.
_SMALL = (9, 8, 2, 64)
_LARGE = (66, 39, 3, 8)
_DRAWS = 12
_REPEATS = 400
_STANDARD_ERRORS = 6.0


class _Side:
    """One back end's results for one state, on the CPU."""

    def __init__(self, problem: Problem, samples: int) -> None:
        self._problem = problem
        self._device = problem.machine.device
        self._numbers = torch.arange(samples, device=self._device)
        self._walkers = random_configurations(problem.hamiltonian.sector, self._numbers, Stream(0))

    @cached_property
    def _state(self) -> State:
        start = first_state(self._problem)
        noise = np.random.default_rng(0).normal(size=len(start.parameters)) / start.shape.sector.particles
        return start.with_parameters(start.parameters + 0.3 * start.parameters.new_tensor(noise))

    def amplitudes(self) -> Tensor:
        return torch.cat(self._state.amplitudes(self._walkers))

    def determinants(self) -> Tensor:
        orbitals, form = self._state.frozen(self._walkers)
        return torch.cat(self._state.kernels.determinants(orbitals, self._numbers, form, self._walkers))

    def gradients(self) -> Tensor:
        return self._state.kernels.orbital_gradient(*self._state.frozen(self._walkers), self._walkers)

    def distinct(self) -> Tensor:
        rows, inverse = self._state.kernels.distinct(self._walkers[self._numbers % 5])
        return torch.cat([rows[inverse].flatten(), inverse.new_tensor([len(rows)])])

    def local_energies(self) -> Tensor:
        return self._terms(self._walkers, Draws(Selection(0.0), 1))[:2].sum(dim=0)

    def drawn_bias(self) -> float:
        """In standard errors: of the draws against the whole row, and of the control variate against zero."""
        size = self._problem.hamiltonian.sector.orbitals
        guide = Guide(np.linspace(-1, 1, size), np.eye(size) / 3, 0.5)
        drawn = self._terms(self._walkers[:1].repeat(_REPEATS, 1, 1), Draws(Selection(np.inf, guide), _DRAWS, True))
        misses = torch.stack([drawn[:2].sum(dim=0) - self.local_energies()[0], drawn[2]])
        return float((misses.mean(dim=1).abs() / misses.std(dim=1)).max()) * _REPEATS**0.5

    def chains(self) -> Tensor:
        """Their amplitudes must be those of where they end."""
        chains = Chains(self._numbers, self._walkers, self._state.amplitudes(self._walkers))
        chains, made = self._problem.excitations.advance(
            self._state, chains, Moves(40, 1.5, (0.4, 0.3, 0.3), Stream(1))
        )
        if not made.sum() > len(made):
            raise ValueError("the chains do not move")
        self._walkers = chains.configurations
        return torch.cat(chains.amplitudes)

    def stand_where(self, other: "_Side") -> None:
        self._walkers = other._walkers.to(self._device)

    def _terms(self, walkers: Tensor, draws: Draws) -> Tensor:
        uniform = Stream(2).uniform(torch.arange(len(walkers), device=self._device), 1)[0]
        amplitudes = self._state.amplitudes(walkers)
        return torch.stack(self._problem.excitations.local_terms(self._state, walkers, amplitudes, draws, uniform))


def kernel_checks(machine: Machine) -> Iterator[tuple[str, float, Callable[[], float]]]:
    """Each has a name, a tolerance, and a function that gives its deviation. None holds a collective."""
    yield "float32 matrix products", 1e-5, partial(_matrix_product, machine.device)
    for precision, tolerance in (("float32", 2e-3), ("float64", 1e-8)):
        own, plain = _sides(machine, _SMALL, precision)
        for job in ("amplitudes", "determinants", "gradients", "distinct", "local_energies"):
            yield f"{job.replace('_', ' ')}, {precision}", tolerance, partial(_compared, own, plain, job)
        yield f"draws and control variate, {precision}, in standard errors", _STANDARD_ERRORS, own.drawn_bias
        yield f"Metropolis chains, {precision}", tolerance, partial(_chains, own, plain)
    own, plain = _sides(machine, _LARGE, "float64")
    for job in ("amplitudes", "gradients"):
        yield f"{job} of 39 particles in 66 orbitals", 1e-6, partial(_compared, own, plain, job)


def _sides(machine: Machine, sizes: tuple[int, int, int, int], precision: str) -> tuple[_Side, _Side]:
    keys = {"ansatz.precision": precision, "ansatz.hidden": 24, "ansatz.layers": 2, "ansatz.jastrow": True}
    keys |= {"ansatz.pair_rows": True, "ansatz.start": "random", "system.orbitals": "canonical"}
    alone = World()
    alone.threads = machine.world.threads
    plain = problem_on(alone, Hardware("cpu", "torch"), dense_hamiltonian(*sizes[:3]), keys)
    kernels = make_kernels(machine.backend, machine.device, alone.threads, machine.kernels.workspace)
    own = replace(plain, machine=replace(machine, world=alone, kernels=kernels))
    return _Side(own, sizes[3]), _Side(plain, sizes[3])


def _deviation(found: Tensor, expected: Tensor) -> float:
    """Next to the largest value."""
    return float((found.cpu() - expected).abs().max() / expected.abs().max())


def _compared(own: _Side, plain: _Side, job: str) -> float:
    return _deviation(getattr(own, job)(), getattr(plain, job)())


def _chains(own: _Side, plain: _Side) -> float:
    found = own.chains()
    plain.stand_where(own)
    return _deviation(found, plain.amplitudes())


def _matrix_product(device: torch.device) -> float:
    """TF32 would leave about 1e-3."""
    matrix = torch.tensor(np.random.default_rng(0).normal(size=(256, 256)), dtype=torch.float32, device=device)
    return _deviation(matrix @ matrix, matrix.double().cpu() @ matrix.double().cpu())
