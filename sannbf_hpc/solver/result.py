"""The result of a run. Its fields are the keys of result.json."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.estimators.summary import Sampling
from sannbf_hpc.estimators.verdict import Below


class SpinSummary(NamedTuple):
    path: str | None
    terms: int
    loss: float
    flips: int = 0


class Pretraining(NamedTuple):
    dmrg_energy: float
    energy: float
    energy_error: float
    fidelity: float
    fidelity_error: float
    start_energy: float
    start_energy_error: float
    start_fidelity: float
    start_fidelity_error: float


class Radiation(NamedTuple):
    """Of a molecule's state, in atomic units. The transition is from the lowest state."""

    dipole: tuple[float, ...]
    dipole_error: tuple[float, ...]
    transition_dipole: tuple[float, ...]
    transition_dipole_error: tuple[float, ...]
    oscillator_strength: float
    oscillator_strength_error: float


class Lanczos(NamedTuple):
    """The energy after a Lanczos step, or the `exact` one. Its `gain` on the network's is 0 where noise hides that.

    It is a `bound` if, but for its noise, it cannot lie below the exact energy.
    """

    energy: float
    error: float
    gain: float
    gain_error: float
    exact: bool
    bound: bool
    converged: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def words(self) -> str:
        """For a summary or a report."""
        if self.exact:
            return f"{self.energy:.8f}, by diagonalization"
        kind = "a variational bound" if self.bound else "no bound"
        gain = (
            f"{1e3 * self.gain:.2f} ± {1e3 * self.gain_error:.2f} mHa lower"
            if self.gain
            else "no gain beyond the noise"
        )
        return f"{self.energy:.6f} ± {self.error:.6f}, {kind}: {gain}; {'' if self.converged else 'not '}converged"


class Nevpt2(NamedTuple):
    """`energy` is the `correction` added to the lowest energy that the state has in the active space.

    `error` is the correction's, and `energy_error` that of the sum.
    """

    energy: float
    correction: float
    error: float
    energy_error: float


#: What is said after a gap, by the energies that it is taken from.
GAP_WORDS = {"energy": "", "lanczos": " (by the Lanczos steps)", "exact": " (exact)", "nevpt2": " (with NEVPT2)"}


class Check(NamedTuple):
    """How the state was checked to be the lowest: `by` "exact", "race", "ci", "mean fields" or "none"."""

    by: str
    starts: int
    words: str


class RacedStart(NamedTuple):
    """A start, with its `first_energy` by the `method` that ranked it, and its `energy` after `steps` of the race.

    `pattern` is that of its leading determinant. It is projected on a group of so many `symmetries`.
    """

    pattern: str
    symmetries: int
    method: str
    first_energy: float
    steps: int = 0
    energy: float | None = None
    error: float | None = None


@dataclass(frozen=True)
class Level:
    """One of several states. `gap` is its height above the lowest, by the energies that `gap_from` names."""

    energy: float
    energy_error: float
    gap: float
    gap_error: float
    variance: float
    s2: float
    s2_error: float
    extrapolated: Extrapolated
    irrep: str | int | None
    converged: bool
    warnings: tuple[str, ...]
    radiation: Radiation | None = None
    lanczos: Lanczos | None = None
    gap_from: str = "energy"
    nevpt2: Nevpt2 | None = None


@dataclass(frozen=True)
class Result:
    """docs/formats.md says what each is. Those with defaults are missing from format 1, or from some runs."""

    energy: float
    energy_error: float
    variance: float
    s2: float
    s2_error: float
    parameters: int
    steps: int
    stop_reason: str
    ranks: int
    seconds: float
    converged: bool
    warnings: tuple[str, ...]
    mean_field_energy: float
    likely_excess: float
    sampling: Sampling | None
    spin_function: SpinSummary | None
    extrapolated: Extrapolated | None = None
    irrep: str | int | None = None
    notes: tuple[str, ...] = ()
    excited: tuple[Below, ...] = ()
    pretrain: Pretraining | None = None
    states: tuple[Level, ...] = ()
    lanczos: Lanczos | None = None
    checked: Check | None = None
    starts: tuple[RacedStart, ...] = ()
    nevpt2: Nevpt2 | None = None

    @property
    def levels(self) -> Sequence["Level | Result"]:
        """The figures of each state, by the names that it has for the lowest."""
        return self.states or (self,)


@dataclass(frozen=True)
class Outcome:
    """A result with its arrays.

    Attributes:
        observables: By name. Those of a higher state have names such as "state2.rdm1".
        reached: The campaign keys that adapted or that the machine decided.
        occupations: The configurations that each "leading_configurations" has the weights of, under its name.
        natural_orbitals: For a molecule, the sections of a Molden file.
    """

    result: Result
    observables: dict[str, Measured]
    reached: dict[str, str | float]
    occupations: dict[str, np.ndarray]
    natural_orbitals: str | None
