"""From a campaign file or a bare FCIDUMP, and `--set` options, to checked settings."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import (
    Origin,
    Role,
    checked_values,
    keys_with,
    read_toml,
    summary_of,
    text,
    value_at,
    walk,
    with_values,
)
from sannbf_hpc.text import read_head

_NAMED_TABLES = keys_with(Settings, Role.NAMED_ENTRIES)
_COMMAND_LINE = Origin("--set")
Assignment = str | tuple[str, Any]
"""KEY=VALUE from the command line, or a key and its value from Python."""


def load_settings(path: Path, assignments: Sequence[Assignment] = (), atoms: str | None = None) -> Settings:
    """`atoms` serve a campaign that names no system."""
    if _is_campaign(path):
        table, origin = read_toml(path)
        settings = _anchored(from_table(table, origin), path.parent)
    else:
        origin = Origin(str(path))
        settings = with_values(Settings(), {"system.fcidump": str(path.absolute())})
    settings = _anchored(assigned(settings, assignments), Path.cwd())
    if settings.system.fcidump is None and not settings.system.is_molecule:
        settings = with_values(settings, {"system.atoms": atoms})
    system = settings.system
    if (system.fcidump is not None) == system.is_molecule:
        raise origin.error(
            "system", "give exactly one of `system.fcidump` and `system.atoms` or `system.orbital_file`."
        )
    if system.fcidump is not None and system.orbitals == "lowdin":
        raise origin.error("system.orbitals", 'an FCIDUMP has no atomic orbitals: use orbitals = "localized".')
    check_together(settings, origin)
    return settings


def settings_without_system(given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Settings:
    """For a caller that brings the integrals itself."""
    settings = _anchored(assigned(Settings(), [*(defaults or {}).items(), *given.items()]), Path.cwd())
    for dotted, value in settings.chosen("system.").items():
        if value not in ("localized", "canonical") or dotted != "system.orbitals":
            raise InputError(f"`{dotted}` cannot be set where the integrals are given as arrays.")
    check_together(settings, Origin("settings"))
    return settings


def from_table(table: dict[str, Any], origin: Origin) -> Settings:
    stages = [stage for name, value in table.items() if name.lower() == "stage" for stage in _stages(value, origin)]
    rest = {name: value for name, value in table.items() if name.lower() != "stage"}
    settings = with_values(Settings(), checked_values(Settings, rest, origin))
    return replace(settings, stage=tuple(_stage_values(stage, origin) for stage in stages))


def parse_assignment(assignment: Assignment) -> tuple[str, Any]:
    """In KEY=VALUE the value is TOML or a bare word."""
    if not isinstance(assignment, str):
        return _key_name(assignment[0]), assignment[1]
    name, equals, word = (part.strip() for part in assignment.partition("="))
    if not equals or not name:
        raise InputError(f"--set {assignment}: expected KEY=VALUE, such as optimizer.steps=500.")
    try:
        value = tomllib.loads(f"value = {word}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return _key_name(name), word
    takes_text = any(dotted == name.lower() and field.metadata["check"] is text for dotted, field in walk(Settings))
    return _key_name(name), word if takes_text and not isinstance(value, str) else value


def _key_name(name: str) -> str:
    table = next((table for table in _NAMED_TABLES if name.lower().startswith(table + ".")), name)
    return table.lower() + name[len(table) :]


def assigned_keys(assignments: Sequence[Assignment]) -> list[str]:
    """The dotted keys that some assignments set, whether they are given dotted or nested.

    Raises:
        InputError: One is no campaign key.
    """
    keys = []
    for assignment in assignments:
        name, value = parse_assignment(assignment)
        is_table = isinstance(value, Mapping) and any(dotted.startswith(name + ".") for dotted, _ in walk(Settings))
        keys += list(checked_values(Settings, {name: value}, _origin_of(assignment))) if is_table else [name]
    return keys


def _origin_of(assignment: Assignment) -> Origin:
    return _COMMAND_LINE if isinstance(assignment, str) else Origin("settings")


def assigned(settings: Settings, assignments: Sequence[Assignment]) -> Settings:
    for assignment in assignments:
        settings = _with_key(settings, *parse_assignment(assignment), _origin_of(assignment))
    return settings


def _with_key(settings: Settings, name: str, value: Any, origin: Origin) -> Settings:
    """A plain key overrides the stages too; `stage.2.KEY` sets one stage's."""
    stages = list(settings.stage)
    if name == "stage":
        return replace(settings, stage=from_table({name: value}, origin).stage)
    if one_stage := re.fullmatch(r"stage\.(\d+)\.(.+)", name):
        index = int(one_stage[1]) - 1
        if not 0 <= index < len(stages):
            raise origin.error(name, f"`{name}`: the campaign has {len(stages)} [[stage]] tables, counted from 1.")
        stages[index] = stages[index] | _stage_values({one_stage[2]: value}, origin)
        return replace(settings, stage=tuple(stages))
    for table in _NAMED_TABLES:
        if name.startswith(table + "."):
            entries = value_at(settings, table) or ()
            entries = {"default": entries} if isinstance(entries, str) else dict(entries)
            value = entries | {name.removeprefix(table + "."): value}
            name = table
    values = checked_values(Settings, {name: value}, origin)
    stages = [{dotted: kept for dotted, kept in stage.items() if dotted not in values} for stage in stages]
    return replace(with_values(settings, values), stage=tuple(stages))


