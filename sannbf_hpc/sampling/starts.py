"""Where chains begin."""

from typing import Protocol

from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import pack
from sannbf_hpc.streams import Stream


class Start(Protocol):
    def __call__(self, numbers: Tensor, stream: Stream) -> Tensor:
        """A first configuration for each of these walkers."""


def random_configurations(sector: Sector, numbers: Tensor, stream: Stream, bias: Tensor | None = None) -> Tensor:
    """Uniform over the sector, or leaning to the orbitals with a high `bias` [2, K] (an occupation)."""
    scores = stream.uniform(numbers, 2 * sector.orbitals).T.reshape(len(numbers), 2, sector.orbitals)
    if bias is not None:
        scores = scores - bias
    places = scores.argsort(dim=2).argsort(dim=2)
    return pack(places < numbers.new_tensor([[sector.n_alpha], [sector.n_beta]]))
