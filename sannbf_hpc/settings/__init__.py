"""The campaign file as frozen dataclasses. Each key's text here is also its line in the template."""

import re
from dataclasses import dataclass, replace
from typing import Any

from sannbf_hpc.settings.keys import (
    choice,
    duration,
    flag,
    key,
    listed,
    number,
    text,
    value_at,
    walk,
    whole,
    with_values,
)

OBSERVABLES = (
    "spin_correlation",
    "group_spin_correlation",
    "renyi2",
    "rdm1",
    "rdm2",
    "natural_occupations",
    "spin_density",
    "leading_configurations",
    "orbital_entropy",
    "mutual_information",
)
#: These cannot be rotated from the orbitals that are sampled to others.
ORBITAL_BOUND = ("renyi2", "leading_configurations", "orbital_entropy", "mutual_information")


def coupling_path(value: Any) -> str:
    steps = "".join(text(value).lower().split()).replace("u", "+").replace("d", "-")
    if set(steps) - set("+-"):
        raise ValueError('must have a "+" or a "-" for each particle, such as "++-+--"')
    return steps


def _network(value: Any) -> str:
    """The Python interface writes "custom:PARAMETERS:DIGEST" for a user's module."""
    is_custom = isinstance(value, str) and re.fullmatch(r"custom:\d+:[0-9a-f]+", value)
    return value if is_custom else choice("perceptron", "transformer", mlp="perceptron")(value)


ByElement = str | tuple[tuple[str, str], ...]
"""One name for all elements, or pairs of an element and its name."""


def _by_element(value: Any) -> ByElement:
    if isinstance(value, dict) and value:
        return tuple((element, text(name)) for element, name in value.items())
    if not isinstance(value, str):
        raise ValueError('must be a name, or a table such as { Fe = "def2-svp", default = "sto-3g" }')
    return text(value)


def _irrep(value: Any) -> str | int:
    is_name = isinstance(value, str) and value.strip()[:1].isalpha()
    return text(value) if is_name else whole(0, 8)(value)


def _groups(value: Any) -> tuple[tuple[str, tuple[int, ...]], ...]:
    if not isinstance(value, dict):
        raise ValueError("must be a table of orbital lists, such as { Fe1 = [2, 3], Fe2 = [13, 14] }")
    return tuple((name, listed(whole(0), may_be_empty=False)(members)) for name, members in value.items())


@dataclass(frozen=True)
class System:
    fcidump: str | None = key(None, text, "An FCIDUMP file; give this or `atoms`", "active.fcidump")
    source: str | None = key(None, text, "Where to get `fcidump`; shown if it is missing", "ask the authors")
    atoms: str | None = key(None, text, "Geometry as PySCF text or an .xyz file", "N 0 0 0; N 0 0 1.1")
    basis: ByElement = key("sto-3g", _by_element, "A basis that PySCF knows by name, or a table of them by element")
    ecp: ByElement | None = key(
        None, _by_element, 'A core potential by name or by element, or "none". Auto: the one that belongs to the basis'
    )
    relativity: str = key(
        "none", choice("none", "x2c", sfx2c="x2c", sfx2c1e="x2c"), '"none", or "x2c" for scalar relativistic effects'
    )
    unit: str = key(
        "angstrom",
        choice("angstrom", "bohr", a="angstrom", ang="angstrom", ångström="angstrom", b="bohr", au="bohr"),
        'Of `atoms`: "angstrom" or "bohr"',
    )
    charge: int = key(0, whole(-1000, 1000), "Of the molecule")
    orbitals: str | None = key(
        None,
        choice("lowdin", "localized", "canonical", löwdin="lowdin", loewdin="lowdin", localised="localized"),
        '"lowdin", "localized" or "canonical". Auto: the solver chooses, and reports in those of the input',
    )
    frozen: int = key(0, whole(0), "Lowest spatial orbitals kept doubly occupied")
    active: int | None = key(None, whole(1), "Spatial orbitals above the frozen ones. Auto: all")
    select: tuple[str, ...] = key(
        (), listed(text), "Atomic shells from which AVAS picks the active space", ("Fe 3d", "S 3p")
    )
    electrons: int | None = key(None, whole(0), "Active electrons. Auto: from the file or the molecule")
    spin: int | None = key(None, whole(0), "2S, as in PySCF. Auto: the file's MS2, or the lowest that fits")
    irrep: str | int | None = key(
        None, _irrep, "The state's irrep: a name for a molecule, a number for an FCIDUMP. Auto: the lowest of all"
    )


@dataclass(frozen=True)
class SpinCompression:
    method: str | None = key(
        None, choice("quadrature", "als"), '"quadrature" (exact) or "als" (fitted). Auto: "als" only for a `path`'
    )
    threshold: float = key(1e-7, number(1e-13, 0.5), "The fit adds terms until its loss is below this")
    path: str | None = key(
        None, coupling_path, "A + or - for each particle. Auto: all + and then all -, or as the mean field calls for"
    )


