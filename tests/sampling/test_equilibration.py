import pytest
import torch

from sannbf_hpc.kernels.interface import Amplitudes
from sannbf_hpc.sampling.equilibration import measuring_walkers
from sannbf_hpc.sampling.sampler import Advanced, Walkers
from sannbf_hpc.streams import Stream
from tests.systems import chain, problem_of


class Islands:
    """A state and its sampler. Every tenth walker begins on an island, whose log|Ψ| is `depth` lower."""

    def __init__(self, depth):
        problem = problem_of(chain(4), sampler__method="metropolis")
        self.choices, self.kernels, self.depth = problem.choices.sampler, problem.machine.kernels, depth
        self.random = torch.Generator().manual_seed(0)

    def fresh(self, count, stream):
        return (torch.arange(count) % 10 == 0).long()

    def amplitudes(self, configurations):
        logs = torch.randn(len(configurations), generator=self.random).double() - self.depth * configurations
        return Amplitudes(torch.ones_like(logs), logs)

    def advance(self, state, walkers, moves, stream):
        return Advanced(walkers, self.amplitudes(walkers.configurations), 0.5)


@pytest.mark.parametrize("depth, left", [(3.0, 20), (20.0, 0)])
def test_only_chains_that_stay_where_the_state_vanishes_are_started_anew(depth, left):
    islands = Islands(depth)
    walkers = measuring_walkers(islands, islands, Walkers(islands.fresh(200, None)), 200, Stream(0))
    assert len(walkers.configurations) == 200 and walkers.configurations.sum() == left
