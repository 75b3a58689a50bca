"""A space small enough to list: no chains, so nothing can fail to mix."""

import itertools

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import irreps_of, orbital_masks
from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard, deal
from sannbf_hpc.streams import Stream


def all_configurations(sector: Sector, device: torch.device) -> Tensor:
    masks, strings = orbital_masks(sector.orbitals, device), []
    for count in (sector.n_alpha, sector.n_beta):
        chosen = list(itertools.combinations(range(sector.orbitals), count))
        strings.append(masks[torch.tensor(chosen, dtype=torch.int64, device=device)].sum(dim=1))
    space = torch.stack(torch.broadcast_tensors(strings[0][:, None], strings[1][None]), dim=2).flatten(0, 1)
    return space[irreps_of(space, sector.labels) == sector.irrep] if sector.labels else space


def all_amplitudes(world: World, state: Wavefunction, space: Tensor) -> Amplitudes:
    mine = state.amplitudes(space[world.share(len(space))])
    return Amplitudes(*world.concatenate(torch.stack(mine, dim=1)).T)


def log_norm_of(world: World, state: Wavefunction, space: Tensor) -> float:
    return float((2 * all_amplitudes(world, state, space).log).logsumexp(dim=0)) / 2


def _running_sum(values: Tensor) -> Tensor:
    """On the host: a GPU adds in no fixed order, and every rank must choose the same configurations."""
    return values.cpu().cumsum(dim=0).to(values.device)


def select(
    world: World, space: Tensor, amplitudes: Amplitudes, count: int, exponent: float, stream: Stream
) -> tuple[Shard, Tensor]:
    """At most `count` configurations: the heavy ones for certain, and the rest in proportion to |Ψ|^exponent.

    Returns this rank's shard, and all that were chosen.
    """
    log = amplitudes.log - amplitudes.log.max()
    order = amplitudes.largest_first()
    sizes = (exponent * log[order]).exp()
    ranks = torch.arange(min(count, len(sizes)), device=log.device)
    # Were the first k taken for certain, the scale of the others would be (count − k) / their sum.
    scales = (count - ranks) / _running_sum(sizes.flip(0)).flip(0)[: len(ranks)].clamp_min(1e-300)
    chances = (sizes * scales.max()).clamp_max(1.0)
    offset = stream.uniform(ranks[:1], 1)[0]
    taken = (_running_sum(chances) + offset).floor().diff(prepend=offset.floor()) > 0
    chosen = order[taken]
    weights = (2 * log[chosen]).exp() / chances[taken]
    return deal(world, space[chosen], amplitudes.take(chosen), torch.ones_like(chosen), weights), space[chosen]
