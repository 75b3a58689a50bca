"""What "auto" means for a given system, by the tables of `recipes.py`."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from sannbf_hpc.ci.energies import FEW_OPEN_SHELLS
from sannbf_hpc.control.sizes import FEWEST_WALKERS, MOST_SETS
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import ORBITAL_BOUND, Settings
from sannbf_hpc.settings.choices import (
    NO_STEP_LIMIT,
    AnsatzChoices,
    Bounds,
    Choices,
    DmrgChoices,
    LocalEnergyChoices,
    OptimizerChoices,
    OrbitalChoices,
    SamplerChoices,
    SpinChoices,
)
from sannbf_hpc.settings.keys import Role, with_values
from sannbf_hpc.solver.recipes import (
    LARGEST_SUMMED_SPACE,
    MODULE_RECIPE,
    RULES,
    SMALL_SPACE,
    Recipe,
    exact_seconds,
    recipe_for,
)
from sannbf_hpc.solver.switched_off import switched_off
from sannbf_hpc.spin.paths import check_path, simplest_path

T = TypeVar("T")

UPDATE_RULES: dict[str, dict[str, Any]] = {
    "spring": {"rate": 1.0, "schedule": "inverse", "damping": 3e-4, "momentum": 0.97, "max_norm": 0.5},
    "adamw": {"rate": 1e-3, "schedule": "paper", "damping": 1e-3, "momentum": 0.9, "max_norm": 1.0},
}
_MOVES = ("single", "double", "exchange")
_BURN_IN = 300
_MOST_STEPS = 3000
_TOLERANCE = 8e-4  # hartree
_TOLERANCE_OF_A_BUDGET = 4e-5
_SHORT_ROW = 400  # excitations of a determinant: so few are summed for about the cost of drawing among them
_FITTED_EXACTLY = 2000  # determinants
_SHARP_TOLERANCE = 1e-6  # hartree
_GROWTH = 4  # of the width and of the walkers in one run; the Gram matrix grows as its square
_STARTS = 4
_ESTIMATE_SHARE = 0.1  # of a time budget; twice that for several states
_LANCZOS_SHARE = 0.2  # of it too, unless `division.py` finds a better one
_LEAST_PENALTY = 0.05  # hartree: degenerate states must be pushed apart too


def _or(given: T | None, auto: T) -> T:
    return auto if given is None else given


def _bounds(given: float | None, lowest: float, highest: float) -> Bounds:
    return Bounds(lowest, highest) if given is None else Bounds(given, given)


def particle_sector(representation: str, electrons: Sector) -> Sector:
    return electrons.holes() if representation == "hole" else electrons


def resolved_stages(settings: Settings, electrons: Sector, is_delocalized: bool = False) -> list[Choices]:
    """The choices of each optimization stage of a campaign, with the arguments of `resolved`.

    Raises:
        InputError: A key does not fit this system.
    """
    stages = settings.stages()
    narrowest = min((stage.ansatz.hidden for stage in stages if stage.ansatz.hidden is not None), default=None)
    return [resolved(stage, electrons, is_delocalized, narrowest, stages[0]) for stage in stages]


def resolved(
    settings: Settings,
    electrons: Sector,
    is_delocalized: bool = False,
    narrowest: int | None = None,
    first: Settings | None = None,
) -> Choices:
    """The choices of one stage.

    Args:
        settings: The stage's own.
        electrons: The system's space.
        is_delocalized: Whether the input's orbitals spread over the molecule. The first sizes depend on it.
        narrowest: The least width that any stage of the campaign sets, which no earlier one may exceed.
        first: The settings of the campaign's first stage, if this is a later one. They decide the network.

    Raises:
        InputError: A key does not fit this system.
    """
    is_like_large = (first or settings).sampler.method == "metropolis"
    resolve = partial(_choices, is_delocalized=is_delocalized, narrowest=narrowest, is_like_large=is_like_large)
    choices = resolve(settings, electrons)
    _check(choices, particle_sector(choices.ansatz.representation, electrons))
    return replace(choices, switched_off=switched_off(settings, electrons, is_delocalized, resolve))


def _choices(
    settings: Settings, electrons: Sector, is_delocalized: bool, narrowest: int | None, is_like_large: bool
) -> Choices:
    may_localize = _may_localize(settings, electrons)
    recipe = recipe_for(
        electrons, is_delocalized and not may_localize, is_like_large and _has_many_open_shells(electrons)
    )
    sampler = _sampler(settings, electrons, recipe)
    ansatz = _ansatz(settings, electrons, recipe, narrowest)
    particles = particle_sector(ansatz.representation, electrons)
    pretrain = settings.pretrain
    is_rotated = not settings.system.is_molecule and settings.system.orbitals == "localized"
    is_chained = may_localize and pretrain.bond_dimension is not None
    optimizer = _optimizer(settings)
    states = settings.excited.states
    lanczos, lanczos_seconds = _lanczos(settings, electrons, is_like_large, optimizer.seconds)
    return Choices(
        seed=settings.seed,
        orbitals=OrbitalChoices(may_localize, is_rotated, is_chained, is_like_large),
        spin=_spin(settings, particles),
        ansatz=ansatz,
        sampler=sampler,
        local_energy=_local_energy(settings, electrons),
        optimizer=optimizer,
        rules=_rules(settings, sampler),
        penalty=_bounds(settings.excited.penalty, _LEAST_PENALTY * (states > 1), math.inf),
        dmrg=None if pretrain.bond_dimension is None else DmrgChoices(pretrain.bond_dimension, pretrain.sweeps),
        estimate=replace(settings.estimate, lanczos=lanczos != "off"),
        estimate_seconds=_ESTIMATE_SHARE * optimizer.seconds * 2 / (states + 1),
        states=states,
        lanczos=lanczos,
        lanczos_seconds=lanczos_seconds,
        casscf=_casscf(settings, electrons, is_like_large),
    )


def _casscf(settings: Settings, electrons: Sector, is_like_large: bool) -> str:
    """An excited state has the orbitals of the run below it."""
    if not settings.system.casscf or settings.excited.below:
        return "off"
    return "sampled" if _exact_seconds(settings, electrons, is_like_large) is None else "exact"


def _exact_seconds(settings: Settings, electrons: Sector, is_like_large: bool) -> float | None:
    states = settings.excited.states + len(settings.excited.below)
    memory = math.inf if settings.memory is None else settings.memory * 2**30 / 3
    return None if is_like_large and electrons.dimension > 1 else exact_seconds(electrons, states, memory)


def _lanczos(settings: Settings, electrons: Sector, is_like_large: bool, seconds: float) -> tuple[str, float]:
    """Return what follows the estimate, and its part of a budget of so many `seconds`."""
    if settings.estimate.lanczos is False:
        return "off", 0.0
    needed = _exact_seconds(settings, electrons, is_like_large)
    if needed is not None and needed < 2 * _LANCZOS_SHARE * seconds:
        return "exact", needed if seconds < math.inf else math.inf
    return "sampled", _LANCZOS_SHARE * seconds


def for_start(choices: Choices, images: int | None) -> Choices:
    """Return the choices for the start of a race that has so many `images`, or for None, a start without rivals.

    A projection makes samples dearer and the space smaller. Sets are added only among rivals, where they were tried.
    """
    sampler = choices.sampler
    if images is None:
        return replace(choices, ansatz=replace(choices.ansatz, most_sets=choices.ansatz.sets))
    if sampler.most_walkers == sampler.walkers:
        return choices
    walkers = max(sampler.walkers // 2 ** int(math.log(images + 0.5, 4)), FEWEST_WALKERS)
    return replace(choices, sampler=replace(sampler, walkers=walkers))


def sharpened(settings: Settings, electrons: Sector) -> Settings:
    """For a caller that needs density matrices, whose errors are the root of the energy's.

    Only where the network can fit the state exactly, so that the last digits cost few steps.
    """
    if electrons.dimension > _FITTED_EXACTLY or settings.chosen("optimizer.tolerance", "sampler."):
        return settings
    return with_values(settings, {"optimizer.tolerance": _SHARP_TOLERANCE})


def for_pretraining(first_stage: Settings) -> Settings:
    """The fit to the MPS uses the first stage's network and walkers, and always SPRING."""
    optimizer = replace(Settings().optimizer, steps=first_stage.pretrain.steps, spin_every=0, **UPDATE_RULES["spring"])
    return replace(first_stage, optimizer=optimizer)


