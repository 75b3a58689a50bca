"""The lowest energy in the span of a state and its residual vectors, from noisy matrices.

Coefficients that were fitted to some samples would give too low an energy on those. So each group of chains is measured
with coefficients from others, and every group's value is that of one fixed, variational state.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sannbf_hpc.estimators.summary import Sums

_FOLDS = 8
_CAUTION = 1.5  # error bars, which the coefficients lower along with the energy: noise then cannot lure them far
_OF_EXCITED = 2  # the number of its residual vector, which has a mild denominator
_SIGNIFICANT = 2.0  # error bars of the gain
_MOST_ADMIXTURE = 1.0  # of the residual vectors' squared norm to the state's


class Step(NamedTuple):
    """The `energy` after the step, and its `gain` on the state's own. That is 0 where the noise hides it."""

    energy: float
    error: float
    gain: float
    gain_error: float


def lanczos_step(sums: Sums, origin: float, energy: float, error: float, height: float | None = None) -> Step:
    """Return the step.

    Args:
        sums: "overlap" and "hamiltonian" [groups, 1 + V, 1 + V], as `ResidualSpan` has them.
        origin: The energy from which H counts in them.
        energy: The state's, from other samples.
        error: Its error.
        height: Of an excited state above the lowest. The lowest energy in its span would be that of a lower state, so
            it gets one residual vector, and so little of that as at most doubles what it has of those.
    """
    kept = np.s_[:] if height is None else np.s_[:, : 2 * _OF_EXCITED : _OF_EXCITED, : 2 * _OF_EXCITED : _OF_EXCITED]
    overlaps = sums["overlap"][kept]
    hamiltonians = sums["hamiltonian"][kept]
    folds = np.arange(len(overlaps)) % _FOLDS
    by_fold = [_coefficients(overlaps[folds != fold], hamiltonians[folds != fold]) for fold in range(folds.max() + 1)]
    vectors = np.array(by_fold)[folds]
    if height:
        vectors[:, 1] = vectors[:, 1].clip(-1 / abs(height), 0.0)
    lower, lower_terms = _ratio(*(np.einsum("gi,gij,gj->g", vectors, own, vectors) for own in (hamiltonians, overlaps)))
    own, own_terms = _ratio(hamiltonians[:, 0, 0], overlaps[:, 0, 0])
    gain_error = _error_of(own_terms - lower_terms)
    if not own - lower > _SIGNIFICANT * gain_error:
        return Step(energy, error, 0.0, gain_error)
    # The state's own energy is known from both sets of samples, and its noise in these is part of the lower one's.
    share = float(np.clip(lower_terms @ own_terms / (own_terms @ own_terms + error**2), 0.0, 1.0))
    bound = origin + lower + share * (energy - origin - own)
    return Step(bound, math.hypot(_error_of(lower_terms - share * own_terms), share * error), own - lower, gain_error)


def _ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, np.ndarray]:
    """Return Σ above / Σ below, and each group's part of its noise."""
    mean = float(above.sum() / below.sum())
    return mean, (above - mean * below) / below.sum()


def _error_of(terms: np.ndarray) -> float:
    return math.sqrt(terms @ terms * len(terms) / max(len(terms) - 1, 1))


def _coefficients(overlaps: np.ndarray, hamiltonians: np.ndarray) -> np.ndarray:
    """Return those of Ψ, which is 1, and of the residual vectors."""
    overlap = overlaps.sum(axis=0) / overlaps[:, 0, 0].sum()
    sizes, directions = np.linalg.eigh(overlap[1:, 1:])
    is_seen = sizes > max(1e-6 * sizes[-1], 1e-24)
    basis = directions[:, is_seen] / np.sqrt(sizes[is_seen])
    if not is_seen.any():
        return np.eye(len(overlap))[0]
    # The first-order gain in these units is about 1, whatever the system's scale of energy.
    scale = math.sqrt(sizes[-1])

    def cautious_energy(point: np.ndarray) -> float:
        vector = np.r_[1.0, basis @ point]
        energy, terms = _ratio(hamiltonians @ vector @ vector, overlaps @ vector @ vector)
        own_terms = _ratio(hamiltonians[:, 0, 0], overlaps[:, 0, 0])[1]
        return (energy + _CAUTION * _error_of(terms - own_terms)) / scale

    limit = math.sqrt(_MOST_ADMIXTURE / basis.shape[1])
    bounds = [(-limit, limit)] * basis.shape[1]
    first = -1e-3 * basis.T @ hamiltonians[:, 0, 1:].sum(axis=0) / overlaps[:, 0, 0].sum() / scale
    found = minimize(cautious_energy, first.clip(-limit, limit), bounds=bounds, options={"ftol": 1e-12, "gtol": 1e-7})
    return np.r_[1.0, basis @ found.x]
