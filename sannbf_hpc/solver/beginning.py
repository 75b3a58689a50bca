"""The state that the first training begins with: a sum of determinants, a fit to coupled cluster, or a determinant."""

from collections.abc import Callable
from dataclasses import replace

import torch
from threadpoolctl import threadpool_limits

from sannbf_hpc.ansatz.linear_backflow import LinearBackflow
from sannbf_hpc.ansatz.start import with_linear_backflow
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.pieces import UNLIMITED
from sannbf_hpc.solver.parts import first_state
from sannbf_hpc.solver.preparation import fit_to_coupled_cluster
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.symmetry.projection import projected

_STRENGTHS = (1.0, 0.5)
_DRAWS = 128
_CONTROL = 0.5  # frozen orbitals are a determinant's own, but make only part of a state with backflow


def first_progress(problem: Problem, optimization: Optimization, tell: Callable[[str], None]) -> Progress:
    """Coupled cluster may fail where correlation is strong, so its fit must lie lower than the determinant."""
    if (chosen := problem.chosen) is not None and chosen.sets is not None:
        state = problem.ansatz.from_sets(chosen.sets, problem.stream("parameters"))
        return optimization.begin(projected(state, chosen.projector))
    plain = first_state(problem)
    linear = fit_of(problem) if problem.choices.ansatz.is_start_correlated and not problem.below else None
    if linear is not None:
        for strength in _STRENGTHS:
            parameters = with_linear_backflow(plain.shape, plain.parameters.cpu().numpy(), linear, strength)
            state = problem.ansatz.state(torch.from_numpy(parameters))
            progress = optimization.begin(state, control=_CONTROL)
            if sum(sampled_energy(problem, optimization, state, progress)) < problem.start.energy:
                tell("Starting from a fit to coupled cluster")
                return progress
    return optimization.begin(plain)


def fit_of(problem: Problem) -> LinearBackflow | None:
    """Return the start's fit to coupled cluster. A plan of format 2 has no stage that stores it."""
    if problem.stored_fit is not None:
        return problem.stored_fit()
    with threadpool_limits(1):  # the same bits on any number of cores
        given = problem.prepared, problem.coupling, problem.choices.ansatz
        return problem.world.on_rank_zero(lambda: fit_to_coupled_cluster(*given, UNLIMITED))


def sampled_energy(
    problem: Problem, optimization: Optimization, state: State, progress: Progress
) -> tuple[float, float]:
    """Return the energy of one sample, and its error."""
    stream = problem.stream("first energy")
    objective = optimization.objective
    shard, walkers, _ = optimization.sampler.draw(state, progress.walkers, stream.child("sample"))
    guide = objective.guide(state, walkers.configurations, stream.child("guide"))
    plan = replace(progress.draws, count=problem.choices.local_energy.draws.held(_DRAWS), guide=guide)
    return shard.mean_and_error(objective(state, shard, plan, stream.child("draws")).local)