def pretraining_choices(first_stage: Settings, choices: Choices) -> Choices:
    """Return the choices of the fit to the MPS, given those of the first optimization."""
    fitting = for_pretraining(first_stage)
    return replace(choices, optimizer=_optimizer(fitting), rules=_rules(fitting, choices.sampler, energy=False))


def tolerance_of(settings: Settings) -> float:
    """Return the tolerance in force. A time budget is there to be used, and lowers it unless it is set."""
    given = settings.optimizer
    return _or(given.tolerance, _TOLERANCE if given.minutes is None else _TOLERANCE_OF_A_BUDGET)


def rules_for(fixed: Collection[str], **has: bool) -> list[str]:
    """Return the names of the adaptive rules that no `fixed` key replaces, and whose needs a stage `has`."""
    return [name for name, use in RULES.items() if use.fixed_by not in fixed and all(has[need] for need in use.needs)]


def _rules(settings: Settings, sampler: SamplerChoices, energy: bool = True) -> tuple[str, ...]:
    is_spring = settings.optimizer.rule == "spring"
    is_perceptron = settings.ansatz.network == "perceptron"
    fixed = settings.chosen()
    return tuple(
        rules_for(fixed, chains=not sampler.is_exact, spring=is_spring, perceptron=is_perceptron, energy=energy)
    )


