"""The runs of a spin ladder: which spins, in which orbitals, and what each has to measure."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.heisenberg import multiplets
from sannbf_hpc.hamiltonian.active_space import Source
from sannbf_hpc.hamiltonian.avas import has_metals
from sannbf_hpc.hamiltonian.carrying import windows_like
from sannbf_hpc.hamiltonian.centres import Centre, magnetic_centres
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.recipes import SMALL_SPACE
from sannbf_hpc.store.folder import RunFolder

_USUAL_RUNGS = 6
_MOST_CENTRES = 8  # for a J of each pair
_MOST_STATES = 3  # of one spin, where nobody has asked for more
_RELAXED = "One set of orbitals would favour one spin, so each has the same space in a mean field of its own."
_UNFAIR = "All spins have the orbitals of one mean field, which favour the states that are like it."


class Rung(NamedTuple):
    folder: Path
    settings: Settings


class Rungs(NamedTuple):
    """By 2S. `groups` has the number in `estimate.groups` of each of the `centres`, if their spins are measured."""

    by_spin: dict[int, Rung]
    centres: dict[str, Centre]
    groups: list[int] | None
    notes: list[str]


def planned_rungs(
    settings: Settings, spins: Sequence[int] | None, out: Path, ranks: tuple[int, int]
) -> tuple[Rungs, dict[int, Source]]:
    """Check every rung, and write nothing. Return them, and the sources that share the work done here."""
    first = open_source(settings.system)
    if spins is not None:
        _require_possible(spins, first.sector)
    with threadpool_limits(1):  # the same centres on any number of cores
        centres = _named(magnetic_centres(first.build().hamiltonian), first)
    counts = multiplets([centre.spin for centre in centres.values()])
    system = settings.system
    is_selected = bool(system.select) and system.orbital_file is None
    is_high_spin = is_selected and has_metals(system.select) and system.orbital_spin is None
    if spins is None:
        spins = (sorted(counts) if is_high_spin and centres else _possible(first.sector))[:_USUAL_RUNGS]
        _require_possible(spins, first.sector)

    # The high-spin orbitals are as good for any coupling of the same local spins.
    is_fair = not is_selected or (is_high_spin and bool(centres) and set(spins) <= set(counts))
    may_relax = not is_fair and system.relax is not False
    notes = [] if is_fair or system.casscf else [_RELAXED if may_relax else _UNFAIR]
    measured, groups = _measuring(settings, first, centres)

    by_spin = {}
    sources: dict[int, Source] = {}
    for spin in sorted(spins):
        plain = with_values(settings, measured | {"system.spin": spin, "reference": None})
        own = with_values(plain, _orbital_keys(first, plain, is_high_spin, may_relax))
        if is_selected and isinstance(first, Molecule):
            sources[spin] = Molecule(own.system, like=first)
        source = sources.get(spin) or open_source(own.system)
        own = with_values(own, {"excited.states": _states(settings, source.sector, counts[spin], groups is not None)})
        by_spin[spin] = Rung(_folder(out / f"spin={spin}", plain, own), own)
        checked_plan(own, RunFolder(by_spin[spin].folder), ranks, source)
    return Rungs(by_spin, centres, groups, notes), sources


def _possible(sector: Sector) -> Sequence[int]:
    return range(sector.particles % 2, min(sector.particles, sector.holes().particles) + 1, 2)


def _require_possible(spins: Sequence[int], sector: Sector) -> None:
    possible = _possible(sector)
    for spin in sorted(set(spins) - set(possible)):
        raise InputError(
            f"2S = {spin} is impossible for {sector.particles} electrons in {sector.orbitals} orbitals: it has their "
            f"parity, and is at most {possible[-1]}."
        )
    if len(set(spins)) < 2:
        raise InputError(f"A ladder needs two spins or more, and this one has only 2S = {spins[0]}.")


def _named(centres: Sequence[Centre], source: Source) -> dict[str, Centre]:
    """By their atoms where each has one of its own, and else by number."""
    atoms = source.orbitals_by_atom() if isinstance(source, Molecule) else {}
    names = [next((name for name, own in atoms.items() if set(own) & set(centre.orbitals)), None) for centre in centres]
    is_named = None not in names and len(set(names)) == len(names)
    if not is_named:
        return {str(number): centre for number, centre in enumerate(centres)}
    return {atom: centres[names.index(atom)] for atom in atoms if atom in names}


def _orbital_keys(first: Source, own: Settings, is_high_spin: bool, may_relax: bool) -> dict[str, Any]:
    """Return the keys that give another spin the active space of the `first`."""
    system = own.system
    if not isinstance(first, Molecule) or system.orbital_file:
        return {}
    if not system.select:
        is_fixed = system.active is None or system.orbital_spin is not None
        return {} if is_fixed else next(windows_like(first, [Molecule(system)]))
    keys = {"system.relax": True} if may_relax else {}
    if is_high_spin:
        return keys
    return {} if system.spin == first.orbital_spin else keys | {"system.orbital_spin": first.orbital_spin}


def _measuring(
    settings: Settings, first: Source, centres: dict[str, Centre]
) -> tuple[dict[str, Any], list[int] | None]:
    """Return the keys that measure ⟨S_A·S_B⟩ where the couplings need that, and the centres' numbers as groups."""
    if not 2 < len(centres) <= _MOST_CENTRES or not all(centre.orbitals for centre in centres.values()):
        return {}, None
    if given := settings.estimate.groups:
        shared = ([len(set(group) & set(centre.orbitals)) for _, group in given] for centre in centres.values())
        numbers = [own.index(max(own)) for own in shared if max(own)]
        return {}, numbers if len(set(numbers)) == len(centres) else None
    orbitals = resolved(settings, first.sector).orbitals
    if orbitals.may_localize and first.is_delocalized:  # it would take the whole two-body density matrix
        return {}, None
    groups = tuple((name, centre.orbitals) for name, centre in centres.items())
    return {"estimate.groups": groups}, list(range(len(centres)))


def _states(settings: Settings, sector: Sector, multiplets: int, needs_several: bool) -> int:
    """Several couplings need several states of one spin, which cost little where the space is summed."""
    if settings.excited.states > 1:
        return min(settings.excited.states, sector.spin_states)
    is_cheap = replace(sector, labels=(), irrep=0).dimension <= SMALL_SPACE and not sector.labels
    return max(min(multiplets, _MOST_STATES), 1) if needs_several and is_cheap else 1


def _folder(path: Path, plain: Settings, own: Settings) -> Path:
    """A run of that spin alone may lie there, in orbitals of its own. It stays, and the rung goes beside it."""
    folder = RunFolder(path)
    if own.system == plain.system or not folder.manifest_path.is_file():
        return path
    is_alone = folder.manifest().get("identity") == open_source(plain.system).identity
    return path.with_name(f"{path.name}-shared") if is_alone else path
