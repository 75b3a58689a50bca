"""Going on from the network of the geometry before, in a scan.

Each geometry first finds its lowest state by itself. The neighbour's network serves only if it is that same state,
since training would follow it through a crossing.
"""

from collections.abc import Callable
from dataclasses import replace

import torch

from sannbf_hpc.ansatz.start import reordered
from sannbf_hpc.estimators.overlap import squared_overlap
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.beginning import sampled_energy
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Neighbour
from sannbf_hpc.solver.warm_start import LATEST_IN_SCHEDULE
from sannbf_hpc.symmetry.permutations import are_symmetries
from sannbf_hpc.symmetry.projection import projected

_SAME_STATE = 0.75  # the least squared overlap. A start that is an even mixture of two states has 0.5 with each


def from_neighbour(
    problem: Problem, optimization: Optimization, own: Progress, neighbour: Neighbour, tell: Callable[[str], None]
) -> Progress | None:
    """Return the progress before a first step from the neighbour's network, if that is the `own` state and lower."""
    flips = problem.coupling.flips if problem.coupling else 0
    shape = problem.ansatz.shape
    if neighbour.flips != flips or neighbour.shape != shape or shape.network != "perceptron" or not shape.spin_adapted:
        return None
    last = neighbour.progress
    grown = problem.ansatz.shape_with(last.hidden, last.sets)
    parameters = torch.from_numpy(reordered(grown, last.average.numpy(), neighbour.sources, neighbour.signs))
    is_symmetric = last.projector and are_symmetries(problem.hamiltonian, last.projector.group).all()
    state = problem.ansatz.state(parameters, last.hidden, last.sets)
    carried = optimization.begin(projected(state, last.projector if is_symmetric else None))
    pair = [(each.state(problem.ansatz), each) for each in (own, carried)]
    (own_energy, _), (energy, _) = (sampled_energy(problem, optimization, *each) for each in pair)
    if not energy < own_energy:
        return None
    sampled = [(state, each.walkers) for state, each in pair]
    overlap, error = squared_overlap(problem.world, optimization.sampler, sampled, problem.stream("neighbour"))
    if not overlap - 2 * error > _SAME_STATE:
        return None
    tell("The network of the point before is the same state and lower, so the training goes on from it")
    return replace(carried, steps_before=min(last.steps_before + last.step, LATEST_IN_SCHEDULE))
