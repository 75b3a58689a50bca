"""A spin ladder: one run for each total spin, their gaps, and a Heisenberg coupling fitted to them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.campaign.run import run_campaign
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor, holding
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.files import write_json
from sannbf_hpc.store.folder import RunFolder, begin_runs

WAVENUMBERS = 219474.6313632  # in a hartree (CODATA 2018)
CONVENTION = "H = J S_A·S_B, so E(S) = E_0 + J S(S + 1) / 2, and J > 0 is antiferromagnetic"
_USUAL_RUNGS = 6


def run_ladder(
    world: World, settings: Settings, spins: Sequence[int] | None, out: Path, reporter: Reporter
) -> dict[str, Any]:
    """`spins` are values of 2S. The folders are those of `submit --scan system.spin=…`, whose work is kept."""
    supervisor = Supervisor(world, settings.checkpoint.walltime)  # one for all spins, since they share the job
    rungs = world.on_rank_zero(lambda: _checked_rungs(world, settings, spins, out))
    results = {}
    with holding(world, out):
        world.on_rank_zero(lambda: begin_runs(out, [_name(spin) for spin in rungs], "ladder.json"))
        for spin, own in rungs.items():
            results[spin] = run_campaign(world, own, RunFolder(out / _name(spin)), reporter, supervisor=supervisor)
        ladder = ladder_of(results)
        world.on_rank_zero(lambda: write_json(out / "ladder.json", ladder))
    return ladder


def _name(spin: int) -> str:
    return f"spin={spin}"


def _checked_rungs(world: World, settings: Settings, spins: Sequence[int] | None, out: Path) -> dict[int, Settings]:
    """Every rung is checked before the first one runs."""
    for dotted in settings.chosen("excited.", "spin_function.path"):
        raise InputError(f"`{dotted}` belongs to one spin, so a ladder cannot have it.")
    if RunFolder(out).manifest_path.exists():
        raise InputError(f"{out} holds a single run. Choose another folder for the ladder with --out.")
    if spins is None:
        sector = open_source(settings.system).sector
        highest = min(sector.particles, 2 * sector.orbitals - sector.particles)
        spins = range(sector.particles % 2, highest + 1, 2)[:_USUAL_RUNGS]
    if len(set(spins)) < 2:
        raise InputError(f"A ladder needs two spins or more, and this one has only 2S = {spins[0]}.")
    rungs = {spin: with_values(settings, {"system.spin": spin, "reference": None}) for spin in sorted(spins)}
    for spin, own in rungs.items():
        checked_plan(own, RunFolder(out / _name(spin)), (world.size, world.local_size))
    return rungs


def ladder_of(results: dict[int, Result]) -> dict[str, Any]:
    """Gaps count from the lowest spin. The fit weighs all rungs alike: the model's misfit outweighs their noise."""
    spins = np.array(list(results))
    energies = np.array([result.energy for result in results.values()])
    errors = np.array([result.energy_error for result in results.values()])
    gaps = energies - energies[0]
    gap_errors = np.hypot(errors, errors[0]) * (spins != spins[0])
    centred = spins * (spins + 2) / 8 - np.mean(spins * (spins + 2) / 8)
    coupling = float(centred @ gaps / (centred @ centred))
    error = float(np.linalg.norm(centred * errors) / (centred @ centred))
    misfit = float(np.std(gaps - coupling * centred))

    warnings = [f"2S = {spin}: {warning}" for spin, result in results.items() for warning in result.warnings]
    excesses = [result.likely_excess for result in results.values()]
    if np.ptp(excesses) > 0.25 * np.ptp(gaps) + 1e-6:
        warnings.append(
            f"The rungs are not equally converged: their variances suggest errors that differ by "
            f"{1e3 * np.ptp(excesses):.2f} mHa, on a ladder {1e3 * np.ptp(gaps):.2f} mHa high. "
            "Lower `optimizer.tolerance`."
        )
    if misfit > 0.05 * np.ptp(gaps) + 3 * errors.max():
        warnings.append(
            f"The gaps depart from a two-centre Heisenberg model by {1e3 * misfit:.2f} mHa, so J means little. "
            "Use the gaps themselves, or fit fewer rungs with --spins."
        )
    rows = [
        {"spin": spin, "folder": _name(spin), "gap": gap, "gap_error": gap_error}
        | {name: getattr(result, name) for name in ("energy", "energy_error", "s2", "likely_excess", "converged")}
        for (spin, result), gap, gap_error in zip(results.items(), gaps.tolist(), gap_errors.tolist(), strict=True)
    ]
    return {
        "rungs": rows,
        "j": coupling,
        "j_error": error,
        "misfit": misfit,
        "convention": CONVENTION,
        "converged": not warnings,
        "warnings": warnings,
    }
