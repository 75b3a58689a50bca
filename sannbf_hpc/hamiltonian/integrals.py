"""The active-space Hamiltonian and the sector of states that it acts on."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

MOST_ORBITALS = 256


@dataclass(frozen=True)
class Sector:
    """The determinants of n_alpha ≥ n_beta particles in K orbitals: S_z = S.

    With `labels`, the orbitals' irreps as in `irreps.py`, it holds only the determinants of one `irrep`.
    """

    orbitals: int
    n_alpha: int
    n_beta: int
    # A molecule's identity is a hash that includes this class's repr, which therefore stays as format 1 had it.
    labels: tuple[int, ...] = field(default=(), repr=False)
    irrep: int = field(default=0, repr=False)

    @property
    def particles(self) -> int:
        return self.n_alpha + self.n_beta

    @property
    def spin(self) -> int:
        """2S."""
        return self.n_alpha - self.n_beta

    @property
    def spin_squared(self) -> float:
        return self.spin * (self.spin + 2) / 4

    @property
    def words(self) -> int:
        """64-bit words in one spin's occupation string."""
        return (self.orbitals + 63) // 64

    @property
    def dimension(self) -> int:
        alpha = self._strings_by_irrep(self.n_alpha)
        beta = self._strings_by_irrep(self.n_beta)
        return sum(alpha[irrep] * beta[irrep ^ self.irrep] for irrep in range(8))

    @property
    def spin_states(self) -> int:
        """The states of total spin S: the determinants, less those of the next higher S_z."""
        if self.n_beta == 0:
            return self.dimension
        return self.dimension - replace(self, n_alpha=self.n_alpha + 1, n_beta=self.n_beta - 1).dimension

    def _strings_by_irrep(self, particles: int) -> list[int]:
        """How many strings of one spin have each irrep."""
        if not self.labels:
            return [math.comb(self.orbitals, particles)] + [0] * 7
        counts = [[int(count == 0 and irrep == 0) for irrep in range(8)] for count in range(particles + 1)]
        for label in self.labels:
            for count in range(particles, 0, -1):
                counts[count] = [counts[count][irrep] + counts[count - 1][irrep ^ label] for irrep in range(8)]
        return counts[particles]

    @property
    def connections(self) -> int:
        """Single and double excitations of one determinant."""
        counts = (self.n_alpha, self.n_beta)
        alpha, beta = (n * (self.orbitals - n) for n in counts)
        same_spin = sum(math.comb(n, 2) * math.comb(self.orbitals - n, 2) for n in counts)
        return alpha + beta + alpha * beta + same_spin

    def holes(self) -> "Sector":
        """An α hole is a missing β electron, so that S_z keeps its sign."""
        return replace(self, n_alpha=self.orbitals - self.n_beta, n_beta=self.orbitals - self.n_alpha)


