"""When a stage ends."""

from collections.abc import Sequence

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.settings import Optimizer

_FIRST_CHECK, _CHECK_EVERY = 100, 25


def stop_reason(options: Optimizer, history: Sequence[tuple[float, ...]]) -> str | None:
    """Converged means that the energy's fall, and the noise that could hide one, are below the tolerance."""
    steps = len(history)
    if options.steps is not None:
        return "steps done" if steps >= options.steps else None
    if steps >= _FIRST_CHECK and steps % _CHECK_EVERY == 0:
        fall, error = energy_fall(np.array([row[0] for row in history]))
        if abs(fall) + error < options.tolerance:
            return "converged"
    return "step limit" if steps >= options.max_steps else None
