"""Run under mpiexec by test_step.py: steps and estimates, whose results must not depend on the ranks."""

import sys
from dataclasses import replace

import numpy as np

from sannbf_hpc.control.projection import symmetry_search
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.parts import optimization_of
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.permutations import symmetries_of
from sannbf_hpc.symmetry.projection import Projector
from sannbf_hpc.symmetry.subgroups import TRIVIAL, Operators
from tests.estimators.test_observables import sampled_sums
from tests.systems import chain, hubbard_ring, problem_of, random_state, stepped

CASES = {
    "several_blocks": {"sampler__walkers": 450, "local_energy__samples": 20, "local_energy__control_variate": False},
    "empty_shard": {"sampler__walkers": 2},
    "empty_shard_torch": {"sampler__walkers": 2, "ansatz__backend": "torch", "optimizer__rule": "adamw"},
    "empty_shard_module": {"sampler__walkers": 2, "ansatz__network": "transformer"},
    "whitened": {"sampler__walkers": 50, "optimizer__whiten": True, "ansatz__layers": 2},
    "empty_shard_whitened": {"sampler__walkers": 2, "optimizer__whiten": True},
    "listed": {"sampler__method": "exact", "sampler__walkers": 100},
}

if __name__ == "__main__":
    world, results, hamiltonian = World.launched(), {}, chain(7)
    for name, keys in CASES.items():
        problem = problem_of(
            hamiltonian,
            world,
            sampler__burn_in=10,
            estimate__observables=["rdm1", "renyi2", "spin_correlation"],
            **keys,
        )
        optimization, state = optimization_of(problem, "test"), random_state(problem)
        progress = optimization.begin(state)
        for _ in range(2):
            progress, record = stepped(optimization, progress, world)
        assert name != "several_blocks" or record.distinct > 256
        results[name] = (progress.parameters - state.parameters).numpy()
        if name == "several_blocks":
            results |= {
                key: sums for key, sums in sampled_sums(problem, state, 2).items() if sums.size and key != "spin_w_s2"
            }
    for walkers in (2, 150):
        keys = {"sampler__walkers": walkers, "sampler__method": "metropolis", "optimizer__whiten": True}
        problem = problem_of(hubbard_ring(7, 6), world, sampler__burn_in=10, **keys)
        optimization, state = optimization_of(problem, "test"), random_state(problem)
        progress, operators = optimization.begin(state), Operators(symmetries_of(problem.hamiltonian), 6)
        numbers, characters = operators.split(max(operators.extensions(TRIVIAL), key=len))
        projected = replace(progress, projector=Projector(operators.permutations.take(numbers), characters))
        results[f"projected_{walkers}"] = (
            stepped(optimization, projected, world)[0].parameters - state.parameters
        ).numpy()
    results["gain"] = symmetry_search(optimization, operators, progress, 0.0, lambda: None).best(Stream(0))[1:]
    if world.is_rank_zero:
        np.savez(sys.argv[1], **results)
