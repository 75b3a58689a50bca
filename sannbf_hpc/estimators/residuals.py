"""The matrices of H and of the overlap between a state Ψ and its residual vectors f_k (H − E)Ψ, from samples.

With δ = E_loc − E and ρ = Ψ(m) / Ψ(n), the element between two residual vectors is

    ⟨f_k f_l δ δ′ (H_nn − E)⟩ + ⟨f_k(n) δ(n) Σ_{m≠n} H_nm ρ f_l(m) δ(m) · 2 / (1 + |ρ|^α)⟩.

δ and δ′ come from independent draws, so that their noise does not enter the square. The last factor and its mirror
image add up to 2. It counts each pair from its likelier end, which tames the tail.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.estimators.heavy import HeavySet
from sannbf_hpc.estimators.local_energy import Energies, LocalEnergy
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.interface import Amplitudes, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.streams import Stream

# These trade the noise of the sum over m against that of the rest, and leave the mean as it is.
_NESTED_SHARE = 0.25  # of the samples
_NEIGHBOURS = 6.0
#: How fast each f_k falls with the diagonal energy, in units of the state's excitation energy.
_STEEPNESS = (0.0, 0.5, 2.0, 8.0)


class Denominators(NamedTuple):
    """The factors f_k, like those of perturbation theory. They see only spatial occupations, and so keep the spin.

    Attributes:
        centre: The state's mean of the diagonal energy.
        unit: The energy of the excitations that it lacks.
    """

    hamiltonian: Hamiltonian
    centre: float
    unit: float

    def __call__(self, configurations: Tensor) -> Tensor:
        """[B, V]."""
        heights = (diagonal_energies(self.hamiltonian, configurations) - self.centre) / self.unit
        return 1 / (1 + torch.nn.functional.softplus(heights, beta=4)[:, None] * heights.new_tensor(_STEEPNESS))


def diagonal_energies(hamiltonian: Hamiltonian, configurations: Tensor) -> Tensor:
    """Return ⟨n|H|n⟩ without the core energy, averaged over the spins of the open shells."""
    occupations = unpack(configurations, hamiltonian.sector.orbitals).sum(dim=1).double()
    linear, quadratic = map(occupations.new_tensor, hamiltonian.spin_averaged_diagonal)
    return ((occupations @ quadratic + linear) * occupations).sum(dim=1)


class Samples(NamedTuple):
    """This rank's. `numbers` count them over all ranks, and they follow |Ψ|^exponent."""

    numbers: Tensor
    configurations: Tensor
    amplitudes: Amplitudes
    weights: Tensor
    exponent: float


@dataclass(frozen=True)
class ResidualSpan:
    """`local_energy` counts from E. Those of the `heavy` configurations are known exactly."""

    world: World
    state: Measurable
    local_energy: LocalEnergy
    heavy: HeavySet
    denominators: Denominators

    def terms(self, samples: Samples, stream: Stream) -> dict[str, Tensor]:
        """Return each sample's part of "overlap" and of "hamiltonian", both [B, 1 + V, 1 + V], with Ψ first."""
        first, second = (
            self._energies(samples.configurations, samples.amplitudes, uniform)
            for uniform in stream.child("draws").uniform(samples.numbers, 2)
        )
        mean = (first.local + second.local) / 2
        square = first.local * second.local
        factors = self.denominators(samples.configurations)
        products = square[:, None, None] * factors[:, :, None] * factors[:, None]
        nested = (mean[:, None] * factors)[:, :, None] * self._neighbours_sums(samples, mean, stream)[:, None]
        overlap = _bordered(torch.ones_like(mean), mean[:, None] * factors, products)
        between = products * first.diagonal[:, None, None] + (nested + nested.mT) / 2
        hamiltonian = _bordered(mean, square[:, None] * factors, between)
        weights = samples.weights[:, None, None]
        return {"overlap": weights * overlap, "hamiltonian": weights * hamiltonian}

    def _neighbours_sums(self, samples: Samples, residuals: Tensor, stream: Stream) -> Tensor:
        """Return estimates [B, V] of the sums over m. The work goes where the residual is, and to the large terms."""
        sizes = samples.weights * residuals.abs()
        total, count = self.world.sum(torch.stack([sizes.sum(), sizes.new_tensor(len(sizes))]))
        wanted = _NESTED_SHARE * sizes * count / total.clamp_min(1e-300)
        chances = wanted.clamp_max(1.0)
        choice, offsets = stream.child("nested").uniform(samples.numbers, 2)
        kept = (choice < chances).nonzero()[:, 0]

        draws = self.local_energy.draws_for(self.state)
        selection = Selection(math.inf, draws.selection.guide)
        count = round(math.sqrt(draws.count * draws.candidates))  # these are not screened, and so need to be more
        row = self.local_energy.excitations.connect(samples.configurations[kept], selection, count, offsets[kept])
        source = kept[row.source]
        amplitudes = self.state.amplitudes(row.target)
        ratios = amplitudes.over(samples.amplitudes.take(source))
        terms = (row.element * ratios * 2 / (1 + ratios.abs() ** samples.exponent)).nan_to_num_(0.0)
        # The residual does not vanish at a node, so a small ρ must not make a neighbour as rare as its term. Half of
        # the draws are spread more evenly still, since δ(m) is not known beforehand.
        worths = (terms.abs() / ratios.abs().sqrt()).nan_to_num_(0.0)
        parts = sum(own / sum_by(source, own, len(sizes))[source] for own in (worths, worths.sqrt())) / 2
        shares = (_NEIGHBOURS * wanted.clamp_min(1.0)[source] * parts).clamp_max(1.0)

        choice, offsets = stream.child("neighbours").uniform(_names_of(samples.numbers[source], row.target), 2)
        taken = (choice < shares).nonzero()[:, 0]
        targets = row.target[taken]
        energies = self._energies(targets, amplitudes.take(taken), offsets[taken]).local
        values = (terms / shares / chances[source])[taken] * energies
        return sum_by(source[taken], values[:, None] * self.denominators(targets), len(sizes))

    def _energies(self, configurations: Tensor, amplitudes: Amplitudes, uniform: Tensor) -> Energies:
        positions = self.heavy.positions(self.state, configurations)
        is_light = positions < 0
        energies = uniform.new_empty(3, len(uniform))
        energies[:, ~is_light] = self.heavy.energies[:, positions[~is_light]]
        light = configurations[is_light], amplitudes.take(is_light), uniform[is_light]
        energies[:, is_light] = torch.stack(self.local_energy(self.state, *light))
        return Energies(*energies)


def _names_of(numbers: Tensor, targets: Tensor) -> Tensor:
    """A number for each pair of a sample and a neighbour, which depends on no rank and on no order of a row."""
    words = targets.flatten(1)
    multipliers = np.random.default_rng(0).integers(2**62, size=words.shape[1]) | 1
    return numbers + (words * words.new_tensor(multipliers)).sum(dim=1)


def _bordered(corner: Tensor, border: Tensor, inner: Tensor) -> Tensor:
    top = torch.cat([corner[:, None], border], dim=1)
    return torch.cat([top[:, None], torch.cat([border[:, :, None], inner], dim=2)], dim=1)
