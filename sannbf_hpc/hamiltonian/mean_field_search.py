"""The search for the lowest unrestricted mean field. A cluster has very many, and most lie far too high."""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np

from sannbf_hpc.hamiltonian.fock import Fock, aufbau, relaxed
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.local_moments import local_moments
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.pieces import UNLIMITED, Allowance

# Each trades the time before the first step against the chance of a lower solution.
_RANDOM_TRIES = 24
_PATTERNS = 8
_FRONTIER_ORBITALS = 4
_ROUNDS = 8
_ITERATIONS = 150
_CLEAR_GAIN = 1e-4  # hartree


class MeanFieldSearch:
    """Searches of one Hamiltonian, at any S_z. Once the `allowance` is over, each gives the lowest that it has."""

    def __init__(self, hamiltonian: Hamiltonian, allowance: Allowance = UNLIMITED) -> None:
        self._allowance = allowance
        self.fock_of = Fock(hamiltonian)
        self._hamiltonian = hamiltonian
        self._sector = hamiltonian.sector
        evenly_filled = np.eye(self._sector.orbitals) * self._sector.particles / (2 * self._sector.orbitals)
        self._even_fock = self.fock_of(np.stack([evenly_filled] * 2)[None])[0]

    def lowest(self) -> MeanField:
        """With S_z = S, and with a `broken_symmetry` one where that is the better start."""
        own = self._lowest_at(self._sector.spin)
        return replace(own, broken_symmetry=self._broken_symmetry(own))

    def rivals_of(self, lowest: MeanField) -> list[MeanField]:
        """Return other solutions of the same S_z, lowest first and with repeats.

        They come from every pattern of the local moments, from electrons moved in the lowest of those, and from random
        fields.
        """
        counts = np.array([lowest.alpha.shape[1], lowest.beta.shape[1]])

        def solutions(densities: np.ndarray) -> list[MeanField]:
            survivors = {self._first_cut: 3 * _PATTERNS}
            if len(densities) == 0 or self._allowance.is_over():
                return []
            return relaxed(self.fock_of, densities, counts, _ITERATIONS // 2, survivors, self._allowance)

        flipped = np.concatenate([self._flipped(parent, counts) for parent in (lowest, *self._saturated())])
        every = solutions(flipped) + solutions(aufbau(self._plain_guesses(counts), counts)[1])
        found = _distinct([lowest, *every])
        moved = [own for parent in found[: _PATTERNS // 2] for own in solutions(self._excited(parent))]
        return sorted([*every, *moved], key=lambda field: field.energy)

    @property
    def _first_cut(self) -> int:
        """The iteration at which poor tries are dropped, which is sooner in a large system."""
        return min(50, max(12, 1000 // self._sector.orbitals))

    def _lowest_at(self, twice_sz: int) -> MeanField:
        counts = self._counts(twice_sz)
        best = self._relaxed(aufbau(self._plain_guesses(counts), counts)[1], counts)
        parents = [best, *self._saturated()]
        best = self._relaxed(np.concatenate([self._flipped(parent, counts) for parent in parents]), counts, best)
        for _ in range(_ROUNDS if best.broken_pairs or twice_sz else 0):
            earlier = best
            best = self._relaxed(np.concatenate([self._flipped(best, counts), self._excited(best)]), counts, best)
            if best.energy > earlier.energy - _CLEAR_GAIN:
                break
        return best

    def _counts(self, twice_sz: int) -> np.ndarray:
        return np.array([self._sector.particles + twice_sz, self._sector.particles - twice_sz]) // 2

    def _relaxed(self, densities: np.ndarray, counts: np.ndarray, *others: MeanField) -> MeanField:
        survivors = {self._first_cut: 8, 3 * self._first_cut: 2}
        if len(densities) == 0 or (others and self._allowance.is_over()):
            return others[0]
        found = relaxed(self.fock_of, densities, counts, _ITERATIONS, survivors, self._allowance)
        return min([*others, *found], key=lambda field: field.energy)

    @cached_property
    def high_spin(self) -> list[MeanField]:
        """One for each S_z from S upwards. These converge from almost any start."""
        if self._allowance.is_over():
            return []
        sector = self._sector
        highest = min(sector.particles, 2 * sector.orbitals - sector.particles)
        counts = np.array([self._counts(twice_sz) for twice_sz in range(sector.spin, highest + 1, 2)])
        guesses = np.broadcast_to(self._even_fock, (len(counts), *self._even_fock.shape))
        return relaxed(self.fock_of, aufbau(guesses, counts)[1], counts, _ITERATIONS // 5, None, self._allowance)

    def _saturated(self) -> list[MeanField]:
        """Those with every local moment pointing up: after them, one more flip has to break a pair."""
        fields = self.high_spin
        flips = np.diff([field.energy for field in fields])
        if len(flips) == 0:
            return fields
        knees = 1 + np.argsort(-np.diff(flips))[:2]
        # In a chain of hydrogen atoms every orbital is a moment, and no flip is left.
        return [fields[index] for index in (*knees, -1)]

    def _flipped(self, parent: MeanField, counts: np.ndarray) -> np.ndarray:
        moments = None if self._allowance.is_over() else local_moments(self.fock_of, parent)
        if moments is None:
            return np.empty((0, *self._even_fock.shape))
        densities = moments.densities(moments.patterns(counts[0] - counts[1], _PATTERNS))
        return aufbau(self.fock_of(densities), counts)[1]

    def _excited(self, parent: MeanField) -> np.ndarray:
        """One electron moved among the frontier orbitals, such as the minority spin of an Fe(II)."""
        density = parent.densities
        orbitals = np.linalg.eigh(self.fock_of(density[None])[0])[1]
        tries = []
        for spin, count in enumerate((parent.alpha.shape[1], parent.beta.shape[1])):
            occupied = orbitals[spin, :, :count].T[-_FRONTIER_ORBITALS // 2 :]
            empty = orbitals[spin, :, count:].T[: 2 * _FRONTIER_ORBITALS]
            for origin, destination in itertools.product(occupied, empty):
                tries.append(density.copy())
                tries[-1][spin] += np.outer(destination, destination) - np.outer(origin, origin)
        return np.array(tries).reshape(-1, *density.shape)

    def _plain_guesses(self, counts: np.ndarray) -> np.ndarray:
        """Trial Fock matrices: plain ones, and ones with random fields that push the two spins apart."""
        size = self._sector.orbitals
        filled = np.arange(size) < counts[:, None]
        first = self.fock_of((filled[:, None] * np.eye(size))[None])[0]
        repulsion = max(float(np.abs(self._hamiltonian.coulomb.diagonal()).mean()), 1e-3)
        opposite = np.array([-0.5, 0.5])[:, None, None] * repulsion
        random = np.random.default_rng(0)
        guesses = [self._even_fock, first, np.stack([self._hamiltonian.one_body] * 2)]
        for attempt, strength in enumerate(np.geomspace(0.03, 1.0, _RANDOM_TRIES)):
            noise = random.normal(size=(2, size, size)) * strength * repulsion / np.sqrt(size) / 4
            field = opposite * np.diag(random.normal(size=size)) * strength
            guesses.append((first if attempt % 3 == 0 else self._even_fock) + field + noise + noise.swapaxes(1, 2))
        return np.stack(guesses)

    def _broken_symmetry(self, own: MeanField) -> MeanField | None:
        """Between the ends of a spin ladder, S_z = S breaks Hund's rule on an ion, and the network does not mend that.

        The broken-symmetry determinant, at the first minimum over S_z, keeps the ions' spins and holds every S.
        """
        lowest = None
        for twice_sz in range(self._sector.spin % 2, self._sector.spin, 2):
            if self._allowance.is_over():
                break
            candidate = self._lowest_at(twice_sz)
            if lowest is not None and candidate.energy > lowest.energy:
                break
            lowest = candidate
        if lowest is None or lowest.broken_pairs < lowest.beta.shape[1] - own.beta.shape[1]:
            return None
        theirs, ours = (projected_energy(self._hamiltonian, field.alpha, field.beta) for field in (lowest, own))
        return lowest if theirs < ours - _CLEAR_GAIN else None


def _distinct(fields: list[MeanField]) -> list[MeanField]:
    """Solutions that a symmetry relates have the same energy. The first that is given stands for them."""
    kept: list[MeanField] = []
    for field in fields:
        if all(abs(field.energy - own.energy) > _CLEAR_GAIN / 10 for own in kept):
            kept.append(field)
    return sorted(kept, key=lambda field: field.energy)


def lowest_mean_field(hamiltonian: Hamiltonian) -> MeanField:
    return MeanFieldSearch(hamiltonian).lowest()
