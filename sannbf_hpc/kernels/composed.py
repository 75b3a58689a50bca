"""The whole jobs of `Excitations`, composed from a back end's parts."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.interface import (
    Amplitudes,
    Chains,
    Connections,
    Draws,
    Freezable,
    FrozenOrbitals,
    FrozenRows,
    LocalTerms,
    Moves,
    Proposal,
    Selection,
    Wavefunction,
)
from sannbf_hpc.kernels.screening import Candidates, screened_sums

BYTES_PER_CONNECTION = 256
MOVES_AT_ONCE = 32


def sum_by(index: Tensor, values: Tensor, size: int) -> Tensor:
    """[size, ...]: the sum of the values at each index, in an order that repeats on a GPU too."""
    total = values.new_zeros(size, *values.shape[1:])
    if values.is_cuda:
        return total.index_put_((index,), values, accumulate=True)
    return total.index_add_(0, index, values)


def accepts(old: Amplitudes, new: Amplitudes, log_ratio: Tensor, exponent: float, log_uniform: Tensor) -> Tensor:
    """Decided in logarithms. A walker on a zero takes any move, and none moves to a NaN or an infinity."""
    gain = (new.log - old.log).mul_(exponent).add_(log_ratio)
    return ((log_uniform < gain) | (old.sign == 0)) & (new.log < torch.inf)


def _padded(row: Connections, frozen: FrozenRows) -> Candidates:
    lengths = row.source.bincount(minlength=len(row.diagonal))
    is_filled = torch.arange(int(lengths.max()), device=lengths.device) < lengths[:, None]
    columns = row.element, row.size, frozen.ratios * row.element, frozen.exponents
    tables = (row.element.new_zeros(is_filled.shape).masked_scatter_(is_filled, column) for column in columns)
    return Candidates(row.target, lengths.cumsum(dim=0) - lengths, *tables)


class ComposedExcitations(ABC):
    memory: Workspace

    @abstractmethod
    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        """In the order of their sources."""

    @abstractmethod
    def expected_connections(self, selection: Selection, draws: float) -> float: ...

    @abstractmethod
    def frozen_rows(self, frozen: FrozenOrbitals, configurations: Tensor, row: Connections) -> FrozenRows:
        """With each sample's orbitals frozen: the sum of its whole row, and the ratios at the targets of `row`."""

    @abstractmethod
    def frozen_bytes(self) -> int:
        """What `frozen_rows` holds in memory for one sample."""

    @abstractmethod
    def propose(self, configurations: Tensor, kinds: Tensor, uniform: Tensor) -> Proposal:
        """One move of MOVES[kinds[b]] for each configuration, chosen by uniform [B, 2].

        A single move takes a random particle to an empty orbital, and an exchange swaps a random lone
        α with a lone β; the second orbital is picked by `affinity`. A double move takes a random pair
        to a pair picked by |H|, and stays where it is if either place is taken.
        """

    def local_terms(
        self, state: Freezable, configurations: Tensor, amplitudes: Amplitudes, draws: Draws, uniform: Tensor
    ) -> LocalTerms:
        terms = LocalTerms(*uniform.new_zeros(3, len(uniform)))

        def work(part: slice) -> None:
            own = amplitudes.take(part)
            row = self.connect(configurations[part], draws.selection, draws.candidates, uniform[part])
            terms.diagonal[part] = row.diagonal
            if draws.is_controlled:
                frozen = self.frozen_rows(state.frozen(configurations[part]), configurations[part], row)
                terms.control[part] = frozen.sums - sum_by(row.source, frozen.ratios * row.element, len(own.sign))
            if draws.is_screened:
                terms.off_diagonal[part] = screened_sums(state, own, _padded(row, frozen), draws.count, uniform[part])
                return
            connected = state.amplitudes(row.target)
            products = (connected.log - own.log.index_select(0, row.source)).exp_()
            products.mul_(connected.sign).mul_(row.element)
            terms.off_diagonal[part] = sum_by(row.source, products, len(own.sign)) * own.sign

        each = BYTES_PER_CONNECTION * self.expected_connections(draws.selection, draws.candidates)
        self.memory.in_batches(len(uniform), each + draws.is_controlled * self.frozen_bytes(), work)
        terms.off_diagonal.masked_fill_(amplitudes.sign == 0, 0.0)
        terms.control.masked_fill_(amplitudes.sign == 0, 0.0)
        return terms

    def advance(self, state: Wavefunction, chains: Chains, moves: Moves) -> tuple[Chains, Tensor]:
        """Each move evaluates all chains' proposals."""
        numbers, configurations, amplitudes = chains
        edges = amplitudes.log.new_tensor(moves.shares).cumsum(dim=0)
        tally = torch.zeros_like(amplitudes.log)
        for first in range(0, moves.length, MOVES_AT_ONCE):
            count = min(MOVES_AT_ONCE, moves.length - first)
            uniform = moves.stream.child(first).uniform(numbers, 4 * count).view(4, count, len(numbers))
            kinds = torch.bucketize(uniform[0] * edges[-1], edges[:-1], right=True)
            choices = torch.stack([uniform[1], uniform[2]], dim=2)
            changed = []
            for kind, choice, log_uniform in zip(kinds, choices, uniform[3].log(), strict=True):
                proposed, log_ratio = self.propose(configurations, kind, choice)
                new = state.amplitudes(proposed)
                accepted = accepts(amplitudes, new, log_ratio, moves.exponent, log_uniform)
                moved = torch.where(accepted[:, None, None], proposed, configurations)
                changed.append(moved != configurations)
                configurations = moved
                sign = new.sign.where(accepted, amplitudes.sign)
                amplitudes = Amplitudes(sign, new.log.where(accepted, amplitudes.log))
            tally += torch.stack(changed).flatten(2).any(dim=2).sum(dim=0)
        return Chains(numbers, configurations, amplitudes), tally
