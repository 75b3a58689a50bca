"""What a stage does, with no "auto" left. `solver/defaults.py` makes it, a run stores it, and each part gets a slice.

A quantity that adapts during a run has `Bounds`. Where the user has fixed it, the two are equal.
"""

from dataclasses import dataclass
from typing import NamedTuple

from sannbf_hpc.settings import Estimate

NO_STEP_LIMIT = 10**8


class Bounds(NamedTuple):
    lowest: float
    highest: float

    @property
    def is_fixed(self) -> bool:
        return self.lowest == self.highest

    def held(self, value: float) -> float:
        return min(max(value, self.lowest), self.highest)


@dataclass(frozen=True)
class OrbitalChoices:
    """With `may_localize`, the solver samples in local orbitals if the input's are not.

    `is_rotated` says that the user has had an FCIDUMP's orbitals localized. With `is_chained`, local orbitals
    that the solver makes are put in an order that suits DMRG. A small space that `is_like_large` gets no more of a
    selected CI than a large one.
    """

    may_localize: bool
    is_rotated: bool
    is_chained: bool = False
    is_like_large: bool = False


@dataclass(frozen=True)
class SpinChoices:
    """With `may_flip`, a broken-symmetry mean field may call for another coupling than `path`."""

    method: str
    threshold: float
    path: str
    may_flip: bool


@dataclass(frozen=True)
class AnsatzChoices:
    """The network starts with `hidden` units and may grow to `widest`. With `may_project` it may gain a symmetry.

    Up to so many `starts` race. They and later growth may have more `sets`, up to `most_sets`. With `may_split`, a
    time budget decides the sets and the width.
    """

    spin_adapted: bool
    network: str
    hidden: int
    widest: int
    layers: int
    sets: int
    activation: str
    jastrow: bool
    representation: str
    precision: str
    start: str
    is_start_correlated: bool = False
    pair_rows: bool = False
    may_project: bool = False
    starts: int = 1
    most_sets: int = 1
    may_split: bool = False


@dataclass(frozen=True)
class SamplerChoices:
    """The run starts with `walkers` and may grow to `most_walkers`. `start` is where chains begin.

    If their number `is_planned`, a time budget or a GPU may give it any other.
    """

    is_exact: bool
    walkers: int
    most_walkers: int
    exponent: Bounds
    moves: tuple[str, ...]
    thinning: Bounds
    burn_in: int
    restart: bool
    start: str
    is_planned: bool = False


@dataclass(frozen=True)
class LocalEnergyChoices:
    """Elements of at least `threshold` are summed. `control_variate` is "on", "off", or "if it pays"."""

    threshold: float
    draws: Bounds
    guided: bool
    control_variate: str


@dataclass(frozen=True)
class OptimizerChoices:
    """A stage ends after `steps`, or after `seconds` of the whole run, or, if it `stops_early`, once converged.

    A `tolerance` that is only worth having while it comes cheaply gives way to `late_tolerance` in a long run.
    An adaptive rule takes `damping` as the least, and `momentum` as the most.
    """

    steps: int
    stops_early: bool
    seconds: float
    tolerance: float
    rule: str
    rate: float
    schedule: str
    warmup: int
    damping: float
    momentum: float
    max_norm: float
    whitening: float
    weight_decay: float
    spin_every: int
    late_tolerance: float = 0.0


@dataclass(frozen=True)
class DmrgChoices:
    bond_dimension: int
    sweeps: int


@dataclass(frozen=True)
class Choices:
    """All that one stage does.

    Attributes:
        rules: The names of the adaptive rules that are on.
        penalty: Bounds the weight of the overlaps with lower states.
        estimate_seconds: What each estimate may take.
        lanczos: What follows the estimate: "exact", "sampled" or "off". `lanczos_seconds` are for all the states.
        casscf: Whose density matrices the orbitals are optimized with: "exact", "sampled" or "off".
        switched_off: A line for the user on the parts of the method that their keys have cost, if any.
    """

    seed: int
    orbitals: OrbitalChoices
    spin: SpinChoices
    ansatz: AnsatzChoices
    sampler: SamplerChoices
    local_energy: LocalEnergyChoices
    optimizer: OptimizerChoices
    rules: tuple[str, ...]
    penalty: Bounds
    dmrg: DmrgChoices | None
    estimate: Estimate
    estimate_seconds: float
    states: int = 1
    switched_off: str = ""
    lanczos: str = "off"
    lanczos_seconds: float = 0.0
    casscf: str = "off"
