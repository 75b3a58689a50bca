"""Changes of orbitals that need only the integrals: an active window, rotation, localization."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import MOST_ORBITALS, Hamiltonian, Sector, sector_of
from sannbf_hpc.settings import System

_MOST_DIAGONALIZED = 2000  # pairs of orbitals, which take a second or two
_RANK = 8  # factors for each orbital, about as in density fitting


class Window(NamedTuple):
    """The numbers of the orbitals that stay doubly occupied, and of the active ones."""

    core: list[int]
    active: list[int]


def aufbau_occupations(orbitals: int, electrons: int, spin: int) -> np.ndarray:
    return (np.arange(orbitals) < np.array([[electrons + spin], [electrons - spin]]) // 2).sum(axis=0)


def window_of(system: System, occupations: np.ndarray, source: str) -> Window:
    """Return the orbitals that `system.frozen` and `system.active` name, among those of these occupations."""
    orbitals = len(occupations)
    if not isinstance(system.active, tuple):
        frozen = _frozen_count(system, round(occupations.sum()))
        count = orbitals - frozen if system.active is None else system.active
        if count < 1 or frozen + count > orbitals:
            raise InputError(
                f"`system.frozen` = {frozen} and `system.active` = {count} do not fit in the {orbitals} "
                f"orbitals of {source}."
            )
        return Window(list(range(frozen)), list(range(frozen, frozen + count)))
    if max(system.active) >= orbitals:
        raise InputError(
            f"`system.active` has orbital {max(system.active)}, but those of {source} count from 0 to {orbitals - 1}."
        )
    rest = [number for number in range(orbitals) if number not in system.active]
    for number in (own for own in rest if abs(occupations[own] - 1) <= 0.5):
        raise InputError(
            f"`system.active` leaves out orbital {number} of {source}, whose occupation of {occupations[number]:.3g} "
            "makes it neither core nor empty. Add it to the list, which counts from 0."
        )
    return Window([number for number in rest if occupations[number] > 1], list(system.active))


def _frozen_count(system: System, electrons: int) -> int:
    """As in CAS(n, m), the pairs that are not active are the core. An odd electron out makes a cation."""
    if system.frozen is not None:
        return system.frozen
    if system.active is None or system.electrons is None:
        return 0
    return max(electrons - system.electrons, 0) // 2


def active_sector(system: System, window: Window, electrons: int | None, spin: int | None, source: str) -> Sector:
    """The sector that the settings ask for, from what the file or the molecule holds."""
    frozen, active = map(len, window)
    if active > MOST_ORBITALS:
        raise InputError(f"{source} has {active} orbitals; the limit is {MOST_ORBITALS}. Set `system.active`.")
    if system.electrons is not None:
        if spin is not None and (system.electrons - spin) % 2:
            spin = None
        electrons = system.electrons
    elif electrons is None:
        raise InputError(f"{source}: the header has no NELEC. Add it, or set `system.electrons`.")
    elif 0 <= electrons < 2 * frozen:
        raise InputError(f"`system.frozen` = {frozen} needs more than the {electrons} electrons of {source}.")
    else:
        electrons -= 2 * frozen
    if spin == 0 and electrons % 2:
        spin = None  # ORCA writes MS2=0 whatever the number of electrons
    try:
        return sector_of(active, electrons, spin if system.spin is None else system.spin)
    except ValueError as error:
        raise InputError(f"{source}: {error}. Check `system.electrons` and `system.spin`.") from None


def active_window(whole: Hamiltonian, window: Window, sector: Sector) -> Hamiltonian:
    """Keep the core orbitals doubly occupied, and drop those that are neither core nor active."""
    order = window.core + window.active
    if order != list(range(len(order))):
        whole = _within(whole, order)
    frozen = len(window.core)
    if sector.orbitals == whole.sector.orbitals:
        return replace(whole, sector=sector)
    potential = whole.filled_potential(frozen)
    core_energy = whole.core_energy + float((2 * whole.one_body + potential).diagonal()[:frozen].sum())
    screened = replace(whole, core_energy=core_energy, one_body=whole.one_body + potential)
    return replace(_within(screened, list(range(frozen, len(order)))), sector=sector)


def _within(whole: Hamiltonian, orbitals: list[int]) -> Hamiltonian:
    block = np.ix_(orbitals, orbitals)
    kept = whole.pairs[block][np.tril_indices(len(orbitals))]
    sector = Sector(len(orbitals), 0, 0)
    return Hamiltonian(sector, whole.core_energy, whole.one_body[block], whole.two_body[np.ix_(kept, kept)])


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
    two_body = hamiltonian.two_body
    if len(two_body) <= _MOST_DIAGONALIZED:
        strengths, vectors = np.linalg.eigh(two_body)
    else:  # within the range of a random sketch (Halko, Martinsson and Tropp, 2011)
        sketch = np.random.default_rng(0).normal(size=(len(two_body), _RANK * hamiltonian.sector.orbitals))
        basis = np.linalg.qr(two_body @ sketch)[0]
        strengths, vectors = np.linalg.eigh(basis.T @ two_body @ basis)
        vectors = basis @ vectors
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
