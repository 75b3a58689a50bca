"""Changes of orbitals that need only the integrals: an active window, rotation, localization."""

import itertools
from dataclasses import replace

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import MOST_ORBITALS, Hamiltonian, Sector, sector_of
from sannbf_hpc.settings import System


def active_sector(system: System, orbitals: int, electrons: int | None, spin: int | None, source: str) -> Sector:
    """The sector that the settings ask for, from what the file or the molecule holds."""
    active = orbitals - system.frozen if system.active is None else system.active
    if active < 1 or system.frozen + active > orbitals:
        raise InputError(
            f"`system.frozen` = {system.frozen} and `system.active` = {active} do not fit in the {orbitals} "
            f"orbitals of {source}."
        )
    if active > MOST_ORBITALS:
        raise InputError(f"{source} has {active} orbitals; the limit is {MOST_ORBITALS}. Set `system.active`.")
    if system.electrons is not None:
        if spin is not None and (system.electrons - spin) % 2:
            spin = None
        electrons = system.electrons
    elif electrons is None:
        raise InputError(f"{source}: the header has no NELEC. Add it, or set `system.electrons`.")
    elif 0 <= electrons < 2 * system.frozen:
        raise InputError(f"`system.frozen` = {system.frozen} needs more than the {electrons} electrons of {source}.")
    else:
        electrons -= 2 * system.frozen
    if spin == 0 and electrons % 2:
        spin = None  # ORCA writes MS2=0 whatever the number of electrons
    try:
        return sector_of(active, electrons, spin if system.spin is None else system.spin)
    except ValueError as error:
        raise InputError(f"{source}: {error}. Check `system.electrons` and `system.spin`.") from None


def active_window(whole: Hamiltonian, frozen: int, sector: Sector) -> Hamiltonian:
    """Keep the first `frozen` orbitals doubly occupied, and drop those above the active ones."""
    if sector.orbitals == whole.sector.orbitals:
        return replace(whole, sector=sector)
    potential, window = whole.filled_potential(frozen), slice(frozen, frozen + sector.orbitals)
    core_energy = whole.core_energy + float((2 * whole.one_body + potential).diagonal()[:frozen].sum())
    kept = whole.pairs[window, window][np.tril_indices(sector.orbitals)]
    return Hamiltonian(
        sector, core_energy, (whole.one_body + potential)[window, window], whole.two_body[np.ix_(kept, kept)]
    )


def rotated(hamiltonian: Hamiltonian, rotation: np.ndarray) -> Hamiltonian:
    """In new orbitals, which are the columns of `rotation`. With fewer columns, only the integrals keep a meaning."""
    lower = np.tril_indices(rotation.shape[1])
    two_body = hamiltonian.two_body
    for _ in range(2):
        two_body = np.stack([(rotation.T @ row[hamiltonian.pairs] @ rotation)[lower] for row in two_body], axis=1)
    one_body = rotation.T @ hamiltonian.one_body @ rotation
    sector = replace(hamiltonian.sector, orbitals=rotation.shape[1])
    return Hamiltonian(sector, hamiltonian.core_energy, (one_body + one_body.T) / 2, (two_body + two_body.T) / 2)


def low_rank_factors(hamiltonian: Hamiltonian) -> tuple[np.ndarray, np.ndarray]:
    """s [L] and f [K, K, L] with (pq|rs) ≈ Σ_L s_L f_pqL f_rsL: close enough to choose orbitals by."""
    strengths, vectors = np.linalg.eigh(hamiltonian.two_body)
    kept = np.abs(strengths) >= 1e-4 * np.abs(strengths).max()
    return strengths[kept], vectors[:, kept][hamiltonian.pairs]


def localizing_rotation(hamiltonian: Hamiltonian) -> np.ndarray:
    """Edmiston–Ruedenberg orbitals, which maximize Σ (pp|pp), by Jacobi rotations; neighbours in order."""
    size = hamiltonian.sector.orbitals
    strengths, factors = low_rank_factors(hamiltonian)
    rotation = np.eye(size)
    for _ in range(100):
        gained = 0.0
        for p, q in itertools.combinations(range(size), 2):
            between, difference = factors[p, q], factors[p, p] - factors[q, q]
            a, b = strengths @ (between**2 - difference**2 / 4), strengths @ (between * difference)
            gain = a + np.hypot(a, b)
            if gain > 1e-12:
                angle = np.arctan2(b, -a) / 4
                turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
                factors[[p, q]] = np.tensordot(turn, factors[[p, q]], 1)
                factors[:, [p, q]] = turn @ factors[:, [p, q]]
                rotation[:, [p, q]] = rotation[:, [p, q]] @ turn.T
                gained += gain
        if gained < 1e-7:
            break
    if np.abs(rotation.diagonal()).min() > 0.8:
        return rotation  # they were local already, and keep the order that they had
    coupling = np.abs(factors**2 @ strengths) * (1 - np.eye(size))
    fiedler = np.linalg.eigh(np.diag(coupling.sum(axis=1)) - coupling)[1][:, 1]
    return rotation[:, np.argsort(fiedler * np.sign(fiedler[np.abs(fiedler).argmax()]))]


def chain_order(hamiltonian: Hamiltonian) -> np.ndarray:
    """Return an order in which orbitals that exchange lie close: that of the Fiedler vector (Barcza et al., 2011)."""
    exchange = np.abs(hamiltonian.two_body.diagonal()[hamiltonian.pairs])
    fiedler = np.linalg.eigh(np.diag(exchange.sum(axis=1)) - exchange)[1][:, 1]
    return np.argsort(fiedler, kind="stable")
