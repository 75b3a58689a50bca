"""A factor that rises while new samples confirm the last direction, and falls while it was noise."""

import math

from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import USUAL_EXPONENT

_WANTED_SIGNAL = 0.1  # lower takes longer steps, with more noise in them
_GAIN = 0.4  # higher follows faster, and follows the signal's own noise


def followed(factor: float, seen: Observation) -> float:
    """Return the factor after this step's signal."""
    signal = seen.last_direction.signal
    # In a peaked state, whose walkers have lowered their exponent, a few rare samples would decide it.
    if math.isnan(signal) or seen.draw.walkers.exponent < USUAL_EXPONENT:
        return 1.0
    surplus = signal - _WANTED_SIGNAL * math.sqrt(max(factor, 1.0))  # soft spin modes keep up a signal at any step
    return factor * math.exp(_GAIN * min(max(surplus, -0.2), 0.4))
