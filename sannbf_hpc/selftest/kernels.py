"""Every job of a rank's kernels, on its device, against the plain torch ones on its CPU."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Chains, DeterminantSum, Draws, Guide, Kernels, Moves, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.selftest.systems import dense_hamiltonian, problem_on
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.parts import first_state
from sannbf_hpc.solver.problem import Machine, Problem
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector, projected

#: Orbitals, electrons, 2S and samples: a small space, one with two words to a string, and one with FeMoco's matrices.
_SMALL = (9, 8, 2, 64)
_WIDE = (66, 3, 1, 4)
_LARGE = (66, 39, 3, 8)
#: Warp compiles kernels for each size of matrix, in steps of 16. These have the rest of the sizes up to 80.
_LARGEST = {"H50": Sector(50, 25, 25), "H76": Sector(76, 38, 38), "28 particles": Sector(36, 14, 14)}
_SHORT_WORKSPACE = 2**22  # bytes, with which the work on the wide space goes in several batches
_DRAWS = 12
_BREADTH = 4.0
_REPEATS = 400
_STANDARD_ERRORS = 6.0
_Check = tuple[str, float, Callable[[], float]]


class _Side:
    """One back end's results for one state, on the CPU."""

    def __init__(self, problem: Problem, samples: int, projector: Projector | None) -> None:
        self._projector = projector
        self._problem = problem
        self._device = problem.machine.device
        self._numbers = torch.arange(samples, device=self._device)
        self._walkers = random_configurations(problem.hamiltonian.sector, self._numbers, Stream(0))

    @cached_property
    def _state(self) -> State:
        start = first_state(self._problem)
        noise = np.random.default_rng(0).normal(size=len(start.parameters)) / start.shape.sector.particles
        state = start.with_parameters(start.parameters + 0.3 * start.parameters.new_tensor(noise))
        return projected(state, self._projector)

    def amplitudes(self) -> Tensor:
        return torch.cat(self._state.amplitudes(self._walkers))

    def determinants(self) -> Tensor:
        orbitals, form, _ = self._state.frozen(self._walkers)
        return torch.cat(self._state.kernels.determinants(orbitals, self._numbers, form, self._walkers))

    def gradients(self) -> Tensor:
        orbitals, form, _ = self._state.frozen(self._walkers)
        return self._state.kernels.orbital_gradient(orbitals, form, self._walkers)

    def distinct(self) -> Tensor:
        """Of a short list and of a long one."""
        found = []
        for repeats in (1, 300):
            rows, inverse = self._state.kernels.distinct(self._walkers[self._numbers.repeat(repeats) % 5])
            found += [rows[inverse].flatten(), inverse.new_tensor([len(rows)])]
        return torch.cat(found)

    def irreps(self) -> Tensor:
        sector = self._state.shape.sector
        sector = replace(sector, labels=tuple(orbital % 4 for orbital in range(sector.orbitals)), irrep=1)
        kept = self._state.kernels.within_irrep(sector, self._walkers, self._state.amplitudes(self._walkers))
        return torch.cat([kept.sign, kept.log.nan_to_num(neginf=0.0)])

    def local_energies(self) -> Tensor:
        return self._terms(self._walkers, Draws(Selection(0.0), 1))[:2].sum(dim=0)

    def drawn_bias(self, repeats: int = _REPEATS, breadth: float = 1.0) -> float:
        """In standard errors: of the draws against the whole row, and of the control variate against zero."""
        size = self._problem.hamiltonian.sector.orbitals
        guide = Guide(np.linspace(-1, 1, size), np.eye(size) / 3, 0.5)
        draws = Draws(Selection(np.inf, guide), _DRAWS, True, breadth)
        drawn = self._terms(self._walkers[:1].repeat(repeats, 1, 1), draws)
        misses = torch.stack([drawn[:2].sum(dim=0) - self.local_energies()[0], drawn[2]])
        return float((misses.mean(dim=1).abs() / misses.std(dim=1)).max()) * repeats**0.5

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


