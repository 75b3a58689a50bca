"""Does the mean field belong to the lowest state? A run never leaves the symmetry of its start, so this is asked first.

A selected CI of the lowest states, of every symmetry, grows only while their order is in doubt.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from sannbf_hpc.ci.determinants import MOST_ORBITALS, nearest_determinants, occupations_of, spin_complete, strings_of
from sannbf_hpc.ci.energies import CORRECTION_ERROR, FEW_OPEN_SHELLS, HOPELESS_CORRECTION, CiEnergies, Root, with_error
from sannbf_hpc.ci.refinement import CiState, refined
from sannbf_hpc.ci.selected import SelectedCI, States
from sannbf_hpc.ci.sizes import BYTES_PER_ELEMENT, LEAST_ELEMENTS, MOST_ELEMENTS, least_elements
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import irreps_of
from sannbf_hpc.kernels.interface import DeterminantSum, Kernels
from sannbf_hpc.pieces import UNLIMITED, Allowance
from sannbf_hpc.spin.function import quadrature

_STATES = 10
_FRONTIER_ORBITALS = (FEW_OPEN_SHELLS, 4)  # all of their determinants are in the first space; fewer where rows are long
_SINGLES_WINDOW = 5  # and single excitations between so many orbitals on either side
_SHARE_OF_LARGE = 0.01  # of its elements: about what those are in the smallest space that cannot be written out
_MARGIN = 4  # times a gap's error, before a state is dropped
_ALWAYS_KEPT = 0.02  # hartree above the lowest
_LEAST_SHARE = 0.2  # of the lowest state in the start
_DOMINANCE = 10  # and over any other low state, which a run sheds only at the rate of their gap
_HARMLESS = 8e-4  # hartree: to be in a state that much too high is no fault


@dataclass(frozen=True)
class Survey:
    """`start` is a determinant of the lowest state, where the mean field is none."""

    energies: CiEnergies | None = None
    start: MeanField | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class _Rival(NamedTuple):
    """Its estimated height above the lowest state, and how wrong that may be."""

    gap: float
    doubt: float


class _Solved(NamedTuple):
    """The CI in the mean field's natural `orbitals`, and in the smaller spaces `earlier`."""

    kernels: Kernels
    hamiltonian: Hamiltonian
    orbitals: np.ndarray
    earlier: list[States]
    states: States

    def squared_overlaps(self, field: MeanField) -> np.ndarray:
        return _squared_overlaps(self.kernels, self.hamiltonian.sector, field, self.states)

    def nearest_to(self, number: int) -> list[MeanField]:
        return nearest_determinants(self.states.determinants, self.states.vectors[:, number], len(self.orbitals))


def _solved(
    fock_of: Fock, mean_field: MeanField, backend: str, count: int, is_like_large: bool, allowance: Allowance
) -> _Solved | None:
    """For the `count` lowest states. A space that `is_like_large` has no more of it covered than a large one."""
    hamiltonian = fock_of.hamiltonian
    sector = hamiltonian.sector
    usual = mean_field.broken_symmetry or mean_field
    if sector.dimension == 1 or sector.orbitals > MOST_ORBITALS:
        return None
    orbitals, labels = _natural_orbitals(fock_of, usual)
    open_shells = usual.open_shells
    if sector.dimension * sector.connections <= 10 * MOST_ELEMENTS and not is_like_large:
        open_shells = min(open_shells, FEW_OPEN_SHELLS)  # it can grow until it has most of the space
    most = min(MOST_ELEMENTS, allowance.memory / BYTES_PER_ELEMENT)
    first_space = _affordable_first_space(replace(sector, labels=labels), open_shells, most)
    if first_space is None or allowance.is_over():
        return None
    natural = replace(rotated(hamiltonian, orbitals), sector=replace(sector, labels=labels))
    kernels = make_kernels(backend, torch.device("cpu"))
    most = min(most, _SHARE_OF_LARGE * sector.dimension * sector.connections if is_like_large else math.inf)
    *earlier, states = _growing(
        SelectedCI(natural, kernels), first_space, least_elements(sector), most, count, allowance
    )
    return _Solved(kernels, natural, orbitals, earlier, states) if len(states.energies) else None


def survey_roots(
    fock_of: Fock,
    mean_field: MeanField,
    backend: str,
    count: int,
    is_like_large: bool = False,
    allowance: Allowance = UNLIMITED,
) -> tuple[Root, ...]:
    """The second to the `count`-th state, or as many as a small CI can tell."""
    solved = _solved(fock_of, mean_field, backend, count, is_like_large, allowance)
    if solved is None:
        return ()
    states = solved.states
    order = np.argsort(states.energies + states.corrections, kind="stable")
    roots = []
    for rank, number in enumerate(order[1:count], 1):
        # Lower states are kept out by the penalty. Higher ones fade only at the rate of their gap.
        preference = np.zeros(len(order))
        preference[number] = 1
        preference[order[count:]] = -1
        best = max(solved.nearest_to(number), key=lambda field: float(solved.squared_overlaps(field) @ preference))
        start = fock_of.determinant(solved.orbitals @ best.alpha, solved.orbitals @ best.beta)
        roots.append(Root(_energies(states, solved.earlier, rank), start))
    return tuple(roots)


