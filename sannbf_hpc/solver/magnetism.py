"""What the states of a spin ladder say together: their gaps, and the couplings of the magnetic centres."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.heisenberg import Fit, fitted, multiplets, of_perfect_spins, pair_sums
from sannbf_hpc.solver.bounds import Gaps, gaps_of
from sannbf_hpc.solver.result import Level, Result

WAVENUMBERS = 219474.6313632  # in a hartree (CODATA 2018)
_FINEST = 0.02 / WAVENUMBERS  # no gap has to be known better, or degenerate spins would never be
_POOR_FIT = 0.05  # of the ladder's height


class SpinState(NamedTuple):
    """The state of this `number`, from 0, among those of a 2S. `correlations` are between the centres, if measured."""

    spin: int
    number: int
    level: Level | Result
    correlations: Measured | None


class Spectrum:
    """The first of the `states` is the one that gaps count from."""

    def __init__(self, states: Sequence[SpinState], centres: Sequence[int]) -> None:
        self.states = states
        self._centres = centres
        self.gaps: Gaps = gaps_of([state.level for state in states])
        counts = multiplets(centres)
        self._magnetic = [row for row, state in enumerate(states) if centres and state.number < counts[state.spin]]
        self.fit = self._fitted()

    def loose(self, tolerance: float) -> list[int]:
        """Return the 2S of the states whose gaps are not known to this share."""
        gaps = map(self.gaps.of, range(len(self.states)))
        is_loose = (error > max(tolerance * abs(gap), _FINEST) for gap, error in gaps)
        return sorted(
            {state.spin for state, own in zip(self.states, is_loose, strict=True) if own and state.number == 0}
        )

    def warnings(self, tolerance: float) -> Iterator[str]:
        if loose := self.loose(tolerance):
            yield (
                f"The gaps of 2S = {', '.join(map(str, loose))} are not known to {100 * tolerance:g}% of their size. "
                "Give each spin more `optimizer.minutes`, or raise `gap_tolerance` if their error bars will do."
            )
        if self.fit is None or self.fit.misfit is None:
            return
        errors = [self.gaps.of(row)[1] for row in self._magnetic]
        if self.fit.misfit > _POOR_FIT * np.ptp(self.gaps.energies[self._magnetic]) + max(errors):
            yield (
                f"The gaps depart from a Heisenberg model by {1e3 * self.fit.misfit:.2f} mHa, so J means little. "
                "Use the gaps themselves, or fit fewer rungs with --spins."
            )

    def notes(self) -> Iterator[str]:
        if not self._centres:
            yield "No J is fitted: the lowest mean field has no two centres with spins of their own."
        elif len(self._magnetic) < 2:
            yield "No J is fitted: fewer than two of these spins can be made from those of the centres."
        elif self.fit is None:
            yield (
                f"No J is fitted: {len(self._centres)} centres need each state's ⟨S_A·S_B⟩. Measure them with "
                "`estimate.groups`, one for each centre, in local orbitals."
            )
        elif any(exchange.j is None for exchange in self.fit.exchanges):
            yield "These states cannot determine every J. More `excited.states` of each spin may, or more spins."

    def _fitted(self) -> Fit | None:
        rows = self._magnetic
        states = [self.states[row] for row in rows]
        totals = np.array([state.spin for state in states])
        measured = [state.correlations for state in states if state.correlations is not None]
        if len(set(totals)) < 2 or (len(self._centres) > 2 and len(measured) < len(rows)):
            return None
        if len(self._centres) == 2:
            correlations = pair_sums(totals, self._centres)[:, None]
            noise = np.zeros_like(correlations)
        else:
            values, noise = np.array(measured).swapaxes(0, 1)[..., *np.triu_indices(len(self._centres), 1)]
            correlations = self._over_degenerate(of_perfect_spins(values, totals, self._centres), totals)
        embedding = np.eye(len(self.states))[rows]
        return fitted(self.gaps.energies[rows], lambda own: self.gaps.error_of(own @ embedding), correlations, noise)

    def _over_degenerate(self, correlations: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Degenerate states mix at random, and only their mean says anything."""
        energies, errors = self.gaps.energies[self._magnetic], self.gaps.errors[self._magnetic]
        is_equal = np.abs(energies[:, None] - energies) < 2 * np.hypot.outer(errors, errors) + _FINEST
        is_equal &= totals[:, None] == totals
        return is_equal @ correlations / is_equal.sum(axis=1, keepdims=True)
