"""The result of a run. Its fields are the keys of result.json."""

from dataclasses import dataclass
from typing import NamedTuple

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


@dataclass(frozen=True)
class Outcome:
    """A result with its arrays. `reached` has the campaign keys that adapted or that the machine decided."""

    result: Result
    observables: dict[str, Measured]
    reached: dict[str, str | float]
