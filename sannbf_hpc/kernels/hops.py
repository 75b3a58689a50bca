"""Every single and double excitation of a batch, with its fermion sign."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import orbital_masks, split_orbitals, unpack


class Hops(NamedTuple):
    """a†_destination a_origin |n⟩ = sign |m⟩ for one spin. All are [B, X], or broadcast to a common shape."""

    spin: int
    origin: Tensor
    destination: Tensor
    sign: Tensor

    def select(self, index: Tensor) -> "Hops":
        return Hops(self.spin, self.origin[:, index], self.destination[:, index], self.sign[:, index])

    def flips(self, orbitals: int) -> Tensor:
        """[..., 2, W]: the bits that each hop changes."""
        masks = orbital_masks(orbitals, self.origin.device)
        changed = masks[self.origin] ^ masks[self.destination]
        flips = changed.new_zeros(*changed.shape[:-1], 2, changed.shape[-1])
        flips[..., self.spin, :] = changed
        return flips


def single_hops(sector: Sector, configurations: Tensor) -> tuple[Hops, Hops]:
    """For α and for β: each occupied orbital in turn to each empty one."""
    occupations = unpack(configurations, sector.orbitals)
    hops = []
    for spin, count in enumerate((sector.n_alpha, sector.n_beta)):
        occupied, empty = split_orbitals(occupations[:, spin], count)
        origin, destination = occupied.repeat_interleave(empty.shape[1], dim=1), empty.repeat(1, count)
        up_to = occupations[:, spin].cumsum(dim=1)
        between = up_to.gather(1, origin) - up_to.gather(1, destination) - (origin > destination).long()
        hops.append(Hops(spin, origin, destination, 1.0 - 2.0 * (between % 2).double()))
    return hops[0], hops[1]


def double_hops(sector: Sector, singles: tuple[Hops, Hops]) -> Iterator[tuple[Hops, Hops]]:
    """Each double excitation once, as two hops whose signs multiply: αα, ββ, then αβ."""
    device = singles[0].origin.device
    for hops, count in zip(singles, (sector.n_alpha, sector.n_beta), strict=True):
        empty = sector.orbitals - count
        particles = torch.tril_indices(count, count, -1, device=device)
        places = torch.tril_indices(empty, empty, -1, device=device)
        one, two = map(hops.select, (particles[:, :, None] * empty + places[:, None, :]).flatten(1))
        # The second hop sees the string that the first one left.
        crossed = (one.origin < two.origin) ^ (one.origin < two.destination)
        crossed ^= (one.destination < two.origin) ^ (one.destination < two.destination)
        yield one, two._replace(sign=torch.where(crossed, -two.sign, two.sign))
    alpha, beta = (torch.arange(hops.origin.shape[1], device=device) for hops in singles)
    yield singles[0].select(alpha.repeat_interleave(len(beta))), singles[1].select(beta.repeat(len(alpha)))
