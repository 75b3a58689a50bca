"""The numerical parts that a problem's choices ask for. Each gets its own slice of them."""

from functools import partial

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.control.rules import rules_of
from sannbf_hpc.estimators.configurations import candidates_among
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.estimators.observables import Observables
from sannbf_hpc.estimators.overlap import Samples, independent_shards
from sannbf_hpc.kernels.interface import affinity
from sannbf_hpc.optimize.direction import NaturalGradient
from sannbf_hpc.optimize.objectives import Energy, Objective
from sannbf_hpc.optimize.penalty import OverlapPenalty, SampledState
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.optimize.updates import update_rule
from sannbf_hpc.sampling.sampler import ChainSampler, Sampler, WholeSpaceSampler
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import LowerState
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.projection import projected


def first_state(problem: Problem) -> State:
    start = problem.start if problem.choices.ansatz.start == "mean-field" else None
    parameters = problem.world.on_rank_zero(
        lambda: problem.ansatz.first_parameters(start, problem.stream("parameters"))
    )
    return problem.ansatz.state(torch.from_numpy(parameters))


def lower_state(problem: Problem, lower: LowerState) -> State:
    return projected(problem.ansatz_of(lower.ansatz, lower.spin).state(lower.parameters), lower.projector)


def energy_objective(problem: Problem) -> Energy:
    choices = problem.choices.local_energy
    return Energy(LocalEnergy(problem.excitations, problem.hamiltonian.core_energy, choices.threshold), choices.guided)


def observables_of(problem: Problem, visited: Tensor | None = None) -> Observables:
    """The leading configurations are sought among the `visited` determinants, or in all of a summed space."""
    choices = problem.choices
    sector = problem.hamiltonian.sector
    candidates = None
    if "leading_configurations" in choices.estimate.observables:
        if choices.sampler.is_exact or visited is None:
            visited = all_configurations(sector, problem.machine.device)
        candidates = candidates_among(visited.to(problem.machine.device))
    rotation = problem.prepared.space.rotation
    return Observables(sector, choices.estimate, problem.of_holes, rotation, choices.orbitals.may_localize, candidates)


def sampler_of(problem: Problem) -> Sampler:
    if not problem.choices.sampler.is_exact:
        return chains_of(problem)
    space = all_configurations(problem.hamiltonian.sector, problem.machine.device)
    return WholeSpaceSampler(problem.world, space, problem.choices.sampler)


def chains_of(problem: Problem) -> ChainSampler:
    return ChainSampler(
        problem.world,
        problem.machine.kernels,
        problem.excitations,
        problem.choices.sampler,
        partial(_first_configurations, problem),
    )


def _first_configurations(problem: Problem, numbers: Tensor, stream: Stream) -> Tensor:
    start = problem.choices.sampler.start
    if start == "mps" and problem.mps is not None:
        return problem.mps.sample(numbers, stream)
    bias = None if start == "random" else torch.tensor(problem.start.occupations, device=numbers.device)
    return random_configurations(problem.hamiltonian.sector, numbers, stream, bias)


def optimization_of(
    problem: Problem, name: str, objective: Objective | None = None, steps_before: int = 0
) -> Optimization:
    """The step of the stage `name`, which lowers the energy unless it is given another `objective`."""
    choices = problem.choices
    sampler = sampler_of(problem)
    objective = objective or energy_objective(problem)
    rule = update_rule(choices.optimizer)
    stream = problem.stream(name)
    nearness = torch.tensor(affinity(problem.hamiltonian), device=problem.machine.device)
    return Optimization(
        ansatz=problem.ansatz,
        sampler=sampler,
        objective=objective,
        penalty=_penalty(problem, sampler),
        natural_gradient=NaturalGradient(problem.ansatz.output_scales, nearness, rule.preconditioned),
        update_rule=rule,
        adaptive_rules=rules_of(choices),
        choices=choices,
        stream=stream.child(steps_before) if steps_before else stream,
    )


def _penalty(problem: Problem, sampler: Sampler) -> OverlapPenalty:
    below = []
    for number, lower in enumerate(problem.below):
        state = lower_state(problem, lower)
        if isinstance(sampler, WholeSpaceSampler):
            samples = Samples.everywhere(problem.world, state, sampler.space)
        else:
            walkers = sampler.adopted(lower.walkers)
            samples = Samples.pooled(list(independent_shards(sampler, state, walkers, problem.stream("lower", number))))
        below.append(SampledState(state, lower.energy, samples))
    return OverlapPenalty(tuple(below), problem.choices.penalty)
