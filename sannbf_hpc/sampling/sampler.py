"""One step's samples, by either method."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import MOVES, Amplitudes, Chains, Excitations, Kernels, Moves, Wavefunction
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard, merge_walkers
from sannbf_hpc.sampling.starts import Start
from sannbf_hpc.sampling.whole_space import all_amplitudes, select
from sannbf_hpc.settings.choices import SamplerChoices
from sannbf_hpc.streams import Stream

#: MinSR all but fits its samples, which weighs each by 1 / |O|² and so slights small amplitudes. A flat
#: distribution makes up for that.
USUAL_EXPONENT = 1.2
HIGHEST_EXPONENT = 1.8  # at 2 the local energy has no fourth moment, and an error bar is itself noisy
DISTINCT_SHARE = 0.7  # of the walkers: with fewer on configurations of their own, they pile up


@dataclass(frozen=True)
class Walkers:
    """Every rank's walkers, and the exponent and the moves per step that adaptation has reached."""

    configurations: Tensor
    exponent: float = USUAL_EXPONENT
    thinning: float = 10.0

    def resized(self, count: int) -> "Walkers":
        """Keep the first chains, or start new ones from copies."""
        numbers = torch.arange(count, device=self.configurations.device)
        return replace(self, configurations=self.configurations[numbers % len(self.configurations)])

    def within(self, choices: SamplerChoices) -> "Walkers":
        exponent = choices.exponent.held(self.exponent)
        return replace(self, exponent=exponent, thinning=choices.thinning.held(self.thinning))

    def on(self, device: torch.device) -> "Walkers":
        return replace(self, configurations=self.configurations.to(device))


class Draw(NamedTuple):
    shard: Shard
    walkers: Walkers
    acceptance: float


class Advanced(NamedTuple):
    """All ranks' walkers after some moves, with their amplitudes."""

    walkers: Walkers
    amplitudes: Amplitudes
    acceptance: float


class Sampler(Protocol):
    choices: SamplerChoices

    def start(self, state: Wavefunction, stream: Stream) -> Walkers: ...

    def adopted(self, walkers: Walkers) -> Walkers:
        """Walkers of another stage or other settings, as these choices allow them."""

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw: ...


@dataclass
class ChainSampler:
    """Metropolis chains at fixed N and S_z that sample |Ψ|^α."""

    world: World
    kernels: Kernels
    excitations: Excitations
    choices: SamplerChoices
    first_configurations: Start

    def advance(self, state: Wavefunction, walkers: Walkers, moves: int, stream: Stream) -> Advanced:
        """Each rank moves its own share."""
        mine = self.world.share(len(walkers.configurations))
        numbers = torch.arange(mine.start, mine.stop, device=self.kernels.device)
        chains = Chains(numbers, walkers.configurations[mine], state.amplitudes(walkers.configurations[mine]))
        shares = self._shares(walkers.exponent)
        chains, accepted = self.excitations.advance(state, chains, Moves(moves, walkers.exponent, shares, stream))
        sign, log, accepted = self.world.concatenate(torch.stack([*chains.amplitudes, accepted], dim=1)).T
        walkers = replace(walkers, configurations=self.world.concatenate(chains.configurations))
        return Advanced(walkers, Amplitudes(sign, log), float(accepted.mean()) / max(moves, 1))

    def start(self, state: Wavefunction, stream: Stream) -> Walkers:
        walkers = Walkers(self.fresh(self.choices.walkers, stream)).within(self.choices)
        return self.advance(state, walkers, self.choices.burn_in, stream.child("burn-in")).walkers

    def adopted(self, walkers: Walkers) -> Walkers:
        count = max(len(walkers.configurations), self.choices.walkers)
        if not self.choices.is_planned:
            count = min(count, self.choices.most_walkers)
        return walkers.on(self.kernels.device).resized(count).within(self.choices)

    def fresh(self, count: int, stream: Stream) -> Tensor:
        numbers = torch.arange(count, device=self.kernels.device)[self.world.share(count)]
        return self.world.concatenate(self.first_configurations(numbers, stream.child("start")))

    def next_sample(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Advanced:
        if self.choices.restart:
            restarted = replace(walkers, configurations=self.fresh(len(walkers.configurations), stream))
            return self.advance(state, restarted, self.choices.burn_in, stream)
        return self.advance(state, walkers, round(walkers.thinning), stream)

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw:
        walkers, amplitudes, acceptance = self.next_sample(state, walkers, stream)
        shard = merge_walkers(self.world, self.kernels, walkers.configurations, amplitudes, walkers.exponent)
        return Draw(shard, walkers, acceptance)

    def _shares(self, exponent: float) -> tuple[float, ...]:
        """A peaked state, which has lowered the exponent, lives on double excitations."""
        peaked = min(max(8 * (USUAL_EXPONENT - exponent), 0.0), 1.0)
        shares = {"single": 0.55 - 0.3 * peaked, "double": 0.15 + 0.4 * peaked, "exchange": 0.3 - 0.1 * peaked}
        return tuple(shares[move] * (move in self.choices.moves) for move in MOVES)


@dataclass
class WholeSpaceSampler:
    """For a space small enough to sum exactly. Its walkers are just the configurations that were last selected."""

    world: World
    space: Tensor
    choices: SamplerChoices

    def start(self, state: Wavefunction, stream: Stream) -> Walkers:
        return self.draw(state, Walkers(self.space, exponent=1.0).within(self.choices), stream).walkers

    def adopted(self, walkers: Walkers) -> Walkers:
        return walkers.on(self.space.device).within(self.choices)

    def draw(self, state: Wavefunction, walkers: Walkers, stream: Stream) -> Draw:
        amplitudes = all_amplitudes(self.world, state, self.space)
        shard, chosen = select(self.world, self.space, amplitudes, self.choices.walkers, walkers.exponent, stream)
        return Draw(shard, replace(walkers, configurations=chosen), 1.0)
