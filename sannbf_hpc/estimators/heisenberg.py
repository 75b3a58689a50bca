"""The couplings of H = Σ J_AB S_A·S_B, from the energies of some states and their ⟨S_A·S_B⟩."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_RESOLVED = 0.02  # of the largest ⟨S_A·S_B⟩: the states must tell couplings apart by this much, beyond their noise


class Exchange(NamedTuple):
    """One J for some `pairs` of centres that every state has alike. It is None if the states cannot determine it."""

    pairs: tuple[tuple[int, int], ...]
    j: float | None
    error: float | None


class Fit(NamedTuple):
    """`misfit` is the rms departure from the model, or None if any energies would have fitted."""

    exchanges: list[Exchange]
    misfit: float | None


def multiplets(spins: Sequence[int]) -> Counter[int]:
    """Return how many states of each 2S some centres have, given twice their spins."""
    counts = Counter({0: 1})
    for spin in spins:
        coupled: Counter[int] = Counter()
        for total, count in counts.items():
            coupled.update(dict.fromkeys(range(abs(total - spin), total + spin + 1, 2), count))
        counts = coupled
    return counts


def pair_sums(totals: np.ndarray, spins: Sequence[int]) -> np.ndarray:
    """Return Σ ⟨S_A·S_B⟩ over all pairs of perfect spins, in states of these 2S."""
    return (totals * (totals + 2) - sum(spin * (spin + 2) for spin in spins)) / 8


def of_perfect_spins(measured: np.ndarray, totals: np.ndarray, spins: Sequence[int]) -> np.ndarray:
    """Return ⟨S_A·S_B⟩ [states, pairs] scaled up by what the bonds to the ligands have taken of the centres' spins."""
    sums = measured.sum(axis=1)
    return measured * (pair_sums(totals, spins) @ sums) / (sums @ sums)


def fitted(
    energies: np.ndarray, error_of: Callable[[np.ndarray], float], correlations: np.ndarray, noise: np.ndarray
) -> Fit:
    """Fit by least squares, with all states weighed alike: the model's misfit outweighs their noise.

    Args:
        energies: Of the states.
        error_of: Gives the error of a sum of the energies, from its weights.
        correlations: ⟨S_A·S_B⟩ [states, pairs], in the order of `itertools.combinations`. `noise` has their errors.
    """
    centres = round((1 + np.sqrt(1 + 8 * correlations.shape[1])) / 2)
    pairs = list(itertools.combinations(range(centres), 2))
    resolution = _RESOLVED * np.abs(correlations).max() + 4 * noise.max()
    firsts = [int(np.argmax(np.abs(correlations.T - own).max(axis=1) < resolution)) for own in correlations.T]
    members = np.equal.outer(firsts, np.unique(firsts))
    design = (correlations - correlations.mean(axis=0)) @ members
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    kept = sizes > resolution
    inverse = right[kept].T @ (left[:, kept] / sizes[kept]).T
    heights = energies - energies.mean()
    couplings = inverse @ heights
    from_noise = np.sqrt(noise**2 @ (members @ couplings) ** 2)

    exchanges = []
    for number, weights in enumerate(inverse):
        own = tuple(pair for pair, is_member in zip(pairs, members[:, number], strict=True) if is_member)
        error = float(np.hypot(error_of(weights), np.linalg.norm(weights * from_noise)))
        is_determined = np.linalg.norm(right[kept, number]) ** 2 > 1 - _RESOLVED**2
        exchanges.append(Exchange(own, float(couplings[number]), error) if is_determined else Exchange(own, None, None))
    could_fail = len(energies) > kept.sum() + 1
    return Fit(exchanges, float(np.std(heights - design @ couplings)) if could_fail else None)