def kernel_checks(machine: Machine) -> Iterator[_Check]:
    """Each has a name, a tolerance, and a function that gives its deviation. None holds a collective."""
    yield "float32 matrix products", 1e-5, partial(_matrix_product, machine.device)
    for precision, tolerance in (("float32", 2e-3), ("float64", 1e-8)):
        own, plain = _sides(machine, _SMALL, precision)
        for job in ("amplitudes", "determinants", "gradients", "distinct", "irreps", "local_energies"):
            yield f"{job.replace('_', ' ')}, {precision}", tolerance, partial(_compared, own, plain, job)
        yield f"draws and control variate, {precision}, in standard errors", _STANDARD_ERRORS, own.drawn_bias
        screened = partial(own.drawn_bias, breadth=_BREADTH)
        yield f"screened draws, {precision}, in standard errors", _STANDARD_ERRORS, screened
        yield f"Metropolis chains, {precision}", tolerance, partial(_chains, own, plain)
    yield from _variant_checks(machine)
    for precision, tolerance in (("float32", 2e-3), ("float64", 1e-6)):
        own, plain = _sides(machine, _LARGE, precision)
        for job in ("amplitudes", "gradients"):
            yield f"{job} of FeMoco's size, {precision}", tolerance, partial(_compared, own, plain, job)
        for name, sector in _LARGEST.items():
            deviation = partial(_large_determinants, machine.kernels, sector, getattr(torch, precision))
            yield f"determinants and gradients of {name}, {precision}", tolerance, deviation


def _variant_checks(machine: Machine) -> Iterator[_Check]:
    """A projected state with strings of two words, in batches, and states of many or of whole determinants."""
    size = _WIDE[0]
    mirror = Permutations(np.array([range(size), range(size)[::-1]]), np.array([[1] * size, [1, -1] * (size // 2)]))
    variants = {
        "projected, in 66 orbitals": _sides(
            machine, _WIDE, "float64", {"ansatz.sets": 3}, Projector(mirror, np.array([1.0, -1.0])), _SHORT_WORKSPACE
        ),
        "18 terms": _sides(machine, _SMALL, "float64", {"ansatz.sets": 9}),
        "NNBF": _sides(machine, _SMALL, "float64", {"ansatz.kind": "nnbf", "ansatz.pair_rows": False}),
    }
    for name, (own, plain) in variants.items():
        yield f"local energies, {name}", 1e-8, partial(_compared, own, plain, "local_energies")
        bias = partial(own.drawn_bias, _REPEATS // 4)
        yield f"draws and control variate, {name}, in standard errors", _STANDARD_ERRORS, bias
        yield f"Metropolis chains, {name}", 1e-8, partial(_chains, own, plain)


def _sides(
    machine: Machine,
    sizes: tuple[int, int, int, int],
    precision: str,
    more_keys: dict[str, Any] | None = None,
    projector: Projector | None = None,
    workspace: int | None = None,
) -> tuple[_Side, _Side]:
    keys = {"ansatz.precision": precision, "ansatz.hidden": 24, "ansatz.layers": 2, "ansatz.jastrow": True}
    keys |= {"ansatz.pair_rows": True, "ansatz.start": "random", "system.orbitals": "canonical"} | (more_keys or {})
    alone = World()
    alone.threads = machine.world.threads
    plain = problem_on(alone, Hardware("cpu", "torch"), dense_hamiltonian(*sizes[:3]), keys)
    kernels = make_kernels(machine.backend, machine.device, alone.threads, workspace or machine.kernels.workspace)
    own = replace(plain, machine=replace(machine, world=alone, kernels=kernels))
    return _Side(own, sizes[3], projector), _Side(plain, sizes[3], projector)


def _large_determinants(kernels: Kernels, sector: Sector, dtype: torch.dtype) -> float:
    form = DeterminantSum(sector, quadrature(sector.n_alpha, sector.n_beta), 1, True)
    orbitals = np.random.default_rng(0).normal(size=(3, *form.shape))

    def results(own: Kernels) -> tuple[Tensor, Tensor]:
        given, labels = torch.tensor(orbitals, dtype=dtype, device=own.device), torch.arange(3, device=own.device)
        walkers = random_configurations(sector, labels, Stream(0))
        sign, log = own.determinants(given, labels, form, walkers)
        return sign * log, own.orbital_gradient(given, form, walkers)

    pairs = zip(results(kernels), results(make_kernels("torch", torch.device("cpu"))), strict=True)
    return float(np.max([_deviation(*pair) for pair in pairs]))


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
