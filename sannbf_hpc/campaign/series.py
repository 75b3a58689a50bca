"""What a ladder and a scan share: several runs of one molecule in a folder, whose energies are compared."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.neighbour import sampled_orbitals
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.carrying import LEAST_KEPT, Placed, least_overlap
from sannbf_hpc.settings import Settings
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.folder import RunFolder

SUMMARIES = {"ladder": "ladder.json", "scan": "scan.json"}


def require_series(kind: str, settings: Settings, out: Path, *refused: str) -> None:
    """Raise InputError for keys or a folder that a series of this `kind` cannot have."""
    for dotted in settings.chosen("excited.below", *refused):
        raise InputError(f"`{dotted}` belongs to one run, so a {kind} cannot have it.")
    if RunFolder(out).manifest_path.exists():
        raise InputError(f"{out} holds a single run. Choose another folder for the {kind} with --out.")
    for other, name in SUMMARIES.items():
        if other != kind and (out / name).exists():
            raise InputError(f"{out} holds a {other}. Choose another folder for the {kind} with --out.")


def row_of(folder: Path, result: Result) -> dict[str, Any]:
    """Return what a series' summary has of each of its runs."""
    orbitals, n_alpha, n_beta = RunFolder(folder).manifest()["sector"]
    return (
        {"folder": folder.name, "electrons": n_alpha + n_beta, "orbitals": orbitals}
        | {name: getattr(result, name) for name in ("energy", "energy_error", "s2", "likely_excess", "converged")}
        | {"lanczos": result.lanczos and result.lanczos._asdict(), "nevpt2": result.nevpt2 and result.nevpt2._asdict()}
    )


def warnings_of(results: Mapping[str, Result], source: str) -> Iterator[str]:
    """Yield those of the energies that the differences are taken from, each after its run's name."""
    for name, result in results.items():
        for number, state in enumerate(result.levels, 1):
            is_of_network = source in ("energy", "nevpt2")
            found = state.warnings if is_of_network or state.lanczos is None else state.lanczos.warnings
            yield from (f"{name}{f', state {number}' * (number > 1)}: {text}" for text in found)


def changes_of_space(runs: Mapping[str, Path]) -> Iterator[str]:
    """Yield a warning wherever a molecule's active orbitals are not those of the run before."""
    before: tuple[str, Placed] | None = None
    for name, folder in runs.items():
        if (placed := sampled_orbitals(RunFolder(folder))) is None:
            return
        if before is not None and (overlap := least_overlap(before[1], placed)) < LEAST_KEPT:
            yield (
                f"{name}: an active orbital has an overlap of only {overlap:.2f} with those of {before[0]}, so the two "
                "spaces differ. Make both of the rival orbitals active, or neither."
            )
        before = name, placed