@dataclass(frozen=True)
class AnsatzKeys:
    kind: str = key("sa-nnbf", choice("sa-nnbf", "nnbf"), '"sa-nnbf", or "nnbf", which is not spin-pure')
    network: str = key("perceptron", _network, '"perceptron", or "transformer" over the orbitals')
    hidden: int | None = key(None, whole(1, 2**16), "Units in a hidden layer or a token. Auto: grows as the run needs")
    layers: int | None = key(
        None, whole(1, 16), "Hidden layers, or transformer blocks. Auto: 1, or 2 if sampled in local orbitals"
    )
    sets: int | None = key(None, whole(1, 256), "Orbital sets that are summed. Auto: 1")
    activation: str | None = key(
        None, choice("tanh", "silu"), 'Of the perceptron: "tanh" or "silu". Auto: "tanh" if sampled in local orbitals'
    )
    jastrow: bool | None = key(
        None, flag, "A Jastrow factor on the perceptron's spatial occupations. Auto: if sampled in local orbitals"
    )
    pair_rows: bool | None = key(
        None, flag, "Give doubly occupied orbitals output weights of their own. Auto: if sampled in local orbitals"
    )
    representation: str | None = key(
        None,
        choice("electron", "hole", electrons="electron", holes="hole"),
        '"electron" or "hole". Auto: holes if more than half filled',
    )
    precision: str = key("float32", choice("float32", "float64"), 'Of amplitudes: "float32" or "float64"')
    backend: str | None = key(
        None,
        choice("numba", "warp", "torch"),
        '"numba", "warp" or "torch". Auto: numba on a CPU; on an NVIDIA GPU warp if it is installed, and else torch',
    )
    start: str = key("mean-field", choice("mean-field", "random"), '"mean-field" or "random"')
    correlated_start: bool = key(
        True, flag, "Add a fit to coupled cluster to the mean field, if the network has tanh units and a Jastrow factor"
    )
    symmetrize: bool = key(
        True, flag, "Let a stalled run in local orbitals project its state on symmetries that it finds in the integrals"
    )


@dataclass(frozen=True)
class SamplerKeys:
    method: str | None = key(
        None,
        choice("metropolis", "exact"),
        '"metropolis", or "exact" to sum over the space. Auto: exact if it is small',
    )
    walkers: int | None = key(None, whole(1, 2**22), "Samples in a step, over all ranks. Auto: grows as the run needs")
    exponent: float | None = key(None, number(0, 4, above=True), "Walkers sample |Ψ|^exponent. Auto: adapts")
    moves: tuple[str, ...] = key(
        ("single", "double", "exchange"),
        listed(choice("single", "double", "exchange", singles="single", doubles="double"), may_be_empty=False),
        "The kinds of move to propose",
    )
    thinning: int | None = key(None, whole(1, 10**6), "Moves of a walker between samples. Auto: adapts")
    burn_in: int = key(300, whole(0, 10**7), "Moves after the walkers start")
    restart: bool = key(False, flag, "Start the walkers anew at every step, as the paper does")
    start: str | None = key(
        None,
        choice("mean-field", "random", "mps"),
        'Walkers start from "mean-field", "random" or "mps". Auto: the MPS if there is one',
    )


@dataclass(frozen=True)
class LocalEnergyKeys:
    threshold: float | None = key(
        None, number(0), "Smaller matrix elements are sampled; 0 gives the exact sum. Auto: all are sampled"
    )
    samples: int | None = key(None, whole(1, 10**8), "Draws among the small elements. Auto: adapts")
    guided: bool = key(True, flag, "Draw by |H| times a guess of the amplitude; false draws by |H|, as the paper does")
    control_variate: bool | None = key(
        None, flag, "Draw only the difference from the state with frozen orbitals. Auto: where that pays"
    )


@dataclass(frozen=True)
class OptimizerKeys:
    steps: int | None = key(None, whole(0, 10**8), "Run exactly this many. Auto: until converged, or `max_steps`")
    max_steps: int = key(3000, whole(1, 10**8), "The limit when `steps` is auto")
    minutes: float | None = key(
        None, number(0, above=True), "The best result within this time, the final estimate included", 30
    )
    tolerance: float = key(8e-4, number(0, above=True), "Converged when doubling the steps gained less (hartree)")
    rule: str = key("spring", choice("spring", "adamw"), '"spring", or the paper\'s "adamw" (MinSR into AdamW)')
    rate: float | None = key(None, number(0, above=True), "Learning rate. Auto: by rule")
    schedule: str | None = key(
        None,
        choice("inverse", "constant", "paper", "femoco"),
        '"inverse", "constant", "paper" or "femoco". Auto: "inverse" for SPRING, "paper" for AdamW',
    )
    warmup: int = key(0, whole(0), "Steps over which the rate rises from zero")
    damping: float | None = key(None, number(0, above=True), "MinSR's λ. Auto: adapts for SPRING with chains")
    momentum: float | None = key(None, number(0, 0.9999), "SPRING's μ, or AdamW's β1. Auto: adapts with λ")
    max_norm: float | None = key(None, number(0, above=True), "Cap on SPRING's update or AdamW's input. Auto: by rule")
    whiten: bool | None = key(None, flag, "Partly whiten the inputs of the perceptron's layers. Auto: adapts with λ")
    weight_decay: float = key(0.01, number(0), "AdamW only")
    average: bool = key(True, flag, "End with a running average of the parameters")
    spin_every: int = key(50, whole(0), "Steps between measurements of ⟨S²⟩; 0 for none")


