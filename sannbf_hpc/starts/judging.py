"""Which starts of a race go on. The steps double in each round."""

import math
from collections.abc import Mapping

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall, error_of_mean
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.starts.values import Standing

#: The steps that a start has made at the end of each round. The first round is the heats.
ROUNDS = (24, 48, 96, 192)
_FEWEST_STEPS = 12
_FALLS_LEFT = 2  # times the gain of the last doubling of the steps, as where the error falls like their root
_LATE_FALLS_LEFT = 3.4  # and times that of the last third
_ALIKE = 0.8  # of what two starts have left: they lose so much of it alike
_TIE = 8e-4  # hartree: to choose a start that much too high is no fault


def standing_of(history: History) -> Standing:
    energies = trace(history, "energy")
    if len(energies) < _FEWEST_STEPS:
        return Standing(len(energies), float(energies[-1]) if len(energies) else math.inf, math.inf, math.inf)
    earlier, recent = np.array_split(energies, 3)[1:]
    error = error_of_mean(recent)
    # Where the energy falls exponentially, the last doubling has gained far more than is left.
    late_fall = earlier.mean() - recent.mean() + math.hypot(error, error_of_mean(earlier))
    falls = min(_FALLS_LEFT * energy_fall(energies)[0], _LATE_FALLS_LEFT * late_fall)
    return Standing(len(energies), float(recent.mean()), error, float(max(recent_excess(history), falls)))


def doubt_of(rival: Standing, leader: Standing) -> float:
    """Return how far below the leader the rival may yet end. It is negative where the rival is clearly higher."""
    if math.inf in (rival.error, leader.error):
        return math.inf
    catching_up = rival.left - _ALIKE * min(rival.left, leader.left)
    by_training = leader.energy - rival.energy + catching_up + 2 * math.hypot(rival.error, leader.error)
    return max(by_training, leader.energy - rival.bound)


def leader_of(standings: Mapping[int, Standing]) -> int:
    """Return the start that promises the lowest energy; the first, which ranked best, until that can be told."""
    if any(own.error == math.inf for own in standings.values()):
        return min(standings)
    promised = {number: min(own.energy - own.left / 2, own.bound) for number, own in standings.items()}
    return min(promised, key=lambda number: promised[number])


def survivors_of(standings: Mapping[int, Standing], is_hurried: bool) -> list[int]:
    """Return the leader and the rivals that may still beat it. A race that `is_hurried` keeps only the closer half."""
    leader = leader_of(standings)
    doubts = {number: doubt_of(own, standings[leader]) for number, own in standings.items() if number != leader}
    closest = sorted(doubts, key=lambda number: -doubts[number])[: math.ceil(len(doubts) / 2) if is_hurried else None]
    return sorted([leader, *(number for number in closest if doubts[number] > _TIE)])
