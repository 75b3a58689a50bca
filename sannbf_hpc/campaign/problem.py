"""The numerical objects that one set of resolved settings asks for. No file is touched here."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.module_backflow import ModuleBackflow
from sannbf_hpc.ansatz.modules import FlatModule, seeded
from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ansatz.start import module_parameters, output_scales, starting_parameters, widened
from sannbf_hpc.ansatz.state import State, determinant_form
from sannbf_hpc.ansatz.transformer import Transformer
from sannbf_hpc.campaign.defaults import range_of_draws, shape_of
from sannbf_hpc.campaign.lower import StoredState
from sannbf_hpc.campaign.memory import plan_memory
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.estimators.measurement import ChainMeasurement, Measurement
from sannbf_hpc.estimators.observables import Observables
from sannbf_hpc.estimators.overlap import Samples, independent_shards, squared_overlap
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField, in_representation
from sannbf_hpc.hamiltonian.sources import ActiveSpace
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Excitations, Kernels, Selection
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.objectives import Energy, Objective
from sannbf_hpc.optimize.penalty import LowerState, OverlapPenalty
from sannbf_hpc.optimize.rules import update_rule
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.metropolis import random_configurations
from sannbf_hpc.sampling.sampler import ChainSampler, Sampler, Walkers, WholeSpaceSampler
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.settings import Settings
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.store.checkpoints import walkers_from
from sannbf_hpc.streams import Stream

_GPU_WORKSPACE = 2**30
_ACCEPTED_BETWEEN_SAMPLES = 4.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`space` and `mean_field` are the electrons'."""

    world: World
    device: torch.device
    settings: Settings
    space: ActiveSpace
    mean_field: MeanField
    spin: SpinFunction | None
    mps: MatrixProductState | None = None
    module: torch.nn.Module | None = None
    below: tuple[StoredState, ...] = ()

    @cached_property
    def shape(self) -> Shape:
        return shape_of(self.settings, self.space.hamiltonian.sector)

    @property
    def backend(self) -> str:
        return self.settings.ansatz.backend or ("numba" if self.device.type == "cpu" else "torch")

    @property
    def rounding(self) -> float:
        """The least error that is ever reported."""
        return 1e-6 if self.settings.ansatz.precision == "float32" else 1e-11

    @cached_property
    def kernels(self) -> Kernels:
        memory = plan_memory(self.settings, self.space.hamiltonian.sector, self.world.size, self.world.local_size)
        workspace = memory.workspace if self.device.type == "cpu" else _GPU_WORKSPACE
        return make_kernels(self.backend, self.device, self.world.threads, workspace)

    @cached_property
    def _particles(self) -> tuple[Hamiltonian, MeanField]:
        return in_representation(self.settings.ansatz.representation, self.space.hamiltonian, self.mean_field)

    @property
    def _start(self) -> MeanField:
        """The determinant whose α and β orbitals are the two groups of the spin function."""
        own, spin = self._particles[1], self.spin
        is_flipped = spin is not None and spin.nodes is not None and spin.split < self.shape.sector.n_alpha
        return own.magnet if is_flipped and own.magnet else own

    @cached_property
    def excitations(self) -> Excitations:
        return self.kernels.excitations(self._particles[0])

    @property
    def _draws(self) -> tuple[int, int]:
        return range_of_draws(self.settings, self.shape.sector)

    @cached_property
    def energy(self) -> Energy:
        options = self.settings.local_energy
        selection = Selection(math.inf if options.threshold is None else options.threshold)
        core_energy, workspace = self._particles[0].core_energy, self.kernels.workspace
        return Energy(LocalEnergy(self.excitations, core_energy, selection, self._draws[1], workspace), options.guided)

    @cached_property
    def observables(self) -> Observables:
        of_holes = self.settings.ansatz.representation == "hole"
        return Observables(self.shape.sector, self.settings.estimate, of_holes, self.space.rotation)

    def working(self) -> AbstractContextManager[None]:
        """Wraps long work. The kernels are made first, so that their threads exist."""
        return self.world.threads_apart() if self.kernels.device.type == "cpu" else nullcontext()

    def spin_tolerance(self, loss: float) -> float:
        """How far ⟨S²⟩ may be off before it is a finding, given the spin function's loss."""
        return 100 * self.rounding + loss * self.shape.sector.particles**2 if self.shape.spin_adapted else 1e-2

    def fitted(self, walkers: Walkers) -> Walkers:
        """Walkers from other settings, in the number and with the exponent that these ask for."""
        options = self.settings.sampler
        return (walkers if options.method == "exact" else walkers.resized(options.walkers or 1)).under(options)

    def stream(self, *labels: str | int) -> Stream:
        return Stream(self.settings.seed).child(*labels)

    def state(self, parameters: np.ndarray) -> State:
        return self._state(self.settings, self.spin, parameters)

    def first_state(self) -> State:
        mean_field = self._start if self.settings.ansatz.start == "mean-field" else None
        random, scales = self.stream("parameters").generator(), output_scales(self.shape, self._particles[0])

        def parameters() -> np.ndarray:
            if self.shape.network == "perceptron":
                return starting_parameters(self.shape, mean_field, random, scales)
            return module_parameters(self.shape, self._module(self.shape, torch.float64), mean_field, random, scales)

        return self.state(self.world.on_root(parameters))

    def widened_state(self, parameters: np.ndarray, hidden: int) -> State:
        """From the parameters of a network with `hidden` units."""
        if self.shape.network != "perceptron":
            return self.state(parameters)
        random = self.stream("widening", self.shape.hidden).generator()
        return self.state(widened(replace(self.shape, hidden=hidden), parameters, self.shape, random))

    def _state(self, settings: Settings, spin: SpinFunction | None, parameters: np.ndarray) -> State:
        shape, precision = shape_of(settings, self.space.hamiltonian.sector), getattr(torch, settings.ansatz.precision)
        given = (
            shape,
            determinant_form(shape, spin),
            self.kernels,
            precision,
            torch.tensor(parameters, device=self.device),
        )
        if shape.network == "perceptron":
            return Backflow(*given)
        scales = torch.tensor(output_scales(shape, self._particles[0]), device=self.device)
        return ModuleBackflow(*given, self._module(shape, precision), scales)

    def _module(self, shape: Shape, precision: torch.dtype) -> FlatModule:
        is_ours = shape.network == "transformer"
        module = seeded(lambda: Transformer(shape), self.settings.seed) if is_ours else self.module
        assert module is not None
        return FlatModule(module, shape.sector.orbitals, precision, self.device)

    @cached_property
    def _lower_states(self) -> list[tuple[State, Walkers]]:
        return [
            (self._state(settings, spin, record.arrays["average"]), self.fitted(walkers_from(record, self.device)))
            for settings, spin, record in self.below
        ]

    def _penalty(self, sampler: Sampler) -> OverlapPenalty | None:
        below = []
        for number, ((state, walkers), stored) in enumerate(zip(self._lower_states, self.below, strict=True)):
            shards = list(independent_shards(sampler, state, walkers, self.stream("lower", number)))
            below.append(LowerState(state, stored.record.meta["energy"], Samples.pooled(shards)))
        return OverlapPenalty(self.world, tuple(below), self.settings.excited.penalty) if below else None

    def overlaps(self, state: State, walkers: Walkers) -> list[tuple[float, float]]:
        """The squared overlap with each state below, and its error, from fresh samples."""
        return [
            squared_overlap(self.world, self.sampler(), [(state, walkers), lower], self.stream("overlap", number))
            for number, lower in enumerate(self._lower_states)
        ]

    def sampler(self) -> Sampler:
        options, count = self.settings.sampler, self.settings.sampler.walkers or 1
        if options.method == "exact":
            return WholeSpaceSampler(self.world, all_configurations(self.shape.sector, self.device), options, count)
        return self._chains(count)

    def optimization(self, name: str, objective: Objective | None = None) -> Optimization:
        options = self.settings.optimizer
        scales = torch.tensor(output_scales(self.shape, self._particles[0]), device=self.device)
        sampler, least_effort = self.sampler(), self._draws[0] / self._draws[1]
        return Optimization(
            self.world, sampler, objective or self.energy, update_rule(options), options, self.stream(name), scales,
            least_effort, self._penalty(sampler),
        )  # fmt: skip

    def measurement(self, state: State, origin: float, walkers: Tensor | None = None, effort: float = 1) -> Measurement:
        """Local energies count from `origin`, and take twice the draws of a step, guided on these walkers."""
        guide = None if walkers is None else self.energy.guide(state, walkers, self.stream("estimate", "guide"))
        steered = self.energy.steered(guide, 2 * max(effort, min(1.0, 2 * self._draws[0] / self._draws[1])))
        local_energy = replace(steered, core_energy=steered.core_energy - origin)
        return Measurement(self.world, state, local_energy, self.observables)

    def chain_measurement(
        self, state: State, origin: float, stored: Walkers, effort: float = 1
    ) -> tuple[ChainMeasurement, Walkers]:
        """Ready to sample, and its walkers after a burn-in; the same for every piece of an estimate."""
        options = self.settings.sampler
        sampler = self._chains(max(16, min(max(options.walkers or 1, 256), self.settings.estimate.samples)))
        walkers = stored.resized(sampler.count).under(options)
        walkers, _, acceptance = sampler.advance(state, walkers, options.burn_in, self.stream("estimate", "burn-in"))
        if options.burn_in:
            walkers = replace(walkers, thinning=min(_ACCEPTED_BETWEEN_SAMPLES / max(acceptance, 1e-3), 60)).under(
                options
            )
        return ChainMeasurement(
            self.measurement(state, origin, walkers.configurations, effort), sampler, walkers
        ), walkers

    def _chains(self, count: int) -> ChainSampler:
        return ChainSampler(
            self.world, self.kernels, self.excitations, self.settings.sampler, count, self._first_configurations
        )

    def _first_configurations(self, numbers: Tensor, stream: Stream) -> Tensor:
        start = self.settings.sampler.start
        if self.mps is not None and start in (None, "mps"):
            return self.mps.sample(numbers, stream)
        if (start or self.settings.ansatz.start) == "random":
            return random_configurations(self.shape.sector, numbers, stream)
        bias = torch.tensor(self._start.occupations, device=self.device)
        return random_configurations(self.shape.sector, numbers, stream, bias)
