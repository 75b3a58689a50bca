"""Metropolis chains at fixed N and S_z that sample |Ψ|^α."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Wavefunction
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import pack
from sannbf_hpc.kernels.interface import Amplitudes, Excitations
from sannbf_hpc.streams import Stream

_MOVES_AT_ONCE = 32


@dataclass(frozen=True)
class Chains:
    """This rank's walkers, their numbers over all ranks, and their amplitudes in the current state."""

    numbers: Tensor
    configurations: Tensor
    amplitudes: Amplitudes

    @staticmethod
    def at(numbers: Tensor, configurations: Tensor, state: Wavefunction) -> "Chains":
        return Chains(numbers, configurations, state.amplitudes(configurations))


def accepts(old: Amplitudes, new: Amplitudes, log_ratio: Tensor, exponent: float, log_uniform: Tensor) -> Tensor:
    """Decided in logarithms. A walker on a zero takes any move, and none moves to a NaN or an infinity."""
    gain = (new.log - old.log).mul_(exponent).add_(log_ratio)
    return ((log_uniform < gain) | (old.sign == 0)) & (new.log < torch.inf)


@dataclass(frozen=True)
class Metropolis:
    """`shares` gives how often each of MOVES is proposed."""

    excitations: Excitations
    exponent: float
    shares: tuple[float, ...]

    def advance(self, chains: Chains, state: Wavefunction, moves: int, stream: Stream) -> tuple[Chains, Tensor]:
        """Returns the chains, and for each the number of moves that changed it."""
        configurations, amplitudes = chains.configurations, chains.amplitudes
        edges = amplitudes.log.new_tensor(self.shares).cumsum(dim=0)
        tally = torch.zeros_like(amplitudes.log)
        for first in range(0, moves, _MOVES_AT_ONCE):
            count = min(_MOVES_AT_ONCE, moves - first)
            uniform = stream.child(first).uniform(chains.numbers, 4 * count).view(4, count, len(chains.numbers))
            kinds = torch.bucketize(uniform[0] * edges[-1], edges[:-1], right=True)
            changed = []
            for kind, choice, log_uniform in zip(
                kinds, torch.stack([uniform[1], uniform[2]], dim=2), uniform[3].log(), strict=True
            ):
                proposed, log_ratio = self.excitations.propose(configurations, kind, choice)
                new = state.amplitudes(proposed)
                accepted = accepts(amplitudes, new, log_ratio, self.exponent, log_uniform)
                moved = torch.where(accepted[:, None, None], proposed, configurations)
                changed.append(moved != configurations)
                configurations = moved
                amplitudes = Amplitudes(
                    new.sign.where(accepted, amplitudes.sign), new.log.where(accepted, amplitudes.log)
                )
            tally += torch.stack(changed).flatten(2).any(dim=2).sum(dim=0)
        return replace(chains, configurations=configurations, amplitudes=amplitudes), tally


def random_configurations(sector: Sector, numbers: Tensor, stream: Stream, bias: Tensor | None = None) -> Tensor:
    """Uniform over the sector, or leaning to the orbitals with a high `bias` [2, K] (an occupation)."""
    scores = stream.uniform(numbers, 2 * sector.orbitals).T.reshape(len(numbers), 2, sector.orbitals)
    if bias is not None:
        scores = scores - bias
    places = scores.argsort(dim=2).argsort(dim=2)
    return pack(places < numbers.new_tensor([[sector.n_alpha], [sector.n_beta]]))
