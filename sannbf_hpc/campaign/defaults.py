"""What "auto" means for a given system, and the settings that only a system can prove wrong."""

from dataclasses import replace
from typing import Any

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import value_at, with_values
from sannbf_hpc.spin.paths import check_path, simplest_path

SMALL_SPACE = 50_000
LARGEST_LISTED_SPACE = 20_000_000
RULES: dict[str, dict[str, Any]] = {
    "spring": {"rate": 1.0, "schedule": "inverse", "damping": 3e-4, "momentum": 0.97, "max_norm": 0.5},
    "adamw": {"rate": 1e-3, "schedule": "paper", "damping": 1e-3, "momentum": 0.9, "max_norm": 1.0},
}
_FOR_CHAINS = ("sampler.moves", "sampler.restart", "sampler.thinning", "sampler.burn_in", "sampler.start")


def particle_sector(settings: Settings, electrons: Sector) -> Sector:
    return electrons.holes() if settings.ansatz.representation == "hole" else electrons


def shape_of(settings: Settings, electrons: Sector) -> Shape:
    ansatz = settings.ansatz
    assert ansatz.hidden is not None and ansatz.layers is not None and ansatz.sets is not None
    sector = particle_sector(settings, electrons)
    return Shape(sector, ansatz.kind == "sa-nnbf", ansatz.hidden, ansatz.layers, ansatz.sets, ansatz.network)


def resolved_stages(settings: Settings, electrons: Sector, delocalized: bool = False) -> list[Settings]:
    """The settings of each optimization stage, with no "auto" left but those that adapt during a run."""
    stages = settings.stages()
    widths = [stage.ansatz.hidden for stage in stages if stage.ansatz.hidden is not None]
    resolved = [_resolved(stage, electrons, delocalized, min(widths, default=None)) for stage in stages]
    _check(resolved[-1], electrons)
    return resolved


def range_of_draws(settings: Settings, sector: Sector) -> tuple[int, int]:
    """The fewest and the most draws that a step may adapt to."""
    if (fixed := settings.local_energy.samples) is not None:
        return fixed, fixed
    return 40, min(max(round(2.5 * sector.connections**0.5), 50), 1000)


def for_pretraining(first_stage: Settings) -> Settings:
    """The fit to the MPS uses the first stage's network and walkers, and always SPRING."""
    optimizer = replace(Settings().optimizer, steps=first_stage.pretrain.steps, spin_every=0, **RULES["spring"])
    return replace(first_stage, optimizer=optimizer)


def _resolved(settings: Settings, electrons: Sector, delocalized: bool, narrowest: int | None) -> Settings:
    is_small = electrons.dimension <= SMALL_SPACE
    listed = is_small and not settings.chosen(*_FOR_CHAINS)
    is_large, is_huge = electrons.dimension > 5e6, electrons.connections > 5e4
    # In delocalized orbitals the mean field leaves the network far more to learn, one excitation at a time.
    factor = 2 if delocalized and not is_small and not is_huge else 1
    is_deep = is_large and not delocalized and narrowest is None and settings.ansatz.network == "perceptron"
    hidden = factor * (128 if is_large and not is_deep else 64) // (2 if settings.ansatz.kind == "nnbf" else 1)
    hidden = 16 if settings.ansatz.network == "transformer" else hidden
    auto = {
        "ansatz.hidden": min(narrowest or hidden, hidden),
        "ansatz.layers": 2 if is_deep else 1,
        "ansatz.sets": 1,
        "ansatz.representation": "hole" if electrons.particles > electrons.orbitals else "electron",
        "spin_function.method": "quadrature" if settings.spin_function.path is None else "als",
        "sampler.method": "exact" if listed else "metropolis",
        "sampler.walkers": 512 * factor,
        "local_energy.threshold": 0.0 if electrons.connections <= 400 else None,
    } | {f"optimizer.{name}": value for name, value in RULES[settings.optimizer.rule].items()}
    if settings.optimizer.rule == "spring":
        # A step's samples see little of a large space, and fitting them closely does harm in the rest.
        outputs = electrons.orbitals * min(electrons.particles, electrons.holes().particles)
        if is_huge:
            auto |= {"optimizer.damping": 0.1, "optimizer.max_norm": 0.15}
        if outputs > 200 and is_large and not delocalized:
            auto["optimizer.damping"] = float(f"{min(RULES['spring']['damping'] * (outputs / 200) ** 9, 0.15):.2g}")
            auto["optimizer.whiten"] = True
            if outputs > 400:  # or the walkers barely change between steps, and the network learns them by heart
                auto["sampler.thinning"] = min(round(5 * (outputs / 400) ** 1.5), 60)
        elif is_deep:  # with so little damping, the samples' noise limits a step
            auto["sampler.walkers"] = 1024
    if electrons.dimension == 1:  # a chain has nowhere to go
        settings = with_values(settings, {"sampler.method": "exact"})
    if settings.local_energy.samples is not None:
        del auto["local_energy.threshold"]
    return with_values(
        settings, {dotted: value for dotted, value in auto.items() if value_at(settings, dotted) is None}
    )


def coupling_path_of(settings: Settings, electrons: Sector) -> str:
    sector = particle_sector(settings, electrons)
    return settings.spin_function.path or simplest_path(sector.n_alpha, sector.n_beta)


def follows_mean_field(settings: Settings, electrons: Sector) -> bool:
    """Whether the spin function waits for the mean field, which may call for another coupling."""
    is_free = settings.spin_function.method == "quadrature" and settings.spin_function.path is None
    return is_free and settings.ansatz.start == "mean-field" and electrons.spin > 1


def _check(settings: Settings, electrons: Sector) -> None:
    sector = particle_sector(settings, electrons)
    try:
        check_path(coupling_path_of(settings, electrons), sector.n_alpha, sector.n_beta)
    except ValueError as error:
        raise InputError(
            f"`spin_function.path` {error} ({sector.particles} {settings.ansatz.representation}s)."
        ) from None
    for name, members in settings.estimate.groups or ():
        if max(members) >= sector.orbitals:
            raise InputError(
                f"`estimate.groups`: {name} has orbital {max(members)}, but they count from 0 to {sector.orbitals - 1}."
            )
    if settings.sampler.method == "exact" and sector.dimension > LARGEST_LISTED_SPACE:
        raise InputError(
            f'`sampler.method` = "exact" cannot list {sector.dimension:.1e} determinants: use "metropolis".'
        )
    system = settings.system
    if "renyi2" in settings.estimate.observables and system.atoms is None and system.orbitals == "localized":
        raise InputError(
            "`estimate.observables`: renyi2 is defined by cuts between the file's orbitals, which "
            'orbitals = "localized" mixes. Drop one of the two.'
        )
    if settings.pretrain.bond_dimension is not None and (sector.orbitals < 3 or sector.dimension == 1):
        raise InputError(
            "`pretrain.bond_dimension`: DMRG needs three orbitals and more than one determinant. Remove [pretrain]."
        )