def _may_localize(settings: Settings, electrons: Sector) -> bool:
    """Whether nothing depends on the input's orbitals: no CI vector, observable, irrep or user's network."""
    is_tied = (
        settings.system.orbitals is not None
        or electrons.dimension <= LARGEST_SUMMED_SPACE
        or any(name in ORBITAL_BOUND for name in settings.estimate.observables)
        or bool(electrons.labels)
        or settings.ansatz.network.startswith("custom")
    )
    return not is_tied


def _has_many_open_shells(electrons: Sector) -> bool:
    """Whether it could have more than a selected CI can take in."""
    return min(electrons.particles, electrons.holes().particles) > FEW_OPEN_SHELLS


def _may_race(settings: Settings, electrons: Sector) -> bool:
    """Whether the start is the solver's to choose, and the lowest state of all is wanted."""
    is_tied = (
        settings.ansatz.start != "mean-field"
        or settings.ansatz.kind != "sa-nnbf"
        or settings.spin_function.path is not None
        or settings.spin_function.method == "als"
        or settings.pretrain.bond_dimension is not None
        or bool(settings.excited.below or electrons.labels)
    )
    return _has_many_open_shells(electrons) and electrons.spin_states > 1 and not is_tied


def _spin(settings: Settings, particles: Sector) -> SpinChoices:
    given = settings.spin_function
    method = _or(given.method, "quadrature" if given.path is None else "als")
    is_free = method == "quadrature" and given.path is None
    return SpinChoices(
        method=method,
        threshold=given.threshold,
        path=given.path or simplest_path(particles.n_alpha, particles.n_beta),
        may_flip=is_free and settings.ansatz.start == "mean-field" and particles.spin > 1,
    )


def _ansatz(settings: Settings, electrons: Sector, recipe: Recipe, narrowest: int | None) -> AnsatzChoices:
    given = settings.ansatz
    is_perceptron = given.network == "perceptron"
    is_spin_adapted = given.kind == "sa-nnbf"
    if not is_perceptron:
        recipe = MODULE_RECIPE
    hidden = recipe.hidden(electrons) // (1 if is_spin_adapted else 2)  # NNBF has twice the outputs
    hidden = _or(given.hidden, min(hidden, narrowest or hidden))
    may_grow = is_perceptron and narrowest is None and given.hidden is None
    activation = _or(given.activation, recipe.activation)
    jastrow = _or(given.jastrow, recipe.jastrow)
    can_hold_doubles = is_spin_adapted and activation == "tanh" and jastrow
    is_lowest = not settings.excited.below
    is_one_free_state = is_lowest and settings.excited.states == 1 and not electrons.labels
    sets = _or(given.sets, 1)
    may_race = _may_race(settings, electrons)
    return AnsatzChoices(
        spin_adapted=is_spin_adapted,
        network=given.network,
        hidden=hidden,
        widest=_GROWTH * hidden if may_grow else hidden,
        layers=_or(given.layers, recipe.layers),
        sets=sets,
        activation=activation,
        jastrow=jastrow,
        representation=_or(given.representation, "hole" if electrons.particles > electrons.orbitals else "electron"),
        precision=given.precision,
        start=given.start,
        is_start_correlated=given.correlated_start and given.start == "mean-field" and can_hold_doubles and is_lowest,
        pair_rows=_or(given.pair_rows, recipe.pair_rows and is_spin_adapted),
        may_project=given.symmetrize and recipe.may_project and is_spin_adapted and is_one_free_state,
        starts=_or(given.starts, _STARTS) if may_race else 1,
        most_sets=MOST_SETS if may_race and is_perceptron and given.sets is None else sets,
        may_split=is_perceptron and recipe.jastrow and jastrow and given.sets is None,
    )