@dataclass(frozen=True)
class Estimate:
    samples: int = key(65536, whole(1), "Fresh samples for the final estimate")
    error: float | None = key(None, number(0, above=True), "Go on until the error bar is below this", 1e-4)
    pieces: int = key(1, whole(1, 4096), "Independent parts, which `submit` runs side by side")
    observables: tuple[str, ...] = key((), listed(choice(*OBSERVABLES)), "Any of " + ", ".join(OBSERVABLES))
    groups: tuple[tuple[str, tuple[int, ...]], ...] | None = key(
        None, _groups, "Named orbitals, counted from 0, for ⟨S_A·S_B⟩", (("left", (0, 1)), ("right", (2, 3)))
    )

    @property
    def correlates_spins(self) -> bool:
        return bool(self.groups) or "spin_correlation" in self.observables

    def needs_two_body(self, is_rotated: bool) -> bool:
        """Spin correlations in other orbitals than the sampled ones take the whole two-body density matrix."""
        return "rdm2" in self.observables or (self.correlates_spins and is_rotated)


@dataclass(frozen=True)
class Checkpoint:
    seconds: float = key(60.0, number(0), "Time between checkpoints")
    walltime: float | None = key(None, duration, "Save and stop with status 75 after this long", "04:00:00")


@dataclass(frozen=True)
class Pretrain:
    bond_dimension: int | None = key(None, whole(1, 20000), "Of the spin-adapted DMRG; turns pretraining on", 100)
    sweeps: int = key(10, whole(1, 1000), "DMRG sweeps")
    steps: int = key(300, whole(0, 10**8), "Steps that fit the network to the MPS")


@dataclass(frozen=True)
class Excited:
    states: int = key(1, whole(1, 64), "How many of the lowest states of this spin and irrep to find in one run")
    below: tuple[str, ...] = key((), listed(text), "Finished runs of the same system and spin; finds the next state")
    penalty: float | None = key(
        None, number(0, above=True), "On the squared overlap, in hartree; it must exceed the gap. Auto: adapts"
    )


@dataclass(frozen=True)
class Settings:
    seed: int = key(1, whole(0, 2**63 - 1), "Every random number follows from this")
    device: str = key("auto", choice("auto", "cpu", "cuda", gpu="cuda"), '"auto", "cpu" or "cuda"')
    memory: float | None = key(None, number(0, above=True), "GiB that a rank may use. Auto: its share of the host's")
    reference: float | None = key(None, number(), "A known energy, for reports only", -3.0)
    system: System = System()
    spin_function: SpinCompression = SpinCompression()
    ansatz: AnsatzKeys = AnsatzKeys()
    sampler: SamplerKeys = SamplerKeys()
    local_energy: LocalEnergyKeys = LocalEnergyKeys()
    optimizer: OptimizerKeys = OptimizerKeys()
    estimate: Estimate = Estimate()
    checkpoint: Checkpoint = Checkpoint()
    pretrain: Pretrain = Pretrain()
    excited: Excited = Excited()
    stage: tuple[dict[str, Any], ...] = ()

    def stages(self) -> list["Settings"]:
        """The settings of each optimization stage. A network keeps its width until a stage sets another."""
        stages, base = [], replace(self, stage=())
        for overrides in self.stage or ({},):
            stages.append(with_values(base, overrides))
            base = with_values(base, {"ansatz.hidden": stages[-1].ansatz.hidden})
        return stages

    def chosen(self, *prefixes: str) -> dict[str, Any]:
        """The keys that differ from their defaults: all, or those that start with a prefix."""
        return {
            dotted: value_at(self, dotted)
            for dotted, field in walk(Settings)
            if dotted.startswith(prefixes or "") and value_at(self, dotted) != field.default
        }

    def as_table(self) -> dict[str, Any]:
        """Nested as in a campaign file, which `settings.files.from_table` reads back."""
        table = _nested({dotted: value_at(self, dotted) for dotted, _ in walk(Settings)})
        for section, name in (("estimate", "groups"), ("system", "basis"), ("system", "ecp")):
            if isinstance(table[section][name], tuple):
                table[section][name] = dict(table[section][name])
        return table | {"stage": [_nested(overrides) for overrides in self.stage]}


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for dotted, value in values.items():
        section, _, name = dotted.rpartition(".")
        (table.setdefault(section, {}) if section else table)[name] = value
    return table
