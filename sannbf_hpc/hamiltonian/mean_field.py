"""The lowest unrestricted mean field of many tries: the starting point of the ansatz."""

from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.projection import projected_energy

_RANDOM_TRIES = 24
_ITERATIONS = 150
_CLEAR_GAIN = 1e-4


@dataclass(frozen=True)
class MeanField:
    """`alpha` [K, n_alpha] and `beta` [K, n_beta] hold the occupied orbitals as columns.

    `magnet` is a mean field of lower S_z, where its projection on this one's spin is the better start.
    """

    energy: float
    alpha: np.ndarray
    beta: np.ndarray
    magnet: "MeanField | None" = None

    @property
    def occupations(self) -> np.ndarray:
        """[2, K]."""
        return np.stack([(self.alpha**2).sum(axis=1), (self.beta**2).sum(axis=1)])

    def for_holes(self) -> "MeanField":
        """The same state: α holes fill what the β electrons leave empty."""
        empty = [np.linalg.eigh(part @ part.T)[1][:, : len(part) - part.shape[1]] for part in (self.beta, self.alpha)]
        return MeanField(self.energy, empty[0], empty[1], self.magnet and self.magnet.for_holes())


def in_representation(
    name: str | None, hamiltonian: Hamiltonian, mean_field: MeanField
) -> tuple[Hamiltonian, MeanField]:
    """From the electrons' to those of the particles that are sampled."""
    return (hamiltonian.for_holes(), mean_field.for_holes()) if name == "hole" else (hamiltonian, mean_field)


class _Fock:
    """Fock matrices and energies of a stack of densities [tries, 2, K, K]."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        pairs, two_body = hamiltonian.pairs, hamiltonian.two_body
        self._lower = r, s = np.tril_indices(hamiltonian.sector.orbitals)
        self._multiplicity = np.where(r == s, 1.0, 2.0)
        self._exchange = np.empty_like(two_body)
        for row, (p, q) in enumerate(zip(r, s, strict=True)):
            self._exchange[row] = (two_body[pairs[p, r], pairs[q, s]] + two_body[pairs[p, s], pairs[q, r]]) / 2

    def __call__(self, density: np.ndarray) -> np.ndarray:
        packed = density[..., self._lower[0], self._lower[1]] * self._multiplicity
        direct = packed.sum(axis=1) @ self.hamiltonian.two_body
        exchange = (packed.reshape(-1, packed.shape[-1]) @ self._exchange).reshape(packed.shape)
        return self.hamiltonian.one_body + (direct[:, None] - exchange)[..., self.hamiltonian.pairs]

    def energy(self, density: np.ndarray, fock: np.ndarray) -> np.ndarray:
        return self.hamiltonian.core_energy + _trace(density, self.hamiltonian.one_body + fock) / 2


def lowest_mean_field(hamiltonian: Hamiltonian) -> MeanField:
    fock_of = _Fock(hamiltonian)
    own = _relaxed(fock_of, 0)
    return replace(own, magnet=_magnet(fock_of, own))


def _magnet(fock_of: _Fock, own: MeanField) -> MeanField | None:
    """Between the ends of a ladder, S_z = S breaks Hund's rule on an ion, and the network does not mend that.

    The mean field of the ladder's foot keeps the ions' spins, and holds every rung.
    """
    hamiltonian, foot = fock_of.hamiltonian, None
    for flips in range(hamiltonian.sector.spin // 2, 0, -1):
        candidate = _relaxed(fock_of, flips)
        if foot is not None and candidate.energy > foot.energy:
            break
        foot = candidate
    if foot is None:
        return None
    broken_pairs = (np.linalg.svd(foot.alpha.T @ foot.beta, compute_uv=False) ** 2 < 0.5).sum()
    if broken_pairs < foot.beta.shape[1] - own.beta.shape[1]:
        return None
    theirs, ours = (projected_energy(hamiltonian, field.alpha, field.beta) for field in (foot, own))
    return foot if theirs < ours - _CLEAR_GAIN else None


def _relaxed(fock_of: _Fock, flips: int) -> MeanField:
    """With S_z = S − flips. All guesses at once, by optimal damping (Cancès and Le Bris), which never goes uphill."""
    sector = fock_of.hamiltonian.sector
    filled = np.arange(sector.orbitals) < np.array([[sector.n_alpha - flips], [sector.n_beta + flips]])

    def fill(fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        orbitals = np.linalg.eigh(fock)[1]
        return orbitals, (orbitals * filled[:, None, :]) @ orbitals.swapaxes(-1, -2)

    density = fill(_guesses(fock_of, filled))[1]
    fock = fock_of(density)
    best = MeanField(np.inf, np.empty(0), np.empty(0))
    first_cut = min(50, max(12, 1000 // sector.orbitals))  # large systems drop their poor tries sooner
    survivors = {first_cut: 8, 3 * first_cut: 2}
    for iteration in range(_ITERATIONS):
        orbitals, target = fill(fock)
        target_fock = fock_of(target)
        energies = fock_of.energy(target, target_fock)
        lowest = int(energies.argmin())
        if energies[lowest] < best.energy:
            alpha, beta = orbitals[lowest]
            best = MeanField(float(energies[lowest]), alpha[:, filled[0]], beta[:, filled[1]])
        slope = _trace(fock, target - density)
        curvature = _trace(target_fock - fock, target - density)
        step = np.where(curvature > -slope, -slope / np.maximum(curvature, 1e-300), 1.0)[:, None, None, None]
        density, fock = density + step * (target - density), fock + step * (target_fock - fock)
        going = slope < -1e-9
        if iteration in survivors:
            going &= fock_of.energy(density, fock).argsort().argsort() < survivors[iteration]
        if not going.any():
            break
        density, fock = density[going], fock[going]
    return best


def _trace(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=(1, 2, 3))


def _guesses(fock_of: _Fock, filled: np.ndarray) -> np.ndarray:
    """Trial Fock matrices: plain ones, and ones with fields that push the two spins apart."""
    hamiltonian = fock_of.hamiltonian
    size = hamiltonian.sector.orbitals
    identity = np.eye(size)
    even, first = fock_of(np.stack([np.full((2, 1, 1), filled.mean()) * identity, filled[:, None] * identity]))
    repulsion = max(float(np.abs(hamiltonian.coulomb.diagonal()).mean()), 1e-3)

    # The softest mode of the Heisenberg couplings is the Néel pattern where there is one.
    coupling = (2 * even[0] ** 2 / repulsion - hamiltonian.exchange) * (1 - identity)
    random = np.random.default_rng(0)
    patterns = [
        np.sign(np.linalg.eigh(coupling)[1][:, 0]),
        (-1.0) ** np.arange(size),
        np.sign(size / 2 - 0.25 - np.arange(size)),
    ]
    patterns += [-pattern for pattern in patterns]
    opposite = np.array([-0.5, 0.5])[:, None, None] * repulsion
    guesses = [even, first, np.stack([hamiltonian.one_body] * 2)]
    guesses += [even + opposite * np.diag(pattern) for pattern in patterns]
    for attempt, strength in enumerate(np.geomspace(0.03, 1.0, _RANDOM_TRIES)):
        noise = random.normal(size=(2, size, size)) * strength * repulsion / np.sqrt(size) / 4
        field = opposite * np.diag(random.normal(size=size)) * strength
        guesses.append((first if attempt % 3 == 0 else even) + field + noise + noise.swapaxes(1, 2))
    return np.stack(guesses)