def _sampler(settings: Settings, electrons: Sector, recipe: Recipe) -> SamplerChoices:
    given = settings.sampler
    is_small = electrons.dimension <= SMALL_SPACE and not settings.chosen(Role.CHAINS)
    # With one determinant a chain has nowhere to go.
    is_exact = electrons.dimension == 1 or (is_small if given.method is None else given.method == "exact")
    walkers = _or(given.walkers, recipe.walkers(electrons))
    has_mps = settings.pretrain.bond_dimension is not None
    return SamplerChoices(
        is_exact=is_exact,
        walkers=walkers,
        most_walkers=_GROWTH * walkers if given.walkers is None and not is_exact else walkers,
        exponent=_bounds(given.exponent, 0.9, 2.0),
        moves=_or(given.moves, _MOVES),
        thinning=_bounds(given.thinning, 1.0, math.inf),
        burn_in=_or(given.burn_in, _BURN_IN),
        restart=given.restart,
        start=_or(given.start, "mps" if has_mps else settings.ansatz.start),
        is_planned=given.walkers is None and not is_exact,
    )


def _local_energy(settings: Settings, electrons: Sector) -> LocalEnergyChoices:
    given = settings.local_energy
    is_summed = electrons.connections <= _SHORT_ROW and given.samples is None
    return LocalEnergyChoices(
        threshold=_or(given.threshold, 0.0 if is_summed else math.inf),
        draws=_bounds(given.samples, 32, max(32, min(electrons.connections // 2, 2000))),
        guided=given.guided,
        control_variate={True: "on", False: "off", None: "if it pays"}[given.control_variate],
    )


def _optimizer(settings: Settings) -> OptimizerChoices:
    given = settings.optimizer
    rule = UPDATE_RULES[given.rule]
    max_steps = _or(given.max_steps, _MOST_STEPS if given.minutes is None else NO_STEP_LIMIT)
    return OptimizerChoices(
        steps=_or(given.steps, max_steps),
        stops_early=given.steps is None,
        seconds=60 * _or(given.minutes, math.inf),
        tolerance=tolerance_of(settings),
        rule=given.rule,
        rate=_or(given.rate, rule["rate"]),
        schedule=_or(given.schedule, rule["schedule"]),
        warmup=given.warmup,
        damping=_or(given.damping, rule["damping"]),
        momentum=_or(given.momentum, rule["momentum"]),
        max_norm=_or(given.max_norm, rule["max_norm"]),
        whitening=float(bool(given.whiten) and settings.ansatz.network == "perceptron"),
        weight_decay=given.weight_decay,
        spin_every=given.spin_every,
    )


def _check(choices: Choices, particles: Sector) -> None:
    try:
        check_path(choices.spin.path, particles.n_alpha, particles.n_beta)
    except ValueError as error:
        counted = f"{particles.particles} {choices.ansatz.representation}s"
        raise InputError(f"`spin_function.path` {error} ({counted}).") from None
    if choices.states > particles.spin_states:
        raise InputError(
            f"`excited.states` or `nroots` asks for {choices.states} states, but this space has only "
            f"{particles.spin_states} of that spin{' and irrep' * bool(particles.labels)}."
        )
    for name, members in choices.estimate.groups or ():
        if max(members) >= particles.orbitals:
            raise InputError(
                f"`estimate.groups`: {name} has orbital {max(members)}, but they count from 0 to "
                f"{particles.orbitals - 1}."
            )
    if choices.sampler.is_exact and particles.dimension > LARGEST_SUMMED_SPACE:
        raise InputError(
            f'`sampler.method` = "exact" cannot list {particles.dimension:.1e} determinants: use "metropolis".'
        )
    if "renyi2" in choices.estimate.observables and choices.orbitals.is_rotated:
        raise InputError(
            "`estimate.observables`: renyi2 is defined by cuts between the file's orbitals, which "
            'orbitals = "localized" mixes. Drop one of the two.'
        )
    if choices.dmrg is not None and (particles.orbitals < 3 or particles.dimension == 1):
        raise InputError(
            "`pretrain.bond_dimension`: DMRG needs three orbitals and more than one determinant. Remove [pretrain]."
        )
