"""The campaign file as frozen dataclasses. Each key's text here is also its line in the template."""

import re
from dataclasses import dataclass, replace
from typing import Any

from sannbf_hpc.settings.keys import (
    Role,
    choice,
    duration,
    flag,
    key,
    keys_with,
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
ORBITAL_BOUND = ("renyi2", "leading_configurations", "mutual_information")

# The roles that many keys share.
_MOLECULE = Role.SYSTEM | Role.MOLECULE
_NETWORK = Role.STATE | Role.FIXED_AUTO
_SPIN = Role.START | Role.SPIN_FUNCTION
_TRAINING = Role.TRAINING | Role.PER_STAGE
_LENGTH = _TRAINING | Role.LENGTH
_SAMPLING = _TRAINING | Role.MEASURING
_CHAINS = _SAMPLING | Role.CHAINS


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


def _active(value: Any) -> int | tuple[int, ...]:
    is_list = isinstance(value, list | tuple) or (isinstance(value, str) and "," in value)
    return listed(whole(0), may_be_empty=False)(value) if is_list else whole(1)(value)


def _groups(value: Any) -> tuple[tuple[str, tuple[int, ...]], ...]:
    if not isinstance(value, dict):
        raise ValueError("must be a table of orbital lists, such as { Fe1 = [2, 3], Fe2 = [13, 14] }")
    return tuple((name, listed(whole(0), may_be_empty=False)(members)) for name, members in value.items())


@dataclass(frozen=True)
class System:
    fcidump: str | None = key(
        None, text, "An FCIDUMP file; give this, `atoms` or `orbital_file`", "active.fcidump", role=Role.SYSTEM
    )
    source: str | None = key(
        None, text, "Where to get `fcidump`; shown if it is missing", "ask the authors", role=Role.SYSTEM
    )
    atoms: str | None = key(
        None, text, "Geometry as PySCF text or an .xyz file", "N 0 0 0; N 0 0 1.1", role=Role.SYSTEM
    )
    orbital_file: str | None = key(
        None,
        text,
        "A Molden file or PySCF checkpoint, which brings the orbitals, the geometry and the basis",
        "orbitals.molden",
        role=_MOLECULE,
    )
    basis: ByElement = key(
        "sto-3g",
        _by_element,
        "A basis that PySCF knows by name, or a table of them by element",
        role=_MOLECULE | Role.NAMED_ENTRIES,
    )
    ecp: ByElement | None = key(
        None,
        _by_element,
        'A core potential by name or by element, or "none". Auto: the one that belongs to the basis',
        role=_MOLECULE | Role.NAMED_ENTRIES,
    )
    relativity: str = key(
        "none",
        choice("none", "x2c", sfx2c="x2c", sfx2c1e="x2c"),
        '"none", or "x2c" for scalar relativistic effects',
        role=_MOLECULE,
    )
    unit: str = key(
        "angstrom",
        choice("angstrom", "bohr", a="angstrom", ang="angstrom", ångström="angstrom", b="bohr", au="bohr"),
        'Of `atoms`: "angstrom" or "bohr"',
        role=_MOLECULE,
    )
    charge: int = key(0, whole(-1000, 1000), "Of the molecule", role=_MOLECULE)
    orbitals: str | None = key(
        None,
        choice("lowdin", "localized", "canonical", löwdin="lowdin", loewdin="lowdin", localised="localized"),
        '"lowdin", "localized" or "canonical". Auto: the solver chooses, and reports in those of the input',
        role=Role.SYSTEM | Role.START,
    )
    frozen: int | None = key(
        None,
        whole(0),
        "Lowest spatial orbitals kept doubly occupied. Auto: what `active` and `electrons` leave, or none",
        role=Role.SYSTEM,
    )
    active: int | tuple[int, ...] | None = key(
        None,
        _active,
        "How many orbitals above the frozen ones or by `select`; or a list of them, counted from 0. Auto: all",
        role=Role.SYSTEM,
    )
    select: tuple[str, ...] = key(
        (),
        listed(text),
        'Atomic shells, or "pi", from which AVAS picks the active space',
        ("Fe 3d", "S 3p"),
        role=_MOLECULE,
    )
    select_threshold: float = key(
        0.2, number(0, 1, above=True), "The least weight in those shells of an active orbital", role=_MOLECULE
    )
    orbital_spin: int | None = key(
        None,
        whole(0),
        "2S of the mean field that gives the orbitals. Auto: the state's, or high spin for d and f shells",
        role=_MOLECULE,
    )
    relax: bool | None = key(
        None,
        flag,
        "Carry the selected space into a mean field of the state's own spin. Auto: in a ladder that needs it",
        role=_MOLECULE,
    )
    casscf: bool = key(False, flag, "Optimize the orbitals first, by CASSCF", role=Role.MOLECULE | Role.START)
    electrons: int | None = key(
        None, whole(0), "Active electrons. Auto: from the file or the molecule", role=Role.SYSTEM
    )
    spin: int | None = key(
        None, whole(0), "2S, as in PySCF. Auto: the file's MS2, or the lowest that fits", role=Role.SYSTEM
    )
    irrep: str | int | None = key(
        None,
        _irrep,
        "The state's irrep: a name for a molecule, a number for an FCIDUMP. Auto: the lowest of all",
        role=Role.SYSTEM,
    )

    @property
    def is_molecule(self) -> bool:
        return self.atoms is not None or self.orbital_file is not None


@dataclass(frozen=True)
class SpinCompression:
    method: str | None = key(
        None,
        choice("quadrature", "als"),
        '"quadrature" (exact) or "als" (fitted). Auto: "als" only for a `path`',
        role=_SPIN,
    )
    threshold: float = key(1e-7, number(1e-13, 0.5), "The fit adds terms until its loss is below this", role=_SPIN)
    path: str | None = key(
        None,
        coupling_path,
        "A + or - for each particle. Auto: all + and then all -, or as the mean field calls for",
        role=_SPIN,
    )


@dataclass(frozen=True)
class AnsatzKeys:
    kind: str = key(
        "sa-nnbf", choice("sa-nnbf", "nnbf"), '"sa-nnbf", or "nnbf", which is not spin-pure', role=Role.STATE
    )
    network: str = key("perceptron", _network, '"perceptron", or "transformer" over the orbitals', role=Role.STATE)
    hidden: int | None = key(
        None,
        whole(1, 2**16),
        "Units in a hidden layer or a token. Auto: grows as the run needs",
        role=Role.STATE | Role.PER_STAGE,
    )
    layers: int | None = key(
        None,
        whole(1, 16),
        "Hidden layers, or transformer blocks. Auto: 1, or 2 if sampled in local orbitals",
        role=_NETWORK,
    )
    sets: int | None = key(
        None,
        whole(1, 256),
        "Orbital sets that are summed. Auto: 1, or more for many open shells or a large budget",
        role=_NETWORK,
    )
    activation: str | None = key(
        None,
        choice("tanh", "silu"),
        'Of the perceptron: "tanh" or "silu". Auto: "tanh" if sampled in local orbitals',
        role=_NETWORK,
    )
    jastrow: bool | None = key(
        None,
        flag,
        "A Jastrow factor on the perceptron's spatial occupations. Auto: if sampled in local orbitals",
        role=_NETWORK,
    )
    pair_rows: bool | None = key(
        None,
        flag,
        "Give doubly occupied orbitals output weights of their own. Auto: if sampled in local orbitals",
        role=_NETWORK,
    )
    representation: str | None = key(
        None,
        choice("electron", "hole", electrons="electron", holes="hole"),
        '"electron" or "hole". Auto: holes if more than half filled',
        role=_NETWORK | Role.DMRG,
    )
    precision: str = key(
        "float32", choice("float32", "float64"), 'Of amplitudes: "float32" or "float64"', role=_SAMPLING
    )
    backend: str | None = key(
        None,
        choice("numba", "warp", "torch"),
        '"numba", "warp" or "torch". Auto: numba on a CPU; on an NVIDIA GPU warp if it is installed, and else torch',
        role=Role.JOB,
    )
    start: str = key("mean-field", choice("mean-field", "random"), '"mean-field" or "random"', role=Role.STATE)
    starts: int | None = key(
        None, whole(1, 64), "The most starts that race where the lowest state is in doubt. Auto: 4", role=Role.STATE
    )
    correlated_start: bool = key(
        True,
        flag,
        "Add a fit to coupled cluster to the mean field, if the network has tanh units and a Jastrow factor",
        role=Role.STATE,
    )
    symmetrize: bool = key(
        True,
        flag,
        "Let a stalled run in local orbitals project its state on symmetries that it finds in the integrals",
        role=Role.STATE,
    )


@dataclass(frozen=True)
class SamplerKeys:
    method: str | None = key(
        None,
        choice("metropolis", "exact"),
        '"metropolis", or "exact" to sum over the space. Auto: exact if it is small',
        role=_SAMPLING,
    )
    walkers: int | None = key(
        None, whole(1, 2**22), "Samples in a step, over all ranks. Auto: by the budget and the GPUs", role=_SAMPLING
    )
    exponent: float | None = key(
        None, number(0, 4, above=True), "Walkers sample |Ψ|^exponent. Auto: adapts", role=_SAMPLING
    )
    moves: tuple[str, ...] | None = key(
        None,
        listed(choice("single", "double", "exchange", singles="single", doubles="double"), may_be_empty=False),
        'Any of "single", "double" and "exchange". Auto: all',
        role=_CHAINS,
    )
    thinning: int | None = key(None, whole(1, 10**6), "Moves of a walker between samples. Auto: adapts", role=_CHAINS)
    burn_in: int | None = key(None, whole(0, 10**7), "Moves after the walkers start. Auto: 300", role=_CHAINS)
    restart: bool = key(False, flag, "Start the walkers anew at every step, as the paper does", role=_CHAINS)
    start: str | None = key(
        None,
        choice("mean-field", "random", "mps"),
        'Walkers start from "mean-field", "random" or "mps". Auto: the MPS if there is one',
        role=_CHAINS,
    )


@dataclass(frozen=True)
class LocalEnergyKeys:
    threshold: float | None = key(
        None,
        number(0),
        "Smaller matrix elements are sampled; 0 gives the exact sum. Auto: all are sampled",
        role=_SAMPLING,
    )
    samples: int | None = key(None, whole(1, 10**8), "Draws among the small elements. Auto: adapts", role=_SAMPLING)
    guided: bool = key(
        True, flag, "Draw by |H| times a guess of the amplitude; false draws by |H|, as the paper does", role=_SAMPLING
    )
    control_variate: bool | None = key(
        None,
        flag,
        "Draw only the difference from the state with frozen orbitals. Auto: where that pays",
        role=_SAMPLING,
    )


@dataclass(frozen=True)
class OptimizerKeys:
    steps: int | None = key(
        None, whole(0, 10**8), "Run exactly this many. Auto: until converged, or `max_steps`", role=_LENGTH
    )
    max_steps: int | None = key(
        None, whole(1, 10**8), "The limit when `steps` is auto. Auto: 3000, or none with `minutes`", role=_LENGTH
    )
    minutes: float | None = key(
        None, number(0, above=True), "The best result within this time, the final estimate included", 30, role=_LENGTH
    )
    tolerance: float | None = key(
        None,
        number(0, above=True),
        "Converged when doubling the steps gains less (hartree). Auto: 8e-4, or 4e-5 with `minutes`",
        role=_LENGTH,
    )
    rule: str = key(
        "spring",
        choice("spring", "adamw"),
        '"spring", or the paper\'s "adamw" (MinSR into AdamW)',
        role=_TRAINING | Role.STATE,
    )
    rate: float | None = key(None, number(0, above=True), "Learning rate. Auto: by rule", role=_TRAINING)
    schedule: str | None = key(
        None,
        choice("inverse", "constant", "paper", "femoco"),
        '"inverse", "constant", "paper" or "femoco". Auto: "inverse" for SPRING, "paper" for AdamW',
        role=_TRAINING,
    )
    warmup: int = key(0, whole(0), "Steps over which the rate rises from zero", role=_TRAINING)
    damping: float | None = key(
        None, number(0, above=True), "MinSR's λ. Auto: adapts for SPRING with chains", role=_TRAINING
    )
    momentum: float | None = key(
        None, number(0, 0.9999), "SPRING's μ, or AdamW's β1. Auto: adapts for SPRING with chains", role=_TRAINING
    )
    max_norm: float | None = key(
        None, number(0, above=True), "Cap on SPRING's update or AdamW's input. Auto: by rule", role=_TRAINING
    )
    whiten: bool | None = key(
        None, flag, "Partly whiten the inputs of the perceptron's layers. Auto: adapts", role=_TRAINING
    )
    weight_decay: float = key(0.01, number(0), "AdamW only", role=_TRAINING)
    average: bool = key(True, flag, "End with a running average of the parameters", role=_TRAINING)
    spin_every: int = key(50, whole(0), "Steps between measurements of ⟨S²⟩; 0 for none", role=_TRAINING)


@dataclass(frozen=True)
class Estimate:
    samples: int = key(65536, whole(1), "Fresh samples for the final estimate", role=Role.MEASURING)
    error: float | None = key(
        None, number(0, above=True), "Go on until the error bar is below this", 1e-4, role=Role.MEASURING
    )
    pieces: int = key(1, whole(1, 4096), "Independent parts, which `submit` runs side by side", role=Role.MEASURING)
    lanczos: bool | None = key(
        None,
        flag,
        "Lower the bound by a Lanczos step, or in a small space find the exact energy. Auto: not inside a CASSCF",
        role=Role.MEASURING,
    )
    nevpt2: bool = key(
        False,
        flag,
        "Add the correlation outside a molecule's active space, by NEVPT2",
        role=Role.MEASURING | Role.MOLECULE,
    )
    observables: tuple[str, ...] = key(
        (), listed(choice(*OBSERVABLES)), "Any of " + ", ".join(OBSERVABLES), role=Role.MEASURING
    )
    groups: tuple[tuple[str, tuple[int, ...]], ...] | None = key(
        None,
        _groups,
        "Named orbitals, counted from 0, for ⟨S_A·S_B⟩",
        (("left", (0, 1)), ("right", (2, 3))),
        role=Role.MEASURING | Role.NAMED_ENTRIES,
    )

    @property
    def correlates_spins(self) -> bool:
        return bool(self.groups) or "spin_correlation" in self.observables

    def needs_two_body(self, is_rotated: bool) -> bool:
        """Spin correlations in other orbitals than the sampled ones take the whole two-body density matrix."""
        return "rdm2" in self.observables or (self.correlates_spins and is_rotated)


@dataclass(frozen=True)
class Checkpoint:
    seconds: float = key(60.0, number(0), "Time between checkpoints", role=Role.JOB)
    walltime: float | None = key(
        None, duration, "Save and stop with status 75 after this long", "04:00:00", role=Role.JOB
    )


@dataclass(frozen=True)
class PretrainKeys:
    bond_dimension: int | None = key(
        None, whole(1, 20000), "Of the spin-adapted DMRG; turns pretraining on", 100, role=Role.START | Role.DMRG
    )
    sweeps: int = key(10, whole(1, 1000), "DMRG sweeps", role=Role.START | Role.DMRG)
    steps: int = key(300, whole(0, 10**8), "Steps that fit the network to the MPS", role=Role.START)


@dataclass(frozen=True)
class Excited:
    states: int = key(
        1, whole(1, 64), "How many of the lowest states of this spin and irrep to find in one run", role=Role.EXCITED
    )
    below: tuple[str, ...] = key(
        (), listed(text), "Finished runs of the same system and spin; finds the next state", role=Role.EXCITED
    )
    penalty: float | None = key(
        None,
        number(0, above=True),
        "On the squared overlap, in hartree; it must exceed the gap. Auto: adapts",
        role=Role.EXCITED | Role.TRAINING,
    )


@dataclass(frozen=True)
class Settings:
    seed: int = key(1, whole(0, 2**63 - 1), "Every random number follows from this", role=Role.STATE | Role.MEASURING)
    device: str = key("auto", choice("auto", "cpu", "cuda", gpu="cuda"), '"auto", "cpu" or "cuda"', role=Role.JOB)
    memory: float | None = key(
        None, number(0, above=True), "GiB that a rank may use. Auto: its share of the host's", role=Role.JOB
    )
    reference: float | None = key(None, number(), "A known energy, for reports only", -3.0, role=Role.JOB)
    gap_tolerance: float = key(
        0.03, number(0, 1, above=True), "A ladder goes on until each gap is known to this share of it", role=Role.JOB
    )
    system: System = System()
    spin_function: SpinCompression = SpinCompression()
    ansatz: AnsatzKeys = AnsatzKeys()
    sampler: SamplerKeys = SamplerKeys()
    local_energy: LocalEnergyKeys = LocalEnergyKeys()
    optimizer: OptimizerKeys = OptimizerKeys()
    estimate: Estimate = Estimate()
    checkpoint: Checkpoint = Checkpoint()
    pretrain: PretrainKeys = PretrainKeys()
    excited: Excited = Excited()
    stage: tuple[dict[str, Any], ...] = ()

    def stages(self) -> list["Settings"]:
        """The settings of each optimization stage. A network keeps its width until a stage sets another."""
        stages, base = [], replace(self, stage=())
        for overrides in self.stage or ({},):
            stages.append(with_values(base, overrides))
            base = with_values(base, {"ansatz.hidden": stages[-1].ansatz.hidden})
        return stages

    def chosen(self, *kinds: str | Role) -> dict[str, Any]:
        """Return the keys that differ from their defaults: all, or those with one of these prefixes or roles."""

        def is_wanted(dotted: str, role: Role) -> bool:
            return not kinds or any(dotted.startswith(own) if isinstance(own, str) else role & own for own in kinds)

        return {
            dotted: value_at(self, dotted)
            for dotted, field in walk(Settings)
            if is_wanted(dotted, field.metadata["role"]) and value_at(self, dotted) != field.default
        }

    def as_table(self) -> dict[str, Any]:
        """Nested as in a campaign file, which `settings.files.from_table` reads back."""
        values = {dotted: value_at(self, dotted) for dotted, _ in walk(Settings)}
        named = [dotted for dotted in keys_with(Settings, Role.NAMED_ENTRIES) if isinstance(values[dotted], tuple)]
        table = _nested(values | {dotted: dict(values[dotted]) for dotted in named})
        return table | {"stage": [_nested(overrides) for overrides in self.stage]}


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for dotted, value in values.items():
        section, _, name = dotted.rpartition(".")
        (table.setdefault(section, {}) if section else table)[name] = value
    return table