def sector_of(orbitals: int, electrons: int, spin: int | None) -> Sector:
    """The sector of total spin `spin` = 2S (None: the lowest). ValueError says why there is none."""
    if not 0 <= electrons <= 2 * orbitals:
        raise ValueError(f"{electrons} electrons do not fit: {orbitals} orbitals hold 0 to {2 * orbitals}")
    spin = electrons % 2 if spin is None else spin
    if (electrons - spin) % 2:
        parity = "odd" if electrons % 2 else "even"
        raise ValueError(f"spin = {spin} is impossible: spin is 2S, which is {parity} for {electrons} electrons")
    highest = min(electrons, 2 * orbitals - electrons)
    if not 0 <= spin <= highest:
        raise ValueError(
            f"spin = {spin} is impossible: {electrons} electrons in {orbitals} orbitals have at most "
            f"{highest} unpaired, and spin is 2S"
        )
    return Sector(orbitals, (electrons + spin) // 2, (electrons - spin) // 2)


def pair_index(orbitals: int) -> np.ndarray:
    """[K, K]: the position of the unordered pair (p, q) in a packed lower triangle."""
    p, q = np.indices((orbitals, orbitals))
    high, low = np.maximum(p, q), np.minimum(p, q)
    return high * (high + 1) // 2 + low


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H = core + Σ h_pq E_pq + ½ Σ (pq|rs) (E_pq E_rs − δ_qr E_ps), with real orbitals.

    `one_body` is [K, K]. `two_body` is in chemists' order and packed by pairs, as PySCF's 4-fold form:
    (pq|rs) = two_body[pairs[p, q], pairs[r, s]]. A determinant is its α creators in ascending
    order, then its β creators in ascending order.
    """

    sector: Sector
    core_energy: float
    one_body: np.ndarray
    two_body: np.ndarray

    @cached_property
    def pairs(self) -> np.ndarray:
        return pair_index(self.sector.orbitals)

    @cached_property
    def coulomb(self) -> np.ndarray:
        """[K, K]: (pp|qq)."""
        diagonal = self.pairs.diagonal()
        return self.two_body[np.ix_(diagonal, diagonal)]

    @cached_property
    def exchange(self) -> np.ndarray:
        """[K, K]: (pq|pq)."""
        return self.two_body[self.pairs, self.pairs]

    @cached_property
    def spin_averaged_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """a [K] and b [K, K]: a · n + n · b · n is ⟨n|H|n⟩ less the core energy, averaged over the spins."""
        repulsion = self.coulomb.diagonal()
        quadratic = self.coulomb / 2 - self.exchange / 4 + np.diag(repulsion / 4)
        return self.one_body.diagonal() - repulsion / 2, quadratic

    @property
    def is_delocalized(self) -> bool:
        """Whether the orbitals are like canonical ones, in which one determinant leads.

        Such orbitals exchange much with the others, next to their own repulsion; or the Fock matrix's lowest levels
        leave each of them nearly full or nearly empty.
        """
        filled = np.linalg.eigh(self.even_fock())[1][:, : self.sector.particles // 2]
        occupations = (filled**2).sum(axis=1)
        return bool(self.exchange.sum() > 1.5 * self.exchange.trace() or occupations @ (1 - occupations) < 1)

    @cached_property
    def fingerprint(self) -> str:
        sector = self.sector
        digest = hashlib.sha256(f"{sector.orbitals} {sector.n_alpha} {sector.n_beta}".encode())
        if sector.labels:
            digest.update(f"{sector.labels} {sector.irrep}".encode())
        for row in (np.array([self.core_energy]), *self.one_body, *self.two_body):
            digest.update((row + 0.0).astype("<f8").tobytes())  # adding zero turns -0.0 into 0.0
        return digest.hexdigest()

    def first_determinant_energy(self) -> float:
        """The energy with the lowest-numbered orbitals filled."""
        energy = self.core_energy + self.coulomb[: self.sector.n_alpha, : self.sector.n_beta].sum()
        for n in (self.sector.n_alpha, self.sector.n_beta):
            energy += self.one_body.diagonal()[:n].sum() + (self.coulomb - self.exchange)[:n, :n].sum() / 2
        return float(energy)

    def filled_potential(self, filled: int | None = None) -> np.ndarray:
        """[K, K]: 2J − K with the first `filled` orbitals, or all, doubly occupied."""
        to_filled = self.pairs[:, :filled]
        direct = self.two_body[:, to_filled.diagonal()].sum(axis=1)[self.pairs]
        return 2 * direct - self.two_body[to_filled[:, None], to_filled[None]].sum(axis=2)

    def even_fock(self) -> np.ndarray:
        """[K, K]: the Fock matrix with the particles spread evenly over the orbitals."""
        return self.one_body + self.filled_potential() * self.sector.particles / (2 * self.sector.orbitals)

    def for_holes(self) -> "Hamiltonian":
        """The same spectrum, with holes as the particles."""
        potential = self.filled_potential()
        return replace(
            self,
            sector=self.sector.holes(),
            core_energy=self.core_energy + float(np.trace(2 * self.one_body + potential)),
            one_body=-(self.one_body + potential),
        )
