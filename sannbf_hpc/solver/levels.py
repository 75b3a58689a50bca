"""How several states stand to each other: gaps, dipoles and oscillator strengths, and whether they can be trusted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.span import Transitions, eigenstates
from sannbf_hpc.hamiltonian.atomic import AtomicData
from sannbf_hpc.solver.bounds import gaps_of
from sannbf_hpc.solver.result import Level, Radiation
from sannbf_hpc.solver.values import Piece

_LEAST_INDEPENDENCE = 0.1  # below it, unmixing the states would multiply their errors by more than ten


def related_levels(levels: Sequence[Level], transitions: Transitions, atomic: AtomicData | None) -> tuple[Level, ...]:
    """With their gaps, and for a molecule their dipoles."""
    gaps = gaps_of(levels)
    dipoles = None if atomic is None else transitions.between_eigenstates(atomic.dipole)
    related = []
    for number, level in enumerate(levels):
        gap, gap_error = gaps.of(number)
        level = replace(level, gap=gap, gap_error=gap_error, gap_from=gaps.source)
        if atomic is not None and dipoles is not None:
            level = replace(level, radiation=_radiation(level, number, dipoles, atomic.fixed_dipole))
        related.append(level)
    return tuple(related)


def _radiation(level: Level, number: int, dipoles: Measured, fixed_dipole: np.ndarray) -> Radiation:
    """f = ⅔ ΔE |μ|², in the length gauge."""
    transition, error = (part[0, number] * (number > 0) for part in dipoles)
    square = float(transition @ transition)
    square_error = math.sqrt(4 * transition**2 @ error**2 + 2 * (error**4).sum())
    return Radiation(
        dipole=tuple((fixed_dipole + dipoles.value[number, number]).tolist()),
        dipole_error=tuple(dipoles.error[number, number].tolist()),
        transition_dipole=tuple(transition.tolist()),
        transition_dipole_error=tuple(error.tolist()),
        oscillator_strength=2 / 3 * level.gap * square,
        oscillator_strength_error=2 / 3 * math.hypot(level.gap * square_error, level.gap_error * square),
    )


def spectrum_warnings(levels: Sequence[Level], span: Piece) -> Iterator[str]:
    for number, level in enumerate(levels[1:], 2):
        yield from (f"State {number}: {warning}" for warning in level.warnings)
    if eigenstates(span.sums).independence < _LEAST_INDEPENDENCE:
        yield (
            "Two of the states have all but collapsed onto each other, so the higher energies cannot be trusted. Raise "
            "`excited.penalty` or leave it on auto, and raise `optimizer.steps`."
        )


def spectrum_notes(roots: int, states: int) -> Iterator[str]:
    """`roots` counts the excited states that the selected CI found."""
    if roots < states - 1:
        yield (
            f"No small CI could check the states from number {roots + 2} on. Each is the lowest that its start led to, "
            "so one of another symmetry may lie between them. Another `seed`, or `system.irrep`, would show that."
        )
