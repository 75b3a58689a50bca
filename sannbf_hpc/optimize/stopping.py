"""When a stage ends."""

from collections.abc import Sequence

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.estimators.summary import likely_excess
from sannbf_hpc.optimize.step import StepRecord
from sannbf_hpc.settings import Optimizer

_FIRST_CHECK, _CHECK_EVERY, _LONG_RUN = 100, 25, 1000
_CALM_STEPS, _WILD_STEPS = 100, 4


def stop_reason(options: Optimizer, history: Sequence[tuple[float, ...]]) -> str | None:
    """`history` has rows that start as a StepRecord."""
    steps = len(history)
    if options.steps is not None:
        return "steps done" if steps >= options.steps else None
    if steps >= _CALM_STEPS + _WILD_STEPS and _has_run_away(_trace(history[-_CALM_STEPS - _WILD_STEPS :])):
        return "ran away"
    if steps >= _FIRST_CHECK and steps % _CHECK_EVERY == 0 and _has_converged(_trace(history), options.tolerance):
        return "converged"
    return "step limit" if steps >= options.max_steps else None


def _trace(history: Sequence[tuple[float, ...]]) -> dict[str, np.ndarray]:
    return dict(zip(StepRecord._fields, np.array(history).T, strict=False))


def _has_run_away(trace: dict[str, np.ndarray]) -> bool:
    """Step after step lies far above the calm ones before, by more than mixing low states could explain."""
    calm, wild = slice(None, -_WILD_STEPS), slice(-_WILD_STEPS, None)
    energy, variance, samples = (np.median(trace[name][calm]) for name in ("energy", "variance", "distinct"))
    is_high = trace["energy"][wild].min() > energy + 5 * np.sqrt(variance / samples)
    return bool(is_high and trace["variance"][wild].min() > max(20 * variance, 1.0))


def _has_converged(trace: dict[str, np.ndarray], tolerance: float) -> bool:
    """The energy has stopped falling, and either the variance agrees or the plateau is beyond doubt."""
    fall, error = energy_fall(trace["energy"])
    variance, noise, gap = (
        np.nanmedian(trace[name][-len(trace[name]) // 4 :]) for name in ("variance", "noise", "gap")
    )
    excess = likely_excess(max(variance - noise, 0.0), gap)
    if excess > 2 * tolerance:
        return abs(fall) + 2 * error < tolerance / 4
    # Where each doubling costs as much as it does by now, a small variance may vouch for a little more.
    is_vouched_for = excess < 1.25 * tolerance and len(trace["energy"]) >= _LONG_RUN
    return abs(fall) + error < (1.5 if is_vouched_for else 1) * tolerance