def survey_states(
    fock_of: Fock, mean_field: MeanField, backend: str, is_like_large: bool = False, allowance: Allowance = UNLIMITED
) -> Survey:
    solved = _solved(fock_of, mean_field, backend, 1, is_like_large, allowance)
    if solved is None:
        return Survey()
    states = solved.states
    orbitals = solved.orbitals
    usual = mean_field.broken_symmetry or mean_field
    estimates = states.energies + states.corrections
    lowest = int(estimates.argmin())
    alike = estimates < estimates[lowest] + _HARMLESS / 4

    def shares(field: MeanField) -> tuple[float, float]:
        """Of the lowest state, and of the heaviest other one."""
        overlaps = solved.squared_overlaps(field)
        return overlaps[alike].sum(), overlaps[~alike].max(initial=0.0)

    energies = _refined_energies(solved, lowest, allowance) if backend == "numba" else _energies(states, solved.earlier)
    if not solved.hamiltonian.sector.labels and _lies_above(energies, fock_of.hamiltonian, usual):
        return Survey()
    survey = Survey(energies)
    wanted, other = shares(usual.rotated(orbitals))
    if wanted < max(_LEAST_SHARE, _DOMINANCE * other):
        candidates = solved.nearest_to(lowest)
        candidates.append(usual.rotated(orbitals))
        best = max(candidates, key=lambda field: float(np.dot(shares(field), (1, -_DOMINANCE))))
        if best is not candidates[-1]:
            survey = replace(survey, start=fock_of.determinant(orbitals @ best.alpha, orbitals @ best.beta))
        if not solved.hamiltonian.sector.labels and other > wanted:
            note = "The mean field belongs to an excited state, so the run started from a small CI's lowest one."
            survey = replace(survey, notes=(note,))
    return _with_rivals(survey, states)


def _lies_above(energies: CiEnergies, hamiltonian: Hamiltonian, field: MeanField) -> bool:
    """A CI that is not shown to reach the projected mean field has missed its state, and can say nothing of it."""
    projected = projected_energy(hamiltonian, field.alpha, field.beta)
    return min(energies.variational, energies.estimate + energies.error) > projected + _HARMLESS / 4


def _natural_orbitals(fock_of: Fock, field: MeanField) -> tuple[np.ndarray, tuple[int, ...]]:
    """Of the mean field, fullest first and canonical where equally full; with their irreps."""
    sector = fock_of.hamiltonian.sector
    charge = field.densities.sum(axis=0)
    fock = fock_of(np.stack([charge / 2] * 2)[None])[0, 0]
    ordering = -charge + 0.02 * fock / max(np.abs(np.linalg.eigvalsh(fock)).max(), 1e-9)
    labels = np.array(sector.labels or (0,) * sector.orbitals)
    orbitals = np.zeros_like(charge)
    values = np.zeros(len(charge))
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        values[labels == label], orbitals[block] = np.linalg.eigh(ordering[block])
    order = np.argsort(values, kind="stable")
    return orbitals[:, order], tuple(labels[order].tolist()) if sector.labels else ()


def _affordable_first_space(sector: Sector, open_shells: int, most_elements: float) -> np.ndarray | None:
    """None where a small CI can say nothing, as in a cluster."""
    for width in _FRONTIER_ORBITALS:
        if open_shells <= max(width, sector.spin + 2):
            space = _first_space(sector, width)
            if 0 < len(space) <= most_elements / max(sector.connections, 1):
                return space
    return None


