"""When a stage ends."""

import math

from sannbf_hpc.estimators.error_bars import energy_fall, error_of_mean
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.settings.choices import OptimizerChoices

_FEWEST_STEPS = 8
_FIRST_CHECK = 100
_CHECK_EVERY = 25
_LATE = 500  # steps
_LONG_RUN = 1000
_BOUND_ERROR = 1e-5  # hartree: rounding
_NOTHING_LEFT = 1 / 10  # of the tolerance: so small an excess is safe even if it is guessed ten times too low


def stop_reason(
    choices: OptimizerChoices,
    history: History,
    upper_bound: float = math.inf,
    is_following: bool = False,
    leap: int = 0,
) -> str | None:
    """Return why a stage ends here, or None.

    Args:
        choices: The stage's.
        history: All of its steps.
        upper_bound: An energy that the state is known to reach.
        is_following: Whether it follows a small change of the Hamiltonian. It then began in the right state, so its
            variance may end it.
        leap: The step of its last leap. Only later ones tell whether it has converged.
    """
    steps = len(history)
    if not choices.stops_early:
        return "steps done" if steps >= choices.steps else None
    if is_following and steps >= _FEWEST_STEPS and recent_excess(history) < _NOTHING_LEFT * choices.tolerance:
        return "converged"
    tolerance = choices.tolerance if steps < _LATE else max(choices.tolerance, choices.late_tolerance)
    if has_settled(own := history[leap:], tolerance):
        recent = trace(own[-len(own) // 4 :], "energy")
        # A mixture with a close state has hardly any variance, and falls too slowly to notice.
        if recent.mean() - 2 * error_of_mean(recent) <= upper_bound + max(tolerance, _BOUND_ERROR):
            return "converged"
    return "step limit" if steps >= choices.steps else None


def has_settled(history: History, tolerance: float) -> bool:
    """It is asked only now and then."""
    return len(history) >= _FIRST_CHECK and len(history) % _CHECK_EVERY == 0 and _has_converged(history, tolerance)


def _has_converged(history: History, tolerance: float) -> bool:
    """Whether the energy has stopped falling, and either the variance agrees or the plateau is beyond doubt."""
    fall, error = energy_fall(trace(history, "energy"))
    excess = recent_excess(history)
    if excess < _NOTHING_LEFT * tolerance:
        return True
    if excess > 2 * tolerance:
        return abs(fall) + 2 * error < tolerance / 4
    # Where each doubling costs as much as it does by now, a small variance may vouch for a little more.
    is_vouched_for = excess < 1.25 * tolerance and len(history) >= _LONG_RUN
    return abs(fall) + error < (1.5 if is_vouched_for else 1) * tolerance
