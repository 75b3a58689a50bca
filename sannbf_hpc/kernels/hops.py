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

    def take(self, index: Tensor) -> "Hops":
        """By flat index."""
        return Hops(self.spin, self.origin.take(index), self.destination.take(index), self.sign.take(index))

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


class Pairing(NamedTuple):
    """Double excitations as places [Y] in the single hops of two spins.

    For equal spins, `swapped` has the places of the two hops with their destinations exchanged.
    """

    spins: tuple[int, int]
    places: tuple[Tensor, Tensor]
    swapped: tuple[Tensor, Tensor] | None


def pairings(sector: Sector, device: torch.device) -> Iterator[Pairing]:
    """Each double excitation once: αα, ββ, then αβ."""
    counts = (sector.n_alpha, sector.n_beta)
    for spin, count in enumerate(counts):
        empty = sector.orbitals - count
        particles = torch.tril_indices(count, count, -1, device=device)[:, :, None] * empty
        places = torch.tril_indices(empty, empty, -1, device=device)[:, None, :]
        straight, swapped = (particles + places).flatten(1), (particles + places.flip(0)).flatten(1)
        yield Pairing((spin, spin), (straight[0], straight[1]), (swapped[0], swapped[1]))
    alpha, beta = (torch.arange(count * (sector.orbitals - count), device=device) for count in counts)
    yield Pairing((0, 1), (alpha.repeat_interleave(len(beta)), beta.repeat(len(alpha))), None)


def after(one: Hops, two: Hops) -> Hops:
    """The second hop, with its sign in the string that the first one left."""
    if one.spin != two.spin:
        return two
    crossed = (one.origin < two.origin) ^ (one.origin < two.destination)
    crossed ^= (one.destination < two.origin) ^ (one.destination < two.destination)
    return two._replace(sign=torch.where(crossed, -two.sign, two.sign))


def double_hops(sector: Sector, singles: tuple[Hops, Hops]) -> Iterator[tuple[Hops, Hops]]:
    """Each double excitation once, as two hops whose signs multiply."""
    for spins, places, _ in pairings(sector, singles[0].origin.device):
        one, two = (singles[spin].select(index) for spin, index in zip(spins, places, strict=True))
        yield one, after(one, two)
