"""What the Lanczos step or the exact iteration has made of a state, and which energies a difference is taken from."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.estimators.lanczos import lanczos_step
from sannbf_hpc.estimators.summary import Summary
from sannbf_hpc.solver.result import Lanczos, Nevpt2
from sannbf_hpc.solver.values import Correction, Exact, LowerState, Piece, merged

_EXACT_ERROR = 1e-8  # hartree: about what the integrals' own digits allow


def exact_bound(exact: Exact, number: int, summary: Summary) -> Lanczos | None:
    """Return that of the state of this `number`, counted from 0. An iteration that was cut short still bounds it."""
    if number >= len(exact.energies) or not (exact.is_converged or exact.energies[number] < summary.energy):
        return None
    energy = exact.energies[number]
    return Lanczos(energy, _EXACT_ERROR, summary.energy - energy, summary.energy_error, exact.is_converged, bound=True)


def sampled_bound(pieces: Sequence[Piece], summary: Summary, below: Sequence[LowerState]) -> Lanczos | None:
    """Return None if there was no time for a round. Above the lowest state it is no bound: H mixes in those below."""
    sampled = [piece for piece in pieces if piece.rounds]
    if not sampled:
        return None
    height = max((summary.energy - lower.energy for lower in below), default=None)
    step = lanczos_step(merged(sampled), pieces[0].origin, summary.energy, summary.energy_error, height)
    return Lanczos(*step, exact=False, bound=not below)


class HasEnergies(Protocol):
    @property
    def energy(self) -> float: ...

    @property
    def energy_error(self) -> float: ...

    @property
    def lanczos(self) -> Lanczos | None: ...

    @property
    def extrapolated(self) -> Extrapolated | None: ...

    @property
    def nevpt2(self) -> Nevpt2 | None: ...


class Gaps(NamedTuple):
    """The energies of some states, to take differences of. `source` names them, as a key of `GAP_WORDS`.

    `errors` are statistical. `excesses` are what the optimization has probably left, and have errors of their own.
    """

    source: str
    energies: np.ndarray
    errors: np.ndarray
    excesses: np.ndarray
    excess_errors: np.ndarray

    def error_of(self, weights: np.ndarray) -> float:
        """Return that of a sum of the energies with these weights. Equal excesses cancel in a difference."""
        return math.hypot(*(weights * self.errors), weights @ self.excesses, *(weights * self.excess_errors))

    def of(self, number: int) -> tuple[float, float]:
        """Return one state's gap above the first, and its error."""
        each = np.eye(len(self.energies))
        return float(self.energies[number] - self.energies[0]), self.error_of(each[number] - each[0])


def gaps_of(states: Sequence[HasEnergies]) -> Gaps:
    """Return the best energies that all of them have. Where only some had a gain, its lack would pass for a gap."""
    steps = [state.lanczos for state in states if state.lanczos and _has_gained(state.lanczos)]
    if len(steps) < len(states):
        source = "energy"
        energies, errors = np.array([(state.energy, state.energy_error) for state in states]).T
    else:
        source = "exact" if all(step.exact for step in steps) else "lanczos"
        energies, errors = np.array([(step.energy, step.error) for step in steps]).T
    limits = [state.extrapolated or (energy, 0.0) for state, energy in zip(states, energies, strict=True)]
    exact, excess_errors = np.array(limits).T
    gaps = Gaps(source, energies, errors, np.maximum(energies - exact, 0), excess_errors)
    if not all(state.nevpt2 for state in states):
        return gaps
    corrections, noise = np.array([state.nevpt2[1:3] for state in states if state.nevpt2]).T
    return gaps._replace(source="nevpt2", energies=energies + corrections, errors=np.hypot(errors, noise))


def corrected(state: HasEnergies, correction: Correction) -> Nevpt2:
    """Return a state's lowest energy with the correction of NEVPT2."""
    step = state.lanczos
    energy, error = step[:2] if step and _has_gained(step) else (state.energy, state.energy_error)
    return Nevpt2(energy + correction.energy, correction.energy, correction.error, math.hypot(error, correction.error))


def _has_gained(step: Lanczos) -> bool:
    return step.exact or step.gain > 0
