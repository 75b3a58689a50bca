"""What the selected CI says of a state."""

from typing import NamedTuple

from sannbf_hpc.hamiltonian.mean_field import MeanField

#: So many open shells fit in the first space of the selected CI, with all of their states.
FEW_OPEN_SHELLS = 6
CORRECTION_ERROR = 0.1  # of the second-order correction
_UNRELIABLE_CORRECTION = 0.25  # hartree: one so large may be wrong by as much
HOPELESS_CORRECTION = _UNRELIABLE_CORRECTION / 2
_UNCHECKED = 4  # times that error, where no smaller space gives a second estimate
_CONVERGED = 2e-6  # hartree: what Davidson's method and the neglect of tiny elements may leave


class CiEnergies(NamedTuple):
    """The exact energy cannot exceed `variational`. `estimate` adds the second order, and has this `error`."""

    variational: float
    estimate: float
    error: float


def with_error(variational: float, estimate: float, earlier_estimate: float | None) -> CiEnergies:
    """The error is what the last enlargement changed, or a share of the correction."""
    correction = variational - estimate
    share = CORRECTION_ERROR * (_UNCHECKED if earlier_estimate is None else 1) + correction / _UNRELIABLE_CORRECTION
    change = 0.0 if earlier_estimate is None else abs(estimate - earlier_estimate)
    return CiEnergies(variational, estimate, max(share * correction, change, _CONVERGED))


class Root(NamedTuple):
    """An excited state, with a determinant that has much of it."""

    energies: CiEnergies | None
    start: MeanField


def davidson_vectors(states: int) -> int:
    """Return how many the exact iteration holds at most, each with its image."""
    return 2 * states + 10
