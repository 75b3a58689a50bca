"""An estimate of the exact energy: the variational one, taken to zero variance.

The excess over the exact energy is the variance times a slope, the inverse of the excitation energy of what the state
lacks. Second-order perturbation theory gives that slope for the excitations that make the variance. Soft ones add to
the energy and hardly to the variance; they show as a steeper line through the run's own history.
"""

import math
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import error_of_mean
from sannbf_hpc.estimators.history import History, since_restart, trace
from sannbf_hpc.estimators.lanczos import Step
from sannbf_hpc.estimators.summary import Summary

_SECOND_ORDER = 1.15  # the harmonic mean of the excitation energies lies below their plain mean
_SLOPE_ERROR = 0.4  # relative; meant to cover the truth nine times in ten (benchmarks/extrapolation.py)
_BEYOND_ONE_STEP = 1.3  # times its gain: what all further steps would make of the same excitations
_FALLS_LEFT = 2.4  # times the gain of the last doubling of the steps, where the error falls as their root
_MOST_MISSED = 3.0  # times the correction: a run that converges exponentially gains far more than it has left
_SHORTEST_BLOCK = 10


class Extrapolated(NamedTuple):
    energy: float
    error: float


class _Point(NamedTuple):
    """`variance` is that of the exact local energy."""

    energy: float
    error: float
    variance: float
    gap: float


def extrapolate(history: History, summary: Summary) -> Extrapolated:
    """From the final estimate and the steps that led to it.

    Both give their typical variance. The tail beyond it is mostly of samples near nodes, which hardly raise the energy,
    and so it goes into the error.
    """
    final = _Point(summary.energy, summary.energy_error, summary.typical_variance, summary.gap)
    octaves = _octaves(since_restart(history))
    excess, error = _excess(final, octaves)
    error = math.hypot(error, _SLOPE_ERROR * tail_excess(summary))
    if len(octaves) > 1:  # a run whose error falls as 1 / steps has as much left as its last doubling gained
        last, before = octaves[:2]
        gained = before.energy - last.energy - math.hypot(before.error, last.error)
        error = max(error, min(gained - excess, _MOST_MISSED * excess))
    return Extrapolated(summary.energy - excess, math.hypot(error, 1.65 * summary.energy_error))


def after_step(history: History, summary: Summary, step: Step) -> Extrapolated:
    """From a Lanczos step, whose gain measures the slope. It misses what is soft, which the history has to show."""
    slope = _BEYOND_ONE_STEP * step.gain / max(summary.typical_variance, 1e-300)
    final = _Point(summary.energy, summary.energy_error, summary.typical_variance, summary.gap)
    octaves = _octaves(since_restart(history))
    soft = _steeper(final, octaves, slope) * final.variance
    if len(octaves) > 1:
        last, before = octaves[:2]
        fall = before.energy - last.energy - slope * (before.variance - last.variance)
        soft = max(soft, min(_FALLS_LEFT * _beyond_noise(fall, math.hypot(before.error, last.error)), 2 * step.gain))
    left = (_BEYOND_ONE_STEP - 1) * step.gain + soft
    # The history shows that there were soft excitations, not that any are left. So the error bar reaches the bound.
    return Extrapolated(step.energy - left, math.hypot(left, 1.65 * _BEYOND_ONE_STEP * step.error))


def tail_excess(summary: Summary) -> float:
    """What the variance's tail would add to the excess, if it were of ordinary excitations."""
    return _second_order_slope(summary.variance, summary.gap) * (summary.variance - summary.typical_variance)


def _second_order_slope(variance: float, gap: float) -> float:
    return _SECOND_ORDER / max(gap, math.sqrt(variance), 1e-9)


def combined(one: Extrapolated, other: Extrapolated) -> Extrapolated:
    """Two independent estimates, weighted by their errors. The error grows where they disagree."""
    spread = math.hypot(one.error, other.error)
    energy = one.energy + (other.energy - one.energy) * (one.error / spread) ** 2
    return Extrapolated(energy, one.error * other.error / spread * max(1.0, abs(one.energy - other.energy) / spread))


def recent_excess(history: History) -> float:
    """How far the last quarter of a run probably lies above the exact energy."""
    history = since_restart(history)
    last = _block(history, len(history) * 3 // 4, len(history))
    return _excess(last, _octaves(history)[1:])[0]


def _excess(point: _Point, earlier: list[_Point]) -> tuple[float, float]:
    """The point's height above the exact energy, and its error."""
    second_order = _second_order_slope(point.variance, point.gap)
    steeper = _steeper(point, earlier, second_order)
    excess = (second_order + steeper) * point.variance
    return excess, _SLOPE_ERROR * excess + steeper * point.variance / 2


def _steeper(point: _Point, earlier: list[_Point], slope: float) -> float:
    """Return by how much the line from the point to those of a clearly higher variance is steeper than `slope`."""
    higher = [own for own in earlier if own.variance > 1.5 * point.variance]
    if not higher:
        return 0.0
    energies, errors, variances, _ = np.array(higher).T
    slopes = (energies - point.energy) / (variances - point.variance)
    noise = np.hypot(errors, point.error) / (variances - point.variance)
    weights = 1 / (noise**2 + (_SLOPE_ERROR * np.maximum(slopes, slope)) ** 2)
    return _beyond_noise(float(weights @ slopes / weights.sum()) - slope, noise.min())


def _beyond_noise(value: float, noise: float) -> float:
    """Return a positive value as far as it can be told from its noise."""
    return max(value, 0.0) ** 3 / (value**2 + noise**2 + 1e-300)


def _octaves(history: History) -> list[_Point]:
    """The last half of the steps, the quarter before it, and the eighth before that."""
    ends = [len(history) // 2**power for power in range(4)]
    return [
        _block(history, first, last) for last, first in zip(ends, ends[1:], strict=False) if first >= _SHORTEST_BLOCK
    ]


def _block(history: History, first: int, last: int) -> _Point:
    """The noise of the draws is measured at some steps only, and its share is taken to change slowly."""
    variances = trace(history, "variance")
    shares = trace(history, "noise") / np.maximum(variances, 1e-300)
    measured = np.flatnonzero(np.isfinite(shares))
    nearest = measured[np.argsort(np.abs(measured - (first + last) / 2))[: max(3, (last - first) // 20)]]
    share = min(float(np.median(shares[nearest])), 0.9) if len(nearest) else 0.0
    energies = trace(history[first:last], "energy")
    variance = (1 - share) * float(np.median(variances[first:last]))
    return _Point(
        float(energies.mean()), error_of_mean(energies), variance, float(np.median(trace(history[first:last], "gap")))
    )
