"""Slater–Condon elements and moves, from whole rows of the Hamiltonian at once."""

import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.bits import pack, unpack
from sannbf_hpc.kernels.composed import ComposedExcitations
from sannbf_hpc.kernels.hops import Hops, Pairing, after, pairings, single_hops
from sannbf_hpc.kernels.interface import (
    GUIDE_RANGE,
    MOVES,
    NEGLIGIBLE,
    Connections,
    FrozenOrbitals,
    FrozenRows,
    Guide,
    Proposal,
    Selection,
    affinity,
)
from sannbf_hpc.kernels.screening import chances_of
from sannbf_hpc.kernels.torch.frozen import frozen_rows


def _pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index of each row of [B, X] in proportion to its weight; any index where the row is zero."""
    running = weights.double().cumsum(dim=1)
    return (running <= uniform[:, None] * running[:, -1:]).sum(dim=1).clamp_max(weights.shape[1] - 1)


class TorchExcitations(ComposedExcitations):
    def __init__(self, hamiltonian: Hamiltonian, device: torch.device, memory: Workspace) -> None:
        self.memory = memory
        self._sector = hamiltonian.sector
        arrays = (hamiltonian.one_body, hamiltonian.two_body, hamiltonian.pairs, affinity(hamiltonian))
        self._one_body, self._two_body, self._pairs, self._affinity = (
            torch.as_tensor(array, device=device) for array in arrays
        )
        pairs = self._pairs
        self._direct = self._two_body[pairs.diagonal()[:, None, None], pairs].flatten(1)  # (kk|pq)
        self._crossed = self._two_body[pairs[:, :, None], pairs[:, None, :]].flatten(1)  # (kp|kq)
        self._pairings = list(pairings(self._sector, device))

    def expected_connections(self, selection: Selection, draws: float) -> float:
        """A whole row is held, but an element that is not kept takes little room."""
        return (1 if selection.threshold == 0 else 0.4) * self._sector.connections + self._sector.orbitals**2

    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        size, batch = self._sector.orbitals, len(configurations)
        occupations = unpack(configurations, size).double()
        fock = self._fock(occupations)
        diagonal = ((fock + self._one_body).diagonal(dim1=2, dim2=3) * occupations).sum(dim=(1, 2)) / 2

        singles = single_hops(self._sector, configurations)
        rows = [fock[:, hops.spin].flatten(1).gather(1, hops.origin * size + hops.destination) for hops in singles]
        pairs = [self._pairs[hops.origin, hops.destination] for hops in singles]
        rows += [self._doubles(pairs, pairing) for pairing in self._pairings]
        elements = torch.cat(rows, dim=1)
        sizes = elements.abs()
        if selection.threshold > 0 and elements.numel():
            large = sizes >= selection.threshold
            if selection.guide is not None:
                sizes *= _guessed_ratios(selection.guide, occupations.sum(dim=1), singles, self._pairings)
            chances = chances_of(sizes.masked_fill_(large, 0.0), draws)
            passed = chances.cumsum(dim=1).add_(uniform[:, None]).floor_()
            drawn = passed.diff(dim=1, prepend=passed.new_zeros(batch, 1)) > 0
            elements = torch.where(drawn, elements / chances, elements * large)
            sizes = torch.where(drawn, sizes / chances, sizes)

        parts = []
        widths = [row.shape[1] for row in rows]
        for number, (values, own_sizes) in enumerate(
            zip(elements.split(widths, 1), sizes.split(widths, 1), strict=True)
        ):
            source, column = (values.abs() > NEGLIGIBLE).nonzero(as_tuple=True)
            target, element = configurations[source], values[source, column]
            chosen = [(number, column)]
            if number > 1:
                spins, places, _ = self._pairings[number - 2]
                chosen = [(spin, place[column]) for spin, place in zip(spins, places, strict=True)]
            hops = [singles[spin].take(source * pairs[spin].shape[1] + place) for spin, place in chosen]
            for hop in (hops[0], *(after(hops[0], second) for second in hops[1:])):
                target, element = target ^ hop.flips(size), element * hop.sign
            parts.append((source, target, element, own_sizes[source, column]))
        columns = [torch.cat(column) for column in zip(*parts, strict=True)]
        order = columns[0].argsort(stable=True)
        return Connections(diagonal, *(column[order] for column in columns))

    def frozen_bytes(self) -> int:
        particles = self._sector.particles
        return 40 * (particles * (2 * self._sector.orbitals - particles)) ** 2

    def frozen_rows(self, frozen: FrozenOrbitals, configurations: Tensor, row: Connections) -> FrozenRows:
        fock = self._fock(unpack(configurations, self._sector.orbitals).double())
        return frozen_rows(frozen, configurations, row, fock, self._two_body, self._pairs)

    def _fock(self, occupations: Tensor) -> Tensor:
        """[B, 2, K, K]."""
        fock = (occupations.sum(dim=1) @ self._direct)[:, None] - occupations @ self._crossed
        return fock.view(len(occupations), 2, *self._one_body.shape) + self._one_body

    def propose(self, configurations: Tensor, kinds: Tensor, uniform: Tensor) -> Proposal:
        occupations = unpack(configurations, self._sector.orbitals)
        log_ratio = uniform.new_zeros(len(occupations))
        for name, move in (("single", self._single), ("double", self._double), ("exchange", self._exchange)):
            chosen = (kinds == MOVES.index(name)).nonzero()[:, 0]
            occupations[chosen], log_ratio[chosen] = move(occupations[chosen], uniform[chosen])
        return Proposal(pack(occupations), log_ratio)

    def _doubles(self, pairs: list[Tensor], pairing: Pairing) -> Tensor:
        """[B, Y]: the elements before their signs, from each spin's hops as indices of orbital pairs."""
        left, right = len(self._two_body) * pairs[pairing.spins[0]], pairs[pairing.spins[1]]
        if pairing.swapped is None:
            return self._two_body.take(left[:, :, None] + right[:, None]).flatten(1)
        direct, exchanged = (
            self._two_body.take(left[:, i] + right[:, j]) for i, j in (pairing.places, pairing.swapped)
        )
        return direct - exchanged

    def _marks(self, orbital: Tensor) -> Tensor:
        return orbital[:, None] == torch.arange(self._sector.orbitals, device=orbital.device)

    def _particle(self, occupations: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
        """The spin, as a mask [B, 2, 1], and the orbital of each configuration's rank-th particle."""
        size = self._sector.orbitals
        position = (occupations.flatten(1).cumsum(dim=1) <= rank[:, None]).sum(dim=1)
        is_beta = position >= size
        return torch.stack([~is_beta, is_beta], dim=1)[:, :, None], position % size

    def _hop(self, origin: Tensor, places: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """The two orbitals that change [B, K], and the log ratio; nothing where there is no place."""
        weights, possible = self._affinity[origin] * places, places.any(dim=1)
        destination = _pick(weights, uniform)
        changed = (self._marks(origin) ^ self._marks(destination)) & possible[:, None]
        backward = (self._affinity[destination] * (places ^ changed)).sum(dim=1)
        return changed, torch.where(possible, (weights.sum(dim=1) / backward).log(), 0.0)

    def _single(self, occupations: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        spin, origin = self._particle(occupations, (uniform[:, 0] * self._sector.particles).long())
        places = (spin & ~occupations).any(dim=1) & (self._sector.particles > 0)
        changed, log_ratio = self._hop(origin, places, uniform[:, 1])
        return occupations ^ (spin & changed[:, None]), log_ratio

    def _exchange(self, occupations: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        alpha, beta = occupations.unbind(1)
        changed, log_ratio = self._hop(_pick(alpha & ~beta, uniform[:, 0]), beta & ~alpha, uniform[:, 1])
        return occupations ^ changed[:, None], log_ratio

    def _pair_weights(self, i: Tensor, j: Tensor, equal: Tensor) -> Tensor:
        """[B, K, K]: |H| for i → a, j → b, whether or not a and b are free."""
        block = self._two_body[self._pairs[i][:, :, None], self._pairs[j][:, None, :]]
        block = (block - equal * block.mT).abs()
        at_i, at_j = self._marks(i), self._marks(j)
        stays = at_i[:, :, None] | at_j[:, None, :]
        return block * ~(stays | (equal & stays.mT) | (block <= NEGLIGIBLE))

    def _double(self, occupations: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        size, particles = self._sector.orbitals, self._sector.particles
        if particles < 2:
            return occupations, uniform.new_zeros(len(uniform))
        pair = (uniform[:, 0] * particles * (particles - 1)).long()
        first, second = pair // (particles - 1), pair % (particles - 1)
        (spin_i, i), (spin_j, j) = (self._particle(occupations, n) for n in (first, second + (second >= first)))
        equal = (spin_i == spin_j)[:, :1]
        weights = self._pair_weights(i, j, equal).flatten(1)
        picked, forward = _pick(weights, uniform[:, 1]), weights.sum(dim=1)
        a, b = picked // size, picked % size
        arrivals = (spin_i & self._marks(a)[:, None]) | (spin_j & self._marks(b)[:, None])
        departures = (spin_i & self._marks(i)[:, None]) | (spin_j & self._marks(j)[:, None])
        possible = (forward > 0) & ~(arrivals & occupations).flatten(1).any(dim=1)
        log_ratio = (forward / self._pair_weights(a, b, equal).sum(dim=(1, 2))).log()
        moved = occupations ^ ((arrivals | departures) & possible[:, None, None])
        return moved, torch.where(possible, log_ratio, 0.0)


def _guessed_ratios(guide: Guide, levels: Tensor, singles: tuple[Hops, Hops], doubles: list[Pairing]) -> Tensor:
    linear, quadratic, hop = (levels.new_tensor(array) for array in (guide.linear, guide.quadratic, guide.hop))
    field, units = linear + levels @ quadratic, torch.eye(len(linear), dtype=levels.dtype, device=levels.device)
    field = (field - field.mean(dim=1, keepdim=True)).clamp(-GUIDE_RANGE, GUIDE_RANGE)
    changes = [units[hops.destination] - units[hops.origin] for hops in singles]
    varying = [field.gather(1, hops.destination) - field.gather(1, hops.origin) for hops in singles]
    fixed = [hop[hops.origin, hops.destination] for hops in singles]
    logs = [own.clamp(-GUIDE_RANGE, GUIDE_RANGE) + rest for own, rest in zip(fixed, varying, strict=True)]
    for (one, two), places, swapped in doubles:
        both = torch.baddbmm(fixed[one][:, :, None] + fixed[two][:, None], changes[one] @ quadratic, changes[two].mT)
        if swapped is None:
            there = singles[one].origin * len(linear) + singles[one].destination
            back = singles[two].destination * len(linear) + singles[two].origin
            both.add_(there[:, :, None] == back[:, None], alpha=guide.exchange)
        both.clamp_(-GUIDE_RANGE, GUIDE_RANGE).add_(varying[one][:, :, None]).add_(varying[two][:, None])
        logs.append(both.flatten(1) if swapped is None else both[:, places[0], places[1]])
    return torch.cat(logs, dim=1).exp_()
