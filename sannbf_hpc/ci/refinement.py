"""The selected CI of one state, in spaces whose rows of H would not fit in memory.

Candidates come from the large terms H_nm c_m alone (Holmes, Tubman and Umrigar, 2016), and the second order is sampled.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sannbf_hpc.ci.determinants import spin_raising
from sannbf_hpc.ci.energies import HOPELESS_CORRECTION, CiEnergies, with_error
from sannbf_hpc.ci.selected import SelectedCI, lowest_of_spin, second_order_gains
from sannbf_hpc.ci.sizes import BYTES_PER_DETERMINANT, most_determinants
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import Connections, Selection
from sannbf_hpc.kernels.numba.pairs import elements_between
from sannbf_hpc.kernels.numba.tables import integral_arrays
from sannbf_hpc.pieces import UNLIMITED, Allowance

_FAIR_TRIAL = 5_000  # determinants, before a large correction ends the growth
_GROWTH = 3
_WANTED_ERROR = 4e-4  # hartree
_TERMS_PER_PLACE = 40  # that name the candidates, for each determinant of the next space
_SMALLEST_TERM = 1e-9
_PARENTS = 10_000  # the second order then has an error of about 1%
_DRAWS_PER_PARENT = 4


class CiState(NamedTuple):
    determinants: np.ndarray
    vector: np.ndarray
    energy: float


def refined(
    hamiltonian: Hamiltonian, state: CiState, energies: CiEnergies, allowance: Allowance = UNLIMITED
) -> CiEnergies:
    """The `energies` of a state in a small, spin-complete space, or better ones from a larger space."""
    largest = min(most_determinants(hamiltonian.sector), max(allowance.memory / BYTES_PER_DETERMINANT, 1))
    enlargements = math.floor(math.log(largest / len(state.determinants), _GROWTH) + 0.5)
    if enlargements <= 0 or energies.error < _WANTED_ERROR:
        return energies
    ci = LargeCI(hamiltonian)
    random = np.random.default_rng(0)
    last_seconds = 0.0
    for left in reversed(range(enlargements)):
        if not allowance.has_time_to_spare(_GROWTH * last_seconds):
            break
        began = time.monotonic()
        larger = ci.enlarged(state, int(largest / _GROWTH**left))
        if larger is None:
            break
        state = larger
        correction, noise = ci.correction(state, random)
        energies = with_error(state.energy, state.energy + correction, energies.estimate)
        energies = energies._replace(error=math.hypot(energies.error, 2 * noise))
        last_seconds = time.monotonic() - began
        is_hopeless = len(state.determinants) > _FAIR_TRIAL and -correction > HOPELESS_CORRECTION
        if is_hopeless or energies.error < _WANTED_ERROR:
            break
    return energies


class LargeCI:
    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._orbitals = hamiltonian.sector.orbitals
        self._kernels = make_kernels("numba", torch.device("cpu"))
        self._excitations = self._kernels.excitations(hamiltonian)
        self._integrals = integral_arrays(hamiltonian)
        self._small = SelectedCI(hamiltonian, self._kernels)

    def enlarged(self, state: CiState, size: int) -> CiState | None:
        """In about `size` determinants. None where H leads to no more, or the state does not keep its spin."""
        outside, couplings = self._candidates(state, _TERMS_PER_PLACE * size)
        if len(outside) == 0:
            return None
        gains = second_order_gains(self._small.diagonal(outside) - state.energy, couplings)
        added = self._small.best_additions(outside, gains, size - len(state.determinants))
        determinants = np.concatenate([state.determinants, added])
        below = elements_between(self._integrals, determinants, determinants, is_triangle=True)
        matrix = below + below.T + scipy.sparse.diags_array(self._small.diagonal(determinants))
        vectors, energies = lowest_of_spin(matrix, spin_raising(determinants, self._orbitals), 1, state.vector[:, None])
        return CiState(determinants, vectors[:, 0], float(energies[0])) if len(energies) else None

    def correction(self, state: CiState, random: np.random.Generator) -> tuple[float, float]:
        """Epstein–Nesbet's second order, without bias, and its standard error.

        A determinant n outside is drawn at the rate Σ_m |H_nm c_m|. That rate and its gain are then found exactly.
        """
        sizes = np.abs(state.vector)
        positions = (np.arange(_PARENTS) + random.random(_PARENTS)) / _PARENTS
        parents = np.searchsorted(sizes.cumsum()[:-1], positions * sizes.sum())
        rows = self._rows(state.determinants[parents], math.inf, _DRAWS_PER_PARENT, random.random(_PARENTS))
        outside, place = self._outside(state, rows.target)
        matrix = elements_between(self._integrals, outside, state.determinants)
        gains = second_order_gains(self._small.diagonal(outside) - state.energy, matrix @ state.vector)
        is_outside = place >= 0
        shares = (gains / np.maximum(abs(matrix) @ sizes, 1e-300))[place[is_outside]]
        weighted = np.abs(rows.element.numpy()[is_outside]) * shares
        terms = sizes.sum() * np.bincount(rows.source.numpy()[is_outside], weighted, _PARENTS)
        # Each parent is drawn from a stretch of its own, so only neighbours are alike.
        return -float(terms.mean()), float(np.diff(terms).std()) / math.sqrt(2 * _PARENTS)

    def _candidates(self, state: CiState, terms: int) -> tuple[np.ndarray, np.ndarray]:
        """The determinants outside that about the largest `terms` reach, and the sum of those terms at each."""
        sizes = np.abs(state.vector).clip(1e-100)
        leading_row = self._rows(state.determinants[[sizes.argmax()]], 0.0).element.numpy()
        elements = np.sort(np.append(np.abs(leading_row), _SMALLEST_TERM))
        least = elements[-1]
        while least > _SMALLEST_TERM and (len(elements) - np.searchsorted(elements, least / sizes)).sum() < terms:
            least /= 1.3

        # Each threshold needs a table, so determinants share them.
        thresholds = 2 ** np.log2(np.minimum(least / sizes, 2 * elements[-1])).round()
        targets = []
        products = []
        for threshold in np.unique(thresholds):
            members = np.flatnonzero(thresholds == threshold)
            rows = self._rows(state.determinants[members], threshold)
            targets.append(rows.target)
            products.append(rows.element.numpy() * state.vector[members[rows.source.numpy()]])
        outside, place = self._outside(state, torch.cat(targets))
        return outside, np.bincount(place[place >= 0], np.concatenate(products)[place >= 0], len(outside))

    def _rows(
        self, determinants: np.ndarray, threshold: float, draws: int = 0, uniform: np.ndarray | None = None
    ) -> Connections:
        offsets = torch.from_numpy(np.zeros(len(determinants)) if uniform is None else uniform)
        given = torch.from_numpy(determinants)[:, :, None]
        return self._excitations.connect(given, Selection(threshold), draws, offsets)

    def _outside(self, state: CiState, targets: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The distinct targets that the state lacks, and each target's place among them, negative if it has none."""
        size = len(state.determinants)
        reached, place = self._kernels.distinct(torch.cat([torch.from_numpy(state.determinants)[:, :, None], targets]))
        return reached.numpy()[size:, :, 0], place.numpy()[size:] - size  # Numba's come in order of first appearance
