"""What the selected CI says of a state."""

from typing import NamedTuple

from sannbf_hpc.hamiltonian.mean_field import MeanField


class CiEnergies(NamedTuple):
    """The exact energy cannot exceed `variational`. `estimate` adds the second order, and has this `error`."""

    variational: float
    estimate: float
    error: float


class Root(NamedTuple):
    """An excited state, with a determinant that has much of it."""

    energies: CiEnergies | None
    start: MeanField
