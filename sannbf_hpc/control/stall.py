"""Whether a run has all but stopped gaining while much is left. Growth and projection wait for that."""

from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History, trace

_CHECK_EVERY = 50
_PATIENCE = 1000  # steps for a run that is nearly there to get there as it is
_SLOW = 0.25  # of what is left, gained by doubling the steps: below this a step of twice the work is the better buy


def has_stalled(tolerance: float, step: int, earliest: float, history: History) -> bool:
    """It is asked only now and then, from the step `earliest` on."""
    if step % _CHECK_EVERY or step < earliest:
        return False
    excess = recent_excess(history)
    is_near = excess < (3 if step < _PATIENCE else 2) * tolerance
    return not is_near and energy_fall(trace(history, "energy"))[0] <= _SLOW * excess
