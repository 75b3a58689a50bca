"""What each stage hands on. `store/` turns these into files."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ci.energies import CiEnergies
from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.mps.dmrg import Blocks
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.solver.result import Lanczos, Nevpt2
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.starts.values import Standing

if TYPE_CHECKING:  # these need torch, which `status` and `report` do not wait for
    from torch import Tensor

    from sannbf_hpc.optimize.pretraining import Fit
    from sannbf_hpc.optimize.progress import Progress
    from sannbf_hpc.optimize.safeguards import Fallback
    from sannbf_hpc.sampling.sampler import Walkers
    from sannbf_hpc.symmetry.projection import Projector


@dataclass(frozen=True)
class Prepared:
    """The electrons' problem in the orbitals that are sampled.

    Attributes:
        start: Another determinant to start from, where the mean field belongs to an excited state.
        ci: The selected CI's energies, where the space allows one.
        start_irrep: The irrep of the start, where the sampled orbitals have none but the input's do.
        ci_warnings: Of states that the CI cannot order. An exact energy settles them.
        is_cut_short: Whether the time budget ended the search for the mean field, or its check by the CI.
    """

    space: ActiveSpace
    mean_field: MeanField
    start: MeanField | None = None
    ci: CiEnergies | None = None
    start_irrep: str | int | None = None
    ci_warnings: tuple[str, ...] = ()
    is_cut_short: bool = False

    @property
    def determinant(self) -> MeanField:
        """The one that the run starts from."""
        return self.start or self.mean_field

    def coupled_determinant(self, coupling: "Coupling | None") -> MeanField:
        """Return the start whose α and β orbitals are the two groups of the spin function."""
        start = self.determinant
        return start.broken_symmetry if coupling is not None and coupling.flips and start.broken_symmetry else start

    def starting_from(self, determinant: MeanField) -> "Prepared":
        """Return it with another start, whose S_z may lie below S."""
        if determinant.alpha.shape != self.mean_field.alpha.shape:
            determinant = replace(self.mean_field, broken_symmetry=determinant)
        return replace(self, start=determinant, start_irrep=None)


@dataclass(frozen=True)
class Coupling:
    """The spin function, of a `path`, or with the S_z of its determinant `flips` below S."""

    function: SpinFunction
    path: str | None
    flips: int
    loss: float


class Dmrg(NamedTuple):
    energy: float
    blocks: Blocks


@dataclass(frozen=True)
class LowerState:
    """A finished run below an excited one. `ansatz` has the width and the sets that it ended with."""

    folder: str
    energy: float
    energy_error: float
    converged: bool
    ansatz: AnsatzChoices
    spin: SpinFunction | None
    parameters: "Tensor"
    walkers: "Walkers"
    projector: "Projector | None" = None
    lanczos: Lanczos | None = None
    extrapolated: Extrapolated | None = None
    nevpt2: Nevpt2 | None = None


class Neighbour(NamedTuple):
    """The network of a nearby geometry's run, with the `shape` that it began in and the `flips` of its `Coupling`.

    This run's orbital p is most like `signs[p]` times its orbital `sources[p]`.
    """

    shape: Shape
    flips: int
    progress: "Progress"
    sources: np.ndarray
    signs: np.ndarray


@dataclass(frozen=True)
class Training:
    """A checkpoint.

    Attributes:
        fingerprint: Of the Hamiltonian that it belongs to.
        fits: After pretraining, that of the fitted network and that of the start.
        overlaps: Once finished, the squared overlap with each state below, and its error.
        made_on: The kind of device and the back end of its last step.
    """

    progress: "Progress"
    history: list[StepRecord]
    fallback: "Fallback"
    fingerprint: str
    stop_reason: str = "unfinished"
    fits: "tuple[Fit, Fit] | None" = None
    overlaps: tuple[tuple[float, float], ...] = ()
    made_on: tuple[str, str] | None = None


@dataclass(frozen=True)
class Race:
    """All by the numbers of the starts. It is empty where there was no race.

    Attributes:
        trainings: Of the starts that are still in it. At its end that is the winner alone.
        standings: Of every start when it was last judged.
        doubts: For each that is out, how far below the leader it might yet have ended.
        round: How many have been judged.
    """

    trainings: Mapping[int, Training] = field(default_factory=dict)
    standings: Mapping[int, Standing] = field(default_factory=dict)
    doubts: Mapping[int, float] = field(default_factory=dict)
    round: int = 0

    @property
    def winner(self) -> int:
        return min(self.trainings, default=0)


@dataclass(frozen=True)
class Piece:
    """Part of an estimate. Its local energies count from `origin`. An exact sum has no `walkers`."""

    origin: float
    sums: Sums
    rounds: int = 0
    walkers: "Walkers | None" = None


def merged(pieces: list[Piece]) -> Sums:
    """Chain i of every piece starts from the same walker, so their sums count as one chain's."""
    first, *rest = (piece.sums for piece in pieces)
    return {name: sum((sums[name] for sums in rest), first[name]) for name in first}


@dataclass(frozen=True)
class Exact:
    """The lowest `energies` after so many `rounds` of the exact iteration. Only an unfinished one has its `vectors`.

    `spin_correlations` [states, K, K] are there if some groups' were asked for.
    """

    energies: tuple[float, ...]
    residual: float
    is_converged: bool = False
    rounds: int = 0
    vectors: np.ndarray | None = None
    spin_correlations: np.ndarray | None = None


@dataclass(frozen=True)
class Casscf:
    """The space after so many `rounds`, the last of which has lowered the `energy` by its `gain`."""

    space: ActiveSpace
    rounds: int = 0
    energy: float = 0.0
    gain: float = 0.0
    is_converged: bool = False


class Correction(NamedTuple):
    """Of NEVPT2. `classes` has each one's energy by name."""

    energy: float
    error: float
    classes: dict[str, float]
    warnings: tuple[str, ...]
