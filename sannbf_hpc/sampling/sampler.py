"""One step's samples, by either method, and the adaptation of the chains to the state."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sannbf_hpc import settings
from sannbf_hpc.ansatz.state import Wavefunction
from sannbf_hpc.kernels.interface import MOVES, Amplitudes, Excitations, Kernels
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.metropolis import Chains, Metropolis
from sannbf_hpc.sampling.shard import Shard, merge_walkers
from sannbf_hpc.sampling.whole_space import all_amplitudes, select
from sannbf_hpc.streams import Stream

# MinSR all but fits its samples, which weighs each by 1 / |O|² and so slights small amplitudes. A flat
# distribution makes up for that.
HIGHEST_EXPONENT, LOWEST_EXPONENT = 1.2, 0.9
_ACCEPTED_PER_STEP = 2.5


@dataclass(frozen=True)
class Walkers:
    """Every rank's walkers, and the exponent and the moves per step that adaptation has reached."""

    configurations: Tensor
    exponent: float = HIGHEST_EXPONENT
    thinning: float = 10.0

    def resized(self, count: int) -> "Walkers":
        """Keep the first chains, or start new ones from copies."""
        numbers = torch.arange(count, device=self.configurations.device)
        return replace(self, configurations=self.configurations[numbers % len(self.configurations)])

    def under(self, options: settings.Sampler) -> "Walkers":
        """What the user has fixed takes the place of what was adapted."""
        return replace(self, exponent=options.exponent or self.exponent, thinning=options.thinning or self.thinning)


class Draw(NamedTuple):
    shard: Shard
    walkers: Walkers
    acceptance: float


class Start(Protocol):
    def __call__(self, numbers: Tensor, stream: Stream) -> Tensor:
        """A first configuration for each of these walkers."""


class Sampler(Protocol):
    def start(self, state: Wavefunction, stream: Stream) -> Walkers: ...

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw: ...


@dataclass(frozen=True)
class ChainSampler:
    world: World
    kernels: Kernels
    excitations: Excitations
    options: settings.Sampler
    count: int
    first_configurations: Start

    def advance(
        self, state: Wavefunction, walkers: Walkers, moves: int, stream: Stream
    ) -> tuple[Walkers, Amplitudes, float]:
        """Each rank moves its own share. Returns all walkers, their amplitudes, and the acceptance."""
        numbers = torch.arange(len(walkers.configurations), device=self.kernels.device)
        mine = self.world.share(len(numbers))
        chains = Chains.at(numbers[mine], walkers.configurations[mine], state)
        metropolis = Metropolis(self.excitations, walkers.exponent, self._shares(walkers.exponent))
        chains, accepted = metropolis.advance(chains, state, moves, stream)
        values = self.world.concatenate(torch.stack([*chains.amplitudes, accepted], dim=1))
        walkers = replace(walkers, configurations=self.world.concatenate(chains.configurations))
        return walkers, Amplitudes(values[:, 0], values[:, 1]), float(values[:, 2].mean()) / max(moves, 1)

    def start(self, state: Wavefunction, stream: Stream) -> Walkers:
        walkers = self.fresh(Walkers(torch.empty(0, device=self.kernels.device)).under(self.options), stream)
        return self.advance(state, walkers, self.options.burn_in, stream.child("burn-in"))[0]

    def fresh(self, walkers: Walkers, stream: Stream) -> Walkers:
        numbers = torch.arange(self.count, device=self.kernels.device)
        mine = self.first_configurations(numbers[self.world.share(self.count)], stream.child("start"))
        return replace(walkers, configurations=self.world.concatenate(mine))

    def next_sample(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> tuple[Walkers, Amplitudes, float]:
        if self.options.restart:
            return self.advance(state, self.fresh(walkers, stream), self.options.burn_in, stream)
        return self.advance(state, walkers, round(walkers.thinning), stream)

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw:
        walkers, amplitudes, acceptance = self.next_sample(state, walkers, stream)
        shard = merge_walkers(self.world, self.kernels, walkers.configurations, amplitudes, walkers.exponent)
        # Walkers that pile up on a few configurations teach little: flatten what they sample.
        exponent = walkers.exponent + 0.1 * (shard.total / self.count - 0.7)
        wanted = min(_ACCEPTED_PER_STEP / max(acceptance, 1e-3), 24.0)
        adapted = replace(
            walkers,
            exponent=min(max(exponent, LOWEST_EXPONENT), HIGHEST_EXPONENT),
            thinning=0.9 * walkers.thinning + 0.1 * wanted,
        )
        return Draw(shard, adapted.under(self.options), acceptance)

    def _shares(self, exponent: float) -> tuple[float, ...]:
        """A peaked state, which has lowered the exponent, lives on double excitations."""
        peaked = min(max(8 * (HIGHEST_EXPONENT - exponent), 0.0), 1.0)
        shares = {"single": 0.55 - 0.3 * peaked, "double": 0.15 + 0.4 * peaked, "exchange": 0.3 - 0.1 * peaked}
        return tuple(shares[move] * (move in self.options.moves) for move in MOVES)


@dataclass(frozen=True)
class WholeSpaceSampler:
    """Its walkers are just the configurations that were last selected."""

    world: World
    space: Tensor
    options: settings.Sampler
    count: int

    def start(self, state: Wavefunction, stream: Stream) -> Walkers:
        return self.draw(state, Walkers(self.space, exponent=1.0).under(self.options), stream).walkers

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw:
        amplitudes = all_amplitudes(self.world, state, self.space)
        shard, chosen = select(self.world, self.space, amplitudes, self.count, walkers.exponent, stream)
        return Draw(shard, replace(walkers, configurations=chosen), 1.0)
