"""A scan: one run for each geometry of a file, all in one active space."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.campaign.run import run_campaign
from sannbf_hpc.campaign.series import SUMMARIES, changes_of_space, require_series, row_of, warnings_of
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor, holding
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.carrying import selection_for_all, windows_like
from sannbf_hpc.hamiltonian.geometry import Frame, read_geometry
from sannbf_hpc.hamiltonian.molecule import Molecule
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.bounds import gaps_of
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.files import write_json
from sannbf_hpc.store.folder import RunFolder, begin_runs


class _Point(NamedTuple):
    folder: Path
    settings: Settings


def run_scan(
    world: World, settings: Settings, frames: Sequence[Frame], out: Path, reporter: Reporter
) -> dict[str, Any]:
    """Each point looks for its lowest state anew, and goes on from the last point's network if that is the same."""
    supervisor = Supervisor(world, settings.checkpoint.walltime)  # one for all points, since they share the job
    points = world.on_rank_zero(lambda: _checked_points(world, settings, frames, out, reporter))
    results = {}
    with holding(world, out):
        world.on_rank_zero(lambda: begin_runs(out, [own.folder.name for own in points.values()], SUMMARIES["scan"]))
        before = None
        for name, (folder, own) in points.items():
            reporter.note(f"{name} of {len(points)}")
            results[name] = run_campaign(world, own, RunFolder(folder), reporter, supervisor=supervisor, before=before)
            before = RunFolder(folder)
        scan = world.on_rank_zero(lambda: _summary(points, frames, results, settings.system.unit))
        world.on_rank_zero(lambda: write_json(out / SUMMARIES["scan"], scan))
    return scan


def _checked_points(
    world: World, settings: Settings, frames: Sequence[Frame], out: Path, reporter: Reporter
) -> dict[str, _Point]:
    """Every point is checked before the first one runs."""
    require_series("scan", settings, out, "system.fcidump", "system.orbital_file")
    elements = [symbol for symbol, _ in read_geometry(str(settings.system.atoms))]
    for frame in frames:
        if (found := [symbol for symbol, _ in frame.atoms]) != elements:
            raise InputError(
                f"{frame.place}: this frame has the atoms {' '.join(found)[:60]}, but the scan is of "
                f"{' '.join(elements)[:60]}, in that order."
            )
    plain = [with_values(settings, {"system.atoms": frame.text, "reference": None}) for frame in frames]
    Molecule(plain[0].system)  # a bad key is refused before anything is said
    reporter.note(f"Choosing one active space for {len(frames)} geometries")
    points = {}
    for number, (own, keys) in enumerate(zip(plain, _space_keys(plain), strict=True), 1):
        point = points[f"Point {number}"] = _Point(out / f"point={number:03}", with_values(own, keys))
        checked_plan(point.settings, RunFolder(point.folder), (world.size, world.local_size))
    return points


def _space_keys(plain: list[Settings]) -> list[dict[str, Any]]:
    system = plain[0].system
    molecules: Iterator[Molecule] = (Molecule(own.system) for own in plain)
    if system.select:
        return [selection_for_all(molecules, system.active is not None)] * len(plain)
    return [{}] * len(plain) if system.active is None else [{}, *windows_like(next(molecules), molecules)]


def _summary(
    points: dict[str, _Point], frames: Sequence[Frame], results: dict[str, Result], unit: str
) -> dict[str, Any]:
    """Return the content of scan.json."""
    gaps = gaps_of(list(results.values()))
    coordinate, values = _coordinate(frames, unit)
    rows = [
        {"title": frames[row].title, "coordinate": values[row]}
        | row_of(points[name].folder, result)
        | dict(zip(("gap", "gap_error"), gaps.of(row), strict=True))
        for row, (name, result) in enumerate(results.items())
    ]
    warnings = [
        *warnings_of(results, gaps.source),
        *changes_of_space({name: own.folder for name, own in points.items()}),
    ]
    return {
        "points": rows,
        "coordinate": coordinate,
        "gap_from": gaps.source,
        "converged": not warnings,
        "warnings": warnings,
    }


def _coordinate(frames: Sequence[Frame], unit: str) -> tuple[str, list[float]]:
    """Return the name and values of the distance that changes by the largest factor, or else the frames' numbers."""
    places = np.array([[place for _, place in frame.atoms] for frame in frames])
    if places.shape[1] > 1 and len(frames) > 1:
        ones, others = np.triu_indices(places.shape[1], 1)
        distances = np.linalg.norm(places[:, ones] - places[:, others], axis=2)
        pair = int(np.argmax(distances.max(axis=0) / distances.min(axis=0)))
        steps = np.diff(distances[:, pair])
        if (steps > 1e-6).all() or (steps < -1e-6).all():
            one, other = (f"{frames[0].atoms[atom][0]}{atom}" for atom in (ones[pair], others[pair]))
            return f"{one}–{other} ({'Å' if unit == 'angstrom' else unit})", distances[:, pair].round(9).tolist()
    return "point", list(range(1, len(frames) + 1))
