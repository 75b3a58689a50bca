"""What the selected CI says of the lowest energy."""

from typing import NamedTuple


class CiEnergies(NamedTuple):
    """The exact energy cannot exceed `variational`. `estimate` adds the second order, and has this `error`."""

    variational: float
    estimate: float
    error: float
