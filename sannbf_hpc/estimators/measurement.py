"""The final estimate: sums over fresh samples, in bounded memory, that can be stopped, stored and added."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.estimators.entropy import exact_purities, swap_ratios
from sannbf_hpc.estimators.heavy import heavy_set
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.estimators.observables import Observables
from sannbf_hpc.estimators.spin import flips_chunk, local_spin_squared
from sannbf_hpc.estimators.summary import CHAIN_SUMS, MOMENTS, Sums
from sannbf_hpc.kernels.interface import Amplitudes
from sannbf_hpc.parallel import World, even_share
from sannbf_hpc.sampling.sampler import ChainSampler, Walkers
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_amplitudes
from sannbf_hpc.streams import Stream

GROUPS = 32
# ⟨S²⟩ of a spin-pure state and the noise of the draws need only every so many rounds.
_SELDOM = 8


def _tensors(chains: int, heavy: int, observables: Observables, groups: int, device: torch.device) -> dict[str, Tensor]:
    sums = {name: torch.zeros(chains, dtype=torch.float64, device=device) for name in CHAIN_SUMS}
    visits = torch.zeros(heavy, dtype=torch.float64, device=device)
    return sums | {"heavy_visits": visits, "heavy_expected": visits.clone()} | observables.empty_sums(groups)


def _over_ranks(world: World, sums: dict[str, Tensor]) -> Sums:
    return {name: world.sum(tensor).cpu().numpy().copy() for name, tensor in sums.items()}


@dataclass(frozen=True)
class Measurement:
    """What is measured. `local_energy` should count from near the energy, so that squares keep their digits."""

    world: World
    state: Measurable
    local_energy: LocalEnergy
    observables: Observables

    def spin_squared(self, configurations: Tensor, amplitudes: Amplitudes) -> Tensor:
        sector = self.state.shape.sector
        values = local_spin_squared(self.state, sector, configurations, amplitudes, self.state.kernels.workspace)
        return values - sector.spin_squared

    def sum_whole(self, space: Tensor) -> Sums:
        """Exact sums, as one chain."""
        amplitudes, mine = all_amplitudes(self.world, self.state, space), self.world.share(len(space))
        probabilities = (2 * amplitudes.log).softmax(dim=0)
        batch, weights = (space[mine], amplitudes.take(mine)), probabilities[mine]
        energies = self.local_energy.exact(self.state, *batch, torch.zeros_like(weights))
        sums = _tensors(1, 0, self.observables, 1, space.device)
        terms = dict(zip(MOMENTS, energies.moments(weights), strict=True))
        for name, values in (terms | {"spin_w": weights, "spin_w_s2": weights * self.spin_squared(*batch)}).items():
            sums[name] += values.sum()
        with self.observables.lent(sums, 0, space.device) as observed:
            self.observables.add(observed, self.state, *batch, weights, Stream(0))
        totals = _over_ranks(self.world, sums)
        if "purity" in totals:
            values = amplitudes.sign * probabilities.sqrt()
            totals["purity"][0] = exact_purities(self.state.kernels, self.state.shape.sector.orbitals, space, values)
            totals["pair_weight"][0] = 1
        return totals


class ChainMeasurement:
    """Each round moves every walker and takes one sample from it. Chain i keeps row i of the sums."""

    def __init__(self, measurement: Measurement, sampler: ChainSampler, stored: Walkers) -> None:
        self._measurement, self._sampler = measurement, sampler
        self._world, self._state = world, state = measurement.world, measurement.state
        logs = state.amplitudes(stored.configurations).log
        self._reference = float(logs.max())
        self._heavy = heavy_set(world, state, measurement.local_energy, stored, self._reference)
        groups = min(GROUPS, len(logs) // 2)
        self._groups = [even_share(len(logs), group, groups) for group in range(groups)]
        self._sums = _tensors(len(logs), len(self._heavy.shares), measurement.observables, groups, logs.device)

    def sums(self) -> Sums:
        return _over_ranks(self._world, self._sums)

    def energy_sums(self) -> Sums:
        return _over_ranks(self._world, {name: self._sums[name] for name in ("w", "w_e")})

    def restore(self, sums: Sums) -> None:
        """A row goes to the rank that adds to it, so that a resumed sum is rounded as an unbroken one."""
        for name in self._sums.keys() & sums.keys():
            tensor = self._sums[name]
            if name in CHAIN_SUMS:
                mine = self._world.share(len(tensor))
            elif name.startswith("heavy"):
                if len(sums[name]) != len(tensor):  # an earlier release chose another set; these only count its visits
                    continue
                mine = slice(0, len(tensor) * self._world.is_rank_zero)
            else:
                mine = slice(self._world.rank, None, self._world.size)
            tensor[mine] = tensor.new_tensor(np.array(sums[name][mine]))

    def round(self, walkers: Walkers, number: int, stream: Stream) -> Walkers:
        walkers, amplitudes, acceptance = self._sampler.next_sample(self._state, walkers, stream)
        weights = reweighting(amplitudes, walkers.exponent, self._reference)
        positions = self._heavy.positions(self._state, walkers.configurations)
        if self._world.is_rank_zero and len(self._heavy.shares):
            self._sums["heavy_visits"] += positions[positions >= 0].bincount(minlength=len(self._heavy.shares))
            self._sums["heavy_expected"] += (positions >= 0).sum() * self._heavy.shares

        mine = self._world.share(len(weights))
        batch = walkers.configurations[mine], amplitudes.take(mine)
        uniform = stream.child("draws").uniform(torch.arange(len(weights), device=weights.device)[mine], 2)
        terms = self._energy_terms(*batch, weights[mine], positions[mine] >= 0, uniform, number % _SELDOM == 0)
        if number % _SELDOM == 0 or not self._state.shape.spin_adapted:
            terms |= {"spin_w": weights[mine], "spin_w_s2": weights[mine] * self._measurement.spin_squared(*batch)}
        logs = (batch[1].log - self._reference).clamp_min(-700)
        terms |= {"w2": weights[mine] ** 2, "log": logs, "log2": logs**2}
        terms |= {"samples": torch.ones_like(logs), "acceptance": torch.full_like(logs, acceptance)}
        for name, values in terms.items():
            self._sums[name][mine] += values
        if self._measurement.observables.names:
            self._add_observables(walkers.configurations, amplitudes, weights, stream)
        return walkers

    def _energy_terms(
        self,
        configurations: Tensor,
        amplitudes: Amplitudes,
        weights: Tensor,
        heavy: Tensor,
        uniform: Tensor,
        twice: bool,
    ) -> dict[str, Tensor]:
        """Walkers on one configuration get draws of their own, or their chains would not be independent."""
        local_energy, light = self._measurement.local_energy, (~heavy).nonzero()[:, 0]
        batch, weights = (self._state, configurations[light], amplitudes.take(light)), weights[light]
        energies = local_energy(*batch, uniform[0, light])
        moments = self._heavy.moments[:, None].repeat(1, len(heavy))
        moments[:, light] = energies.moments(weights)
        terms = dict(zip(MOMENTS, moments, strict=True))
        if twice and local_energy.threshold > 0:
            noise = weights * (local_energy(*batch, uniform[1, light]).local - energies.local) ** 2 / 2
            terms |= {"noise_w": moments[0], "noise_w_e2": torch.zeros_like(moments[0]).index_copy_(0, light, noise)}
        return terms

    def _add_observables(self, configurations: Tensor, amplitudes: Amplitudes, weights: Tensor, stream: Stream) -> None:
        observables = self._measurement.observables
        for group, members in itertools.islice(enumerate(self._groups), self._world.rank, None, self._world.size):
            batch = configurations[members], amplitudes.take(members), weights[members]
            with observables.lent(self._sums, group, weights.device) as sums:
                observables.add(sums, self._state, *batch, stream.child("observables", group))
                if "purity" in sums:
                    self._add_purity(sums, *batch)

    def _add_purity(
        self, sums: dict[str, Tensor], configurations: Tensor, amplitudes: Amplitudes, weights: Tensor
    ) -> None:
        """Each sample of a group is paired with the one before it."""
        sector = self._state.shape.sector
        numbers = torch.arange(len(weights), device=weights.device)
        pairs = torch.stack([numbers, numbers.roll(1)], dim=1)
        for part in pairs.split(max(1, flips_chunk(sector, self._state.kernels.workspace) // 4)):
            product = Amplitudes(amplitudes.sign[part].prod(dim=1), amplitudes.log[part].sum(dim=1))
            pair_weights = weights[part].prod(dim=1)
            sums["pair_weight"] += pair_weights.sum()
            sums["purity"] += pair_weights @ swap_ratios(self._state, sector.orbitals, configurations[part], product)