def check_together(settings: Settings, origin: Origin) -> None:
    """Refuse keys that contradict each other."""
    stages = settings.stages()
    system = settings.system
    excited = settings.excited
    for dotted in () if system.is_molecule else settings.chosen(Role.MOLECULE):
        advice = " For an FCIDUMP, set `system.electrons`." * (dotted == "system.charge")
        raise origin.error(dotted, f"`{dotted}` is for a molecule, and not for given integrals.{advice}")
    widths = [stage.ansatz.hidden for stage in stages if stage.ansatz.hidden is not None]
    conflicts = {
        "ansatz.hidden": (widths != sorted(widths), "a stage may widen the network, but not narrow it."),
        "ansatz.network": (
            settings.ansatz.network != "perceptron" and (settings.ansatz.kind == "nnbf" or len(set(widths)) > 1),
            'only the perceptron can be widened by a stage, or have kind = "nnbf".',
        ),
        "ansatz.jastrow": (
            settings.ansatz.network != "perceptron" and bool(settings.ansatz.jastrow),
            "only the perceptron can have a Jastrow factor.",
        ),
        "ansatz.pair_rows": (
            (settings.ansatz.network != "perceptron" or settings.ansatz.kind == "nnbf")
            and bool(settings.ansatz.pair_rows),
            'only the perceptron with kind = "sa-nnbf" can have them.',
        ),
        "system.irrep": (
            settings.system.irrep is not None
            and (settings.system.orbitals in ("lowdin", "localized") or settings.pretrain.bond_dimension is not None),
            "an irrep needs orbitals of that symmetry and no [pretrain], whose DMRG knows none. Leave out "
            "`system.orbitals` and [pretrain].",
        ),
        "system.select": (
            bool(system.select) and (bool(system.frozen) or isinstance(system.active, tuple)),
            "it picks the active space itself, so leave out `system.frozen` and `system.active`, or make that a count.",
        ),
        "system.select_threshold": (
            bool(settings.chosen("system.select_threshold")) and (not system.select or system.active is not None),
            "it needs `system.select`, and no `system.active`, which would fix the size.",
        ),
        "system.relax": (
            bool(system.relax) and (not system.select or system.orbital_file is not None),
            "it needs `system.select`, and no `system.orbital_file`.",
        ),
        "system.active": (
            isinstance(system.active, tuple) and bool(system.frozen),
            "a list leaves all other occupied orbitals frozen, so leave out `system.frozen`.",
        ),
        "system.orbital_file": (
            system.orbital_file is not None and bool(settings.chosen("system.orbital_spin", "system.ecp")),
            "it brings its own orbitals and core potentials, so leave out `system.orbital_spin` and `system.ecp`.",
        ),
        "excited.below": (
            bool(settings.chosen("pretrain.")) if excited.below else excited.states == 1 and bool(excited.penalty),
            "an excited state needs the runs below it, and no [pretrain], which would fit the ground state.",
        ),
        "excited.states": (
            excited.states > 1 and bool(excited.below),
            "it finds the states below by itself, so leave out `excited.below`.",
        ),
        "ansatz.backend": (
            settings.device == "cuda" and settings.ansatz.backend == "numba",
            'the Numba kernels run on the CPU only: use "warp" or "torch" with device = "cuda".',
        ),
        "spin_function.path": (
            settings.spin_function.path is not None and settings.spin_function.method == "quadrature",
            'the quadrature rule has its own path: use method = "als" for another.',
        ),
        "sampler.start": (
            any(stage.sampler.start == "mps" for stage in stages) and settings.pretrain.bond_dimension is None,
            '"mps" needs `pretrain.bond_dimension`.',
        ),
        "pretrain.bond_dimension": (
            bool(settings.chosen("pretrain.")) and settings.pretrain.bond_dimension is None,
            "pretraining needs it.",
        ),
        "estimate.groups": (
            "group_spin_correlation" in settings.estimate.observables and not settings.estimate.groups,
            "group_spin_correlation needs it, such as { Fe1 = [2, 3], Fe2 = [13, 14] }.",
        ),
    }
    for dotted, (applies, cause) in conflicts.items():
        if applies:
            raise origin.error(dotted, f"`{dotted}`: {cause}")


