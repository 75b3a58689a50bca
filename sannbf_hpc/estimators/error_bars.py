"""Error bars from independent chains.

A chain's samples are summed before anything else is done, so their correlation along the chain and the
noise of their weights are both inside the scatter between chains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Measured(NamedTuple):
    value: np.ndarray
    error: np.ndarray


def weighted_mean(weighted_sums: np.ndarray, weight_sums: np.ndarray) -> tuple[float, float]:
    """Σ a / Σ b over chains, and its standard error to first order."""
    chains, total = len(weight_sums), weight_sums.sum()
    mean = weighted_sums.sum() / total
    scatter = ((weighted_sums - mean * weight_sums) ** 2).sum() * chains / max(chains - 1, 1)
    return float(mean), float(np.sqrt(scatter) / total)


def jackknife(
    function: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]], sums: dict[str, np.ndarray]
) -> dict[str, Measured]:
    """Any function of sums [groups, ...], with the scatter of leaving out each group of chains in turn."""
    totals = {name: array.sum(axis=0) for name, array in sums.items()}
    values, groups = function(totals), len(next(iter(sums.values())))
    squares = {name: np.zeros_like(value) for name, value in values.items()}
    for group in range(groups if groups > 1 else 0):
        for name, value in function({name: totals[name] - sums[name][group] for name in sums}).items():
            squares[name] += (value - values[name]) ** 2
    return {name: Measured(values[name], np.sqrt(squares[name] * (groups - 1) / groups)) for name in values}


def recent_energy(energies: np.ndarray, without_steps: float) -> float:
    return float(energies[-50:].mean()) if len(energies) else without_steps


def energy_fall(energies: np.ndarray) -> tuple[float, float]:
    """How far the mean of a trace's last half lies below that of the quarter before, with its error."""
    count = len(energies)
    earlier = energies[count // 4 : count // 2]
    later = energies[count // 2 :]
    return float(earlier.mean() - later.mean()), float(np.hypot(error_of_mean(earlier), error_of_mean(later)))


def error_of_mean(window: np.ndarray) -> float:
    """Of part of a trace. Differences of neighbouring blocks see the noise and its autocorrelation, but no trend."""
    blocks = np.array([block.mean() for block in np.array_split(window, min(10, len(window)))])
    return float(np.sqrt(np.diff(blocks).var() / 2 / len(blocks)))