def _first_space(sector: Sector, width: int) -> np.ndarray:
    """All determinants of `width` frontier orbitals, and the single excitations around them, in every symmetry."""
    width = min(max(width, sector.spin + 2), sector.orbitals)
    core = int(np.clip((sector.particles - width) // 2, max(sector.n_alpha - width, 0), sector.n_beta))
    core = min(core, sector.orbitals - width)
    filled = (1 << core) - 1
    strings = [filled | strings_of(range(core, core + width), n - core) for n in (sector.n_alpha, sector.n_beta)]
    determinants = list(itertools.product(*(part.tolist() for part in strings)))
    alpha, beta = (1 << sector.n_alpha) - 1, (1 << sector.n_beta) - 1
    # Orbitals of a rare irrep may lie anywhere.
    window = sector.orbitals if sector.labels else _SINGLES_WINDOW
    near = range(max(sector.n_beta - window, 0), min(sector.n_alpha + window, sector.orbitals))
    for i, a in itertools.combinations(near, 2):
        hop = 1 << i | 1 << a
        determinants += [(alpha ^ hop, beta)] * (i < sector.n_alpha <= a) + [(alpha, beta ^ hop)] * (
            i < sector.n_beta <= a
        )
    occupations = np.unique(occupations_of(np.array(determinants, np.int64)), axis=0)
    space = spin_complete(occupations, sector.spin, sector.orbitals)
    if not sector.labels:
        return space
    return space[irreps_of(torch.from_numpy(space)[:, :, None], sector.labels).numpy() == sector.irrep]


def _gaps(states: States, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Each state's estimated height above the `count` lowest, and how wrong that may be."""
    estimates = states.energies + states.corrections
    wanted = np.argsort(estimates, kind="stable")[:count]
    doubts = CORRECTION_ERROR * (np.abs(states.corrections) + abs(states.corrections[wanted[-1]]))
    doubts[wanted] = 0
    return np.maximum(estimates - estimates[wanted[-1]], 0.0), doubts


def _growing(
    ci: SelectedCI,
    first_space: np.ndarray,
    enough_elements: float,
    most_elements: float,
    count: int,
    allowance: Allowance,
) -> Iterator[States]:
    """Ever larger spaces, with only the states that may yet be among the `count` lowest."""
    states = ci.states(first_space, _STATES + 2 * (count - 1))
    for number in itertools.count():
        if len(states.energies) == 0 or len(states.outside) == 0:
            break
        gaps, doubts = _gaps(states, count)
        # The orbitals favour the mean field's own state, so the first space may put another far too high.
        is_in_doubt = (gaps - (2 if number == 0 else 1) * doubts < -_HARMLESS).any()
        is_hopeless = states.elements > 2 * LEAST_ELEMENTS and -states.corrections.max() > HOPELESS_CORRECTION
        is_enough = states.elements > enough_elements or is_hopeless or not allowance.has_time_to_spare()
        if (is_enough and not is_in_doubt) or 2 * states.elements > most_elements or allowance.is_over():
            break
        is_rival = gaps < _MARGIN * doubts + _ALWAYS_KEPT
        growth = min(3, most_elements / max(states.elements, 1))
        larger = ci.enlarged(states, is_rival, int(growth * len(states.determinants)))
        states = replace(states, outside=states.outside[:0].copy(), gains=states.gains.sum(axis=0, keepdims=True))
        yield states  # without its large arrays, and with the same corrections
        states = ci.states(larger, int(np.flatnonzero(is_rival).max()) + 1, states)
    yield states


def _energies(states: States, earlier: list[States], rank: int = 0) -> CiEnergies:
    """With `rank` states below."""

    def estimate(own: States) -> float:
        return float(np.sort(own.energies + own.corrections)[: rank + 1][-1])

    before = estimate(earlier[-1]) if earlier and len(states.outside) else None
    return with_error(float(np.sort(states.energies)[rank]), estimate(states), before)


def _refined_energies(solved: _Solved, lowest: int, allowance: Allowance) -> CiEnergies:
    """A larger space follows one state alone, so its error has to allow for a rival."""
    states = solved.states
    energies = _energies(states, solved.earlier)
    state = CiState(states.determinants, states.vectors[:, lowest], float(states.energies[lowest]))
    better = refined(solved.hamiltonian, state, energies, allowance)
    if (rival := _closest_rival(states)) is not None:
        better = better._replace(error=math.hypot(better.error, max(rival.doubt - rival.gap, 0.0)))
    return min(energies, better, key=lambda own: own.error)


def _squared_overlaps(kernels: Kernels, sector: Sector, field: MeanField, states: States) -> np.ndarray:
    """Of each state with the spin-projected determinant, as far as that lies in the space."""
    spin = quadrature(sector.n_alpha, sector.n_beta, flips=sector.n_alpha - field.alpha.shape[1])
    orbitals = torch.from_numpy(field.orbitals)[None, None]
    determinants = torch.from_numpy(states.determinants)[:, :, None]
    labels = torch.zeros(len(determinants), dtype=torch.int64)
    sign, log = kernels.determinants(orbitals, labels, DeterminantSum(sector, spin, 1, True), determinants)
    values = (sign * log.exp()).numpy()
    return (values @ states.vectors) ** 2 / max(values @ values, 1e-3)


def _closest_rival(states: States) -> _Rival | None:
    """States whose variational energies agree are degenerate by symmetry, and no rivals."""
    gaps, doubts = _gaps(states)
    lowest = gaps.argmin()
    is_degenerate = (np.abs(states.energies - states.energies[lowest]) < doubts / 2 + 1e-6) & (gaps < doubts / 4 + 1e-6)
    rivals = map(_Rival, gaps[~is_degenerate].tolist(), doubts[~is_degenerate].tolist())
    return min(rivals, key=lambda rival: rival.gap - rival.doubt, default=None)


def _with_rivals(survey: Survey, states: States) -> Survey:
    """Say where another state is close."""
    rival = _closest_rival(states)
    if rival is None:
        return survey
    found = f"Another state of this spin lies {1e3 * rival.gap:.1f} ± {1e3 * rival.doubt:.1f} mHa above this one"
    if rival.gap - rival.doubt < -2 * _HARMLESS:
        advice = "Compare them with `system.irrep`, or with a second run that has this one in `excited.below`."
        return replace(survey, warnings=(f"{found} in a small CI, too close to tell which is lower. {advice}",))
    if rival.gap - rival.doubt < 2 * _HARMLESS:
        return replace(survey, notes=(*survey.notes, f"{found} in a small CI: too close to tell apart."))
    return survey
