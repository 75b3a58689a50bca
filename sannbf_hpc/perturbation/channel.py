"""The norms ⟨φ|φ⟩ and energies ⟨φ|H|φ⟩ of all perturbers φ = O Ψ that lie in one sector of N_α and N_β.

Mahajan, Blunt, Sabzevari and Sharma (J. Chem. Phys. 151, 211102) walk in each perturber to sample its energy. Here one
sample serves all of them: a walker of Ψ is moved by a string drawn by its size in O. The density of the determinants so
reached is a sum over the same amplitudes as φ itself, so it is known exactly, and it bounds every φ.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.composed import BYTES_PER_CONNECTION, sum_by
from sannbf_hpc.kernels.interface import Connections, Excitations, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.perturbation.strings import Term, compiled
from sannbf_hpc.perturbation.values import Values
from sannbf_hpc.sampling.whole_space import all_configurations

_GOLDEN = (5**0.5 - 1) / 2  # spreads the draws of one walker's samples
_DRAWS = 4  # among a row of H. Each costs as much as the sample itself, and adds only to the denominators


class Reference(NamedTuple):
    """The state, whose `values` count from `log_scale`.

    Attributes:
        excitations_in: Gives those of its Hamiltonian in another sector.
        shift: The core energy less the state's own, which counts all energies from the state.
    """

    state: Measurable
    log_scale: float
    values: Values
    excitations_in: Callable[[Sector], Excitations]
    shift: float


def target_counts(sector: Sector, term: Term) -> tuple[int, int]:
    """N_α and N_β after a term has acted."""
    counts = [sector.n_alpha, sector.n_beta]
    for operator in term.operators:
        counts[operator.spin] += 1 if operator.creates else -1
    return counts[0], counts[1]


class Channel:
    """Sums are [2, …]: norms, then energies. They are kept by operator or by pair of strings, whichever is smaller."""

    def __init__(self, reference: Reference, terms: Sequence[Term]) -> None:
        state = reference.state
        size = state.shape.sector.orbitals
        n_alpha, n_beta = target_counts(state.shape.sector, terms[0])
        self._reference = reference
        self._device = state.kernels.device
        self._is_flipped = n_alpha < n_beta  # H does not tell the spins apart, and a sector has more α
        self._sector = Sector(size, max(n_alpha, n_beta), min(n_alpha, n_beta))
        self._strings, self._coefficients = compiled(terms, size, self._device)
        self._sizes = self._coefficients.norm(dim=0)
        self._is_by_operator = len(self._coefficients) <= len(self._strings) ** 2
        self._is_projected_first = len(self._coefficients) <= len(self._strings)

    @property
    def has_strings(self) -> bool:
        return len(self._strings) > 0

    @property
    def work(self) -> int:
        """About the amplitudes that one sample takes, in any unit."""
        return len(self._strings) + 50

    def summed(self, world: World) -> Tensor:
        """Exact sums over the whole sector."""
        bras = self._flipped(all_configurations(self._sector, self._device))
        values = self._applied(bras)[0]
        kernels = self._reference.state.kernels
        total = self._products(values[:0], values[:0])
        chunk = max(1, kernels.workspace // (BYTES_PER_CONNECTION * (self._sector.connections + 1)), len(bras) // 256)
        for part in torch.arange(len(bras), device=self._device)[world.share(len(bras))].split(chunk):
            row = self._row(bras[part], Selection(0.0), values.new_zeros(len(part)))
            inverse = kernels.distinct(torch.cat([bras, row.target])).inverse
            place = inverse[: len(bras)].argsort()[inverse[len(bras) :]]
            total += self._products(values[part], self._hamiltonian_times(row, place, values, values[part]))
        return total

    def reach(self, kets: Tensor) -> Tensor:
        """[B, T]: the running sum of the sizes of the strings that can act on each."""
        return (self._strings.allowed(kets, as_kets=True) * self._sizes).cumsum(dim=1)

    def sampled(self, kets: Tensor, rates: Tensor, uniform: Tensor, groups: Tensor, count: int) -> Tensor:
        """[count, 2, …] by group. Each string acts on a ket as often as its size times the ket's rate, on average.

        With rates that reweight the kets to |Ψ|², a heavy one sends out many samples. `uniform` [2, B] places them.
        """
        running = self.reach(kets) * rates[:, None] + uniform[0, :, None]
        times = running.floor().diff(dim=1, prepend=torch.zeros_like(running[:, :1])).long()
        parent, string = times.nonzero(as_tuple=True)
        bras = kets[parent] ^ self._strings.flips[string]
        values, density = self._applied(bras)

        row = self._row(bras, Selection(np.inf), (uniform[1, parent] + _GOLDEN * string) % 1)
        targets, place = self._reference.state.kernels.distinct(row.target)
        at_targets, target_density = self._applied(targets)
        # H is symmetric, so a pair may count from the end that is sampled more. Else rare draws would outweigh all.
        share = density[row.source] / (density[row.source] + target_density[place]).clamp_min(1e-300)
        applied = self._hamiltonian_times(row._replace(element=2 * share * row.element), place, at_targets, values)
        weights = (times[parent, string] / density.clamp_min(1e-300)).sqrt()[:, None]
        members = (groups[parent] == group for group in range(count))
        return torch.stack([self._products((weights * values)[own], (weights * applied)[own]) for own in members])

    def by_operator(self, sums: Tensor) -> Tensor:
        """[2, X] from sums in either form."""
        return sums if self._is_by_operator else ((self._coefficients @ sums) * self._coefficients).sum(dim=2)

    def _applied(self, bras: Tensor) -> tuple[Tensor, Tensor]:
        """⟨m|A|Ψ⟩ [B, T], or the fewer ⟨m|O|Ψ⟩; and the density [B] with which sampling reaches each m."""
        state = self._reference.state
        parts = []
        for batch in bras.split(max(1, 2 * state.kernels.workspace // (BYTES_PER_CONNECTION * self.work))):
            bra, string = self._strings.allowed(batch).nonzero(as_tuple=True)
            reached = self._reference.values(batch.index_select(0, bra) ^ self._strings.flips.index_select(0, string))
            values = reached.new_zeros(len(batch), len(self._strings))
            places = bra * len(self._strings) + string
            values.put_(places, self._strings.signs(batch, places) * reached)
            density = sum_by(bra, self._sizes.take(string) * reached**2, len(batch))
            parts.append((values @ self._coefficients.T if self._is_projected_first else values, density))
        values, density = map(torch.cat, zip(*parts, strict=True))
        return values, density

    def _row(self, bras: Tensor, selection: Selection, uniform: Tensor) -> Connections:
        excitations = self._reference.excitations_in(self._sector)
        row = excitations.connect(self._flipped(bras), selection, _DRAWS, uniform)
        return row._replace(target=self._flipped(row.target))

    def _hamiltonian_times(self, row: Connections, place: Tensor, at_places: Tensor, own: Tensor) -> Tensor:
        indices = torch.stack([row.source, place])
        matrix = torch.sparse_coo_tensor(indices, row.element, (len(own), len(at_places)), check_invariants=False)
        return (row.diagonal + self._reference.shift)[:, None] * own + matrix @ at_places

    def _products(self, values: Tensor, applied: Tensor) -> Tensor:
        both = torch.stack([values, applied])
        if not self._is_by_operator:
            return values.T @ both
        if not self._is_projected_first:
            both = both @ self._coefficients.T
        return (both[0] * both).sum(dim=1)

    def _flipped(self, determinants: Tensor) -> Tensor:
        return determinants.flip(1) if self._is_flipped else determinants


def channels_of(reference: Reference, sums_of_terms: Sequence[Sequence[Term]], of_holes: bool) -> list[Channel]:
    """Those that lead to a sector that exists."""
    sector = reference.state.shape.sector
    channels = []
    for terms in sums_of_terms:
        if of_holes:
            terms = [term._replace(operators=tuple(own.for_holes() for own in term.operators)) for term in terms]
        exists = all(0 <= count <= sector.orbitals for count in target_counts(sector, terms[0]))
        if exists and (channel := Channel(reference, terms)).has_strings:
            channels.append(channel)
    return channels
