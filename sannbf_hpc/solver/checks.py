"""How a run has checked that its state is the lowest, and what doubt the race has left."""

import math
from typing import NamedTuple

from sannbf_hpc.solver.preparation import is_checked_by_ci
from sannbf_hpc.solver.result import Check, RacedStart
from sannbf_hpc.solver.values import Prepared, Race
from sannbf_hpc.starts.values import Starts

_CUT_SHORT = (
    "The search for the lowest state was cut short at a quarter of `optimizer.minutes`, so this may be an excited "
    "state. Start again with more minutes and another --out."
)


class Raced(NamedTuple):
    """The starts of a run that looked for them, and their race."""

    starts: Starts
    race: Race

    def listed(self, prepared: Prepared) -> tuple[RacedStart, ...]:
        """Return the winner and then the others, those that were trained first."""
        rotation = prepared.space.rotation
        rows = {}
        for number, start in enumerate(self.starts.ranked):
            determinant = start.determinant if rotation is None else start.determinant.rotated(rotation.T)
            row = RacedStart(determinant.pattern, start.images, start.method, start.energy)
            if (standing := self.race.standings.get(number)) and standing.error < math.inf:
                row = row._replace(steps=standing.steps, energy=standing.energy, error=standing.error)
            rows[number] = row
        order = sorted(rows, key=lambda own: (own != self.race.winner, -rows[own].steps, rows[own].energy or 0, own))
        return tuple(rows[number] for number in order)

    def doubt(self, energy: float) -> float:
        """Return how far below the winner's final `energy` a start may lie that the race did not tell from it."""
        doubts = [0.0]
        for number in range(self.starts.entrants):
            if number != self.race.winner:
                own = self.race.standings.get(number)
                reach = -math.inf if own is None or own.error == math.inf else own.energy - own.left - 2 * own.error
                doubts.append(min(self.race.doubts.get(number, math.inf), energy - reach))
        return max(doubts)

    @property
    def upper_bound(self) -> float:
        """The lowest energy of a start that is a state of its own."""
        return min((start.bound for start in self.starts.ranked), default=math.inf)


def doubts_of(prepared: Prepared, raced: Raced | None) -> tuple[str, ...]:
    """Return the warnings of the work before the first step, which an exact energy would settle."""
    return (*prepared.ci_warnings, *[_CUT_SHORT] * _is_cut_short(prepared, raced))


def _is_cut_short(prepared: Prepared, raced: Raced | None) -> bool:
    return prepared.is_cut_short or (raced is not None and raced.starts.is_cut_short)


def check_of(prepared: Prepared, raced: Raced | None, is_exact: bool) -> Check:
    starts = len(raced.starts.ranked) if raced else 0
    if is_exact:
        return Check("exact", starts, "exactly")
    if starts < 2 and _is_cut_short(prepared, raced):
        return Check("none", starts, "not to the end, for lack of time")
    if starts > 1:
        assert raced is not None
        trained = len(raced.race.standings) or 1
        return Check(
            "race", starts, f"by a race of {starts} starts, of which {trained} came close enough to be trained"
        )
    if starts:
        return Check("race", starts, "by a race, in which every start led to the same state")
    if is_checked_by_ci(prepared):
        return Check("ci", 0, "by a selected CI")
    if raced is not None:
        return Check("mean fields", 0, "by a search of mean fields, which found no rival")
    return Check("none", 0, "not at all")
