"""The result of a run. Its fields are the keys of result.json."""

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


@dataclass(frozen=True)
class Level:
    """One of several states. `gap` is its height above the lowest."""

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