def _stages(value: Any, origin: Origin) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(stage, dict) for stage in value):
        raise origin.error("stage", "write each stage as a [[stage]] table, with double brackets.")
    return value


def _stage_values(table: dict[str, Any], origin: Origin) -> dict[str, Any]:
    values = checked_values(Settings, table, origin)
    for dotted in values:
        if dotted not in keys_with(Settings, Role.PER_STAGE):
            allowed = summary_of(Settings, Role.PER_STAGE)
            raise origin.error(dotted, f"`{dotted}` holds for the whole run. A stage may set {allowed}.")
    return values


def _is_campaign(path: Path) -> bool:
    """By name where that tells, and otherwise by whether the file opens with a [table] or a key."""
    if path.suffix.lower() == ".toml":
        return True
    if path.suffix.lower() == ".xyz":
        raise InputError(f'{path}: a geometry goes into a campaign file: [system] atoms = "{path.name}".')
    if path.suffix.lower() in (".molden", ".chk"):
        raise InputError(f'{path}: orbitals go into a campaign file: [system] orbital_file = "{path.name}".')
    try:
        head = read_head(path, 2**14)
    except InputError:
        return False  # the FCIDUMP reader names the fault
    return re.search(r"(?im)^\W*(\[\s*system\s*\]|system\s*[.=])", head) is not None


def _anchored(settings: Settings, folder: Path) -> Settings:
    """Paths are relative to the file that names them, or to the working folder for `--set`."""
    system = settings.system
    paths = {"system.fcidump": system.fcidump, "system.orbital_file": system.orbital_file}
    if system.atoms is not None and system.atoms.lower().endswith(".xyz"):
        paths["system.atoms"] = system.atoms

    def whole_path(name: str) -> str:
        return str((folder / (Path.home() / name[2:] if name.startswith("~/") else name)).absolute())

    anchored = {dotted: whole_path(name) for dotted, name in paths.items() if name is not None}
    return with_values(settings, anchored | {"excited.below": tuple(map(whole_path, settings.excited.below))})
