"""A whole campaign with no folder, for a caller that changes the Hamiltonian again and again."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.campaign.defaults import coupling_path_of, resolved_stages
from sannbf_hpc.campaign.prepare import flips_for, spin_function
from sannbf_hpc.campaign.problem import Problem
from sannbf_hpc.campaign.run import check_memory
from sannbf_hpc.estimators.error_bars import Measured, recent_energy
from sannbf_hpc.estimators.summary import Summary, summarize
from sannbf_hpc.estimators.verdict import Evidence, findings
from sannbf_hpc.hamiltonian.mean_field import lowest_mean_field
from sannbf_hpc.hamiltonian.sources import Source
from sannbf_hpc.optimize.step import StepRecord
from sannbf_hpc.optimize.stopping import stop_reason
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.settings import Settings


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimized state with its estimate. `steps` counts those of the states that it started from too."""

    settings: Settings
    flips: int
    parameters: np.ndarray
    walkers: Walkers
    steps: int
    summary: Summary
    observables: dict[str, Measured]
    warnings: list[str]


def solve(settings: Settings, source: Source, warm: Solution | None = None) -> Solution:
    """One optimization stage and its estimate. A `warm` start keeps its network, its walkers and its schedule."""
    world, space = World(), source.build()
    if warm is not None:
        settings = replace(settings, ansatz=warm.settings.ansatz)
    settings = resolved_stages(settings, source.sector, source.delocalized)[0]
    check_memory([settings], source.sector, 1, 1)
    mean_field = lowest_mean_field(space.hamiltonian)
    flips = warm.flips if warm else flips_for(settings, source.sector, mean_field)
    spin, loss = spin_function(settings, coupling_path_of(settings, source.sector), flips)
    problem = Problem(world, world.claim_device(settings.device_wanted), settings, space, mean_field, spin)

    optimization, history = problem.optimization("optimize1"), list[StepRecord]()
    if warm is None:
        progress = optimization.begin(problem.first_state(), None)
    else:
        optimization = replace(
            optimization, stream=optimization.stream.child(warm.steps), steps_before=min(warm.steps, 600)
        )
        progress = optimization.begin(problem.state(warm.parameters), problem.fitted(warm.walkers))
    while (reason := stop_reason(settings.optimizer, history)) is None:
        progress, row = optimization.step(progress)
        history.append(row)

    state, energies = progress.state.with_parameters(progress.average), np.array([row.energy for row in history])
    origin = recent_energy(energies, mean_field.energy)
    if settings.sampler.method == "exact":
        space_listed = all_configurations(problem.shape.sector, problem.device)
        sums = problem.measurement(state, origin).sum_whole(space_listed)
        if warm is not None:
            # A state that only jitters would keep the caller's own iteration from ever converging.
            earlier = problem.state(warm.parameters)
            earlier_sums = problem.measurement(earlier, origin).sum_whole(space_listed)
            if earlier_sums["w_e"].sum() < sums["w_e"].sum() + settings.optimizer.tolerance / 40:
                state, sums = earlier, earlier_sums
    else:
        measurement, walkers = problem.chain_measurement(state, origin, progress.walkers, progress.effort)
        for number in range(math.ceil(settings.estimate.samples / len(walkers.configurations))):
            walkers = measurement.round(walkers, number, problem.stream("estimate1", number))
        sums = measurement.sums()
    summary = summarize(sums, origin, problem.rounding, problem.shape.sector.particles)
    evidence = Evidence(
        summary, energies, reason, settings.optimizer.tolerance, mean_field.energy, problem.spin_tolerance(loss)
    )
    observables = problem.observables.results(sums, problem.rounding)
    steps = progress.step + (warm.steps if warm else 0)
    parameters = state.parameters.cpu().numpy()
    return Solution(settings, flips, parameters, progress.walkers, steps, summary, observables, findings(evidence))
