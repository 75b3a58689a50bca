"""A start, and how it stands in a race. These need no torch."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.mean_field import MeanField

if TYPE_CHECKING:
    from sannbf_hpc.symmetry.projection import Projector


@dataclass(frozen=True)
class Start:
    """A state that a training can begin with.

    Attributes:
        determinant: The electrons' mean field, or the leading term of `sets`.
        energy: Its correlated energy before any training, by the `method` that ranked it. A short sum is
            extended for that.
        sets: The orbitals [sets, K, N] of the sampled particles, if it is a sum that was varied after its projection.
    """

    determinant: MeanField
    energy: float
    method: str
    sets: np.ndarray | None = None
    projector: "Projector | None" = None

    @property
    def images(self) -> int:
        return len(self.projector) if self.projector else 1

    @property
    def bound(self) -> float:
        """Its energy, if that is of a state of its own and so variational."""
        return math.inf if self.sets is None else self.energy


class Standing(NamedTuple):
    """Of a start after so many `steps`: their recent `energy`, its `error`, and how much it may have `left` to lose.

    `bound` is an energy that its state is known to reach, however slow its training.
    """

    steps: int
    energy: float
    error: float
    left: float
    bound: float = math.inf


class Starts(NamedTuple):
    """Lowest first. The first `entrants` are trained; the others lie clearly higher. Both are 0 without a doubt.

    The search for them `is_cut_short` if the time budget ended it.
    """

    ranked: tuple[Start, ...] = ()
    entrants: int = 0
    is_cut_short: bool = False

    @property
    def has_close_states(self) -> bool:
        """Not where coupled cluster has put all rivals clearly higher. A sum of determinants may mix several states."""
        return self.entrants > 1 or any(start.sets is not None for start in self.ranked)
