"""What each stage hands on. `store/` turns these into files."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from sannbf_hpc.ci.energies import CiEnergies
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.mps.dmrg import Blocks
from sannbf_hpc.settings.choices import AnsatzChoices
from sannbf_hpc.spin.function import SpinFunction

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
    """

    space: ActiveSpace
    mean_field: MeanField
    start: MeanField | None = None
    ci: CiEnergies | None = None
    start_irrep: str | int | None = None

    @property
    def determinant(self) -> MeanField:
        """The one that the run starts from."""
        return self.start or self.mean_field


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
    """A finished run below an excited one. `ansatz.hidden` is the width that it ended with."""

    folder: str
    energy: float
    energy_error: float
    converged: bool
    ansatz: AnsatzChoices
    spin: SpinFunction | None
    parameters: "Tensor"
    walkers: "Walkers"
    projector: "Projector | None" = None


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
class Piece:
    """Part of an estimate. Its local energies count from `origin`. An exact sum has no `walkers`."""

    origin: float
    sums: Sums
    rounds: int = 0
    walkers: "Walkers | None" = None
