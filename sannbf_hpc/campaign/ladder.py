"""A spin ladder: one run for each total spin, their gaps, and the Heisenberg couplings fitted to them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sannbf_hpc.campaign.run import run_campaign
from sannbf_hpc.campaign.rungs import Rungs, planned_rungs
from sannbf_hpc.campaign.series import SUMMARIES, changes_of_space, require_series, row_of, warnings_of
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor, holding
from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.hamiltonian.active_space import Source
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.defaults import tolerance_of
from sannbf_hpc.solver.magnetism import Spectrum, SpinState
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.files import read_json, write_json
from sannbf_hpc.store.folder import RunFolder, begin_runs

CONVENTION = "H = J S_A·S_B, so E(S) = E_0 + J S(S + 1) / 2, and J > 0 is antiferromagnetic"
_CONVENTION_OF_SEVERAL = "H = Σ J_AB S_A·S_B over the pairs, and J > 0 is antiferromagnetic"
_REFINEMENTS = 2
_FINER = 4  # in each of them: of the tolerance, and of the samples


def run_ladder(
    world: World, settings: Settings, spins: Sequence[int] | None, out: Path, reporter: Reporter
) -> dict[str, Any]:
    """`spins` are values of 2S. The folders are those of `submit --scan system.spin=…`, whose work is kept."""
    supervisor = Supervisor(world, settings.checkpoint.walltime)  # one for all spins, since they share the job
    sources: dict[int, Source] = {}

    def planned() -> Rungs:
        require_series("ladder", settings, out, "spin_function.path")
        rungs, made = planned_rungs(settings, spins, out, (world.size, world.local_size))
        sources.update(made)
        return rungs

    rungs = world.on_rank_zero(planned)
    pending = {spin: rung.settings for spin, rung in rungs.by_spin.items()}
    has_length = bool(settings.stage or settings.chosen("optimizer.minutes", "optimizer.steps", "optimizer.tolerance"))
    results: dict[int, Result] = {}
    with holding(world, out):
        names = [rung.folder.name for rung in rungs.by_spin.values()]
        world.on_rank_zero(lambda: begin_runs(out, names, SUMMARIES["ladder"]))
        for refinement in range(1 if has_length else _REFINEMENTS + 1):
            for spin, own in pending.items():
                reporter.note(f"2S = {spin}{', again for sharper gaps' * (refinement > 0)}")
                folder = RunFolder(rungs.by_spin[spin].folder)
                results[spin] = run_campaign(world, own, folder, reporter, sources.get(spin), supervisor=supervisor)
            spectrum = world.on_rank_zero(lambda: Spectrum(list(_states(rungs, results)), _centre_spins(rungs)))
            loose = spectrum.loose(settings.gap_tolerance)
            wanted = {min(results), *loose} if loose else set()
            pending = {
                spin: _refined(own) for spin, own in pending.items() if spin in wanted and not _is_exact(results[spin])
            }
        ladder = world.on_rank_zero(lambda: _summary(rungs, results, spectrum, settings.gap_tolerance))
        world.on_rank_zero(lambda: write_json(out / SUMMARIES["ladder"], ladder))
    return ladder


def _is_exact(result: Result) -> bool:
    return result.lanczos is not None and result.lanczos.exact and not (result.nevpt2 and result.nevpt2.error)


def _refined(settings: Settings) -> Settings:
    finer = {"optimizer.tolerance": tolerance_of(settings) / _FINER}
    return with_values(settings, finer | {"estimate.samples": _FINER * settings.estimate.samples})


def _centre_spins(rungs: Rungs) -> list[int]:
    return [centre.spin for centre in rungs.centres.values()]


def _states(rungs: Rungs, results: dict[int, Result]) -> Iterator[SpinState]:
    for spin, result in results.items():
        observables = read_json(RunFolder(rungs.by_spin[spin].folder).result_path)["observables"]
        for number, level in enumerate(result.levels):
            correlations = None
            if rungs.groups is not None:
                prefix = f"state{number + 1}." * (number > 0)
                name = "group_spin_correlation"
                entry = observables.get(f"{prefix}exact_{name}") or observables[prefix + name]
                block = np.ix_(rungs.groups, rungs.groups)
                correlations = Measured(np.array(entry["value"])[block], np.array(entry["error"])[block])
            yield SpinState(spin, number, level, correlations)


def _summary(rungs: Rungs, results: dict[int, Result], spectrum: Spectrum, tolerance: float) -> dict[str, Any]:
    """Return the content of ladder.json."""
    levels: list[dict[str, Any]] = [
        {"spin": state.spin, "state": state.number + 1}
        | dict(zip(("gap", "gap_error"), spectrum.gaps.of(row), strict=True))
        for row, state in enumerate(spectrum.states)
    ]
    rows = [
        {name: level[name] for name in ("spin", "gap", "gap_error")}
        | row_of(rungs.by_spin[level["spin"]].folder, results[level["spin"]])
        for level in levels
        if level["state"] == 1
    ]
    names = list(rungs.centres)
    couplings = [
        {"pairs": [[names[one], names[other]] for one, other in own.pairs], "j": own.j, "j_error": own.error}
        for own in (spectrum.fit.exchanges if spectrum.fit else ())
    ]
    only = couplings[0] if couplings and len(names) == 2 else {}
    warnings = [
        *warnings_of({f"2S = {spin}": result for spin, result in results.items()}, spectrum.gaps.source),
        *changes_of_space({f"2S = {spin}": rung.folder for spin, rung in rungs.by_spin.items()}),
        *spectrum.warnings(tolerance),
    ]
    return {
        "rungs": rows,
        "levels": levels,
        "gap_from": spectrum.gaps.source,
        "centres": [{"name": name, "spin": own.spin, "orbitals": own.orbitals} for name, own in rungs.centres.items()],
        "couplings": couplings,
        "j": only.get("j"),
        "j_error": only.get("j_error"),
        "misfit": spectrum.fit and spectrum.fit.misfit,
        "convention": CONVENTION if len(names) < 3 else _CONVENTION_OF_SEVERAL,
        "converged": not warnings,
        "warnings": warnings,
        "notes": [*rungs.notes, *spectrum.notes()],
    }
