"""The commands that run on ranks."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sannbf_hpc.cli.shared import PATH, default_folder, json_option, on_ranks, out_option, print_table, set_option
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings.keys import listed, whole

if TYPE_CHECKING:
    from sannbf_hpc.solver.result import Result


def print_result(result: "Result", folder: Path) -> None:
    from sannbf_hpc.store.files import read_json

    click.echo(f"Energy     {result.energy:.6f} ± {result.energy_error:.6f} hartree")
    if result.extrapolated is not None:
        click.echo(f"Exact      {result.extrapolated.energy:.6f} ± {result.extrapolated.error:.6f}, extrapolated")
    if (reference := read_json(folder / "result.json")["settings"]["reference"]) is not None:
        click.echo(f"Reference  {reference:.6f} ({1e3 * (result.energy - reference):+.2f} mHa)")
    click.echo(f"⟨S²⟩       {round(result.s2, 6) + 0.0:.6f} ± {result.s2_error:.6f}")
    if result.irrep is not None:
        click.echo(f"Irrep      {result.irrep}")
    for lower in result.excited:
        overlap = "" if lower.overlap is None else f"; squared overlap {lower.overlap:.1e} ± {lower.overlap_error:.0e}"
        click.echo(f"Gap        {lower.gap:.6f} ± {lower.gap_error:.6f} above {lower.folder}{overlap}")
    for number, level in enumerate(result.states[1:], 2):
        line = f"State {number:<5}{level.energy:.6f} ± {level.energy_error:.6f}, {level.gap:.6f} above the lowest"
        if level.irrep is not None:
            line += f", {level.irrep}"
        if level.radiation is not None:
            line += f", f = {level.radiation.oscillator_strength:.4f} ± {level.radiation.oscillator_strength_error:.4f}"
        click.echo(line)
    click.echo(f"Steps      {result.steps} ({result.stop_reason}), {result.seconds:.0f} s")
    for note in result.notes:
        click.echo(f"Note: {note}")
    _print_verdict(result.warnings, folder / "result.json")


def _print_verdict(warnings: Sequence[str], path: Path) -> None:
    click.echo(f"Converged  {'NO' if warnings else 'yes'}")
    for warning in warnings:
        click.echo(f"Warning: {warning}")
    click.echo(f"Result     {path}")


@click.command()
@click.argument("input_path", metavar="INPUT", type=PATH)
@out_option
@set_option
def run(input_path: Path, out: Path | None, assignments: tuple[str, ...]) -> None:
    """Run every stage; the same command again resumes."""
    with on_ranks() as world:
        from sannbf_hpc.settings.files import load_settings

        settings = world.on_rank_zero(lambda: load_settings(input_path, assignments))

        from sannbf_hpc.campaign.run import run_campaign
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.store.folder import RunFolder

        folder = out or default_folder(input_path)
        with reporting(world.is_rank_zero) as reporter:
            result = run_campaign(world, settings, RunFolder(folder), reporter)
        if world.is_rank_zero:
            print_result(result, folder)


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@set_option
def estimate(folder: Path, assignments: tuple[str, ...]) -> None:
    """Measure a stored state again."""
    with on_ranks() as world:
        from sannbf_hpc.campaign.run import estimate_again
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.store.folder import RunFolder

        with reporting(world.is_rank_zero) as reporter:
            result = estimate_again(world, RunFolder(folder), assignments, reporter)
        if world.is_rank_zero:
            print_result(result, folder)


@click.command()
@click.argument("input_path", metavar="INPUT", type=PATH)
@click.option("--spins", metavar="2S,2S,…", help="Values of 2S. Default: the lowest six that the electrons allow.")
@click.option("--out", type=PATH, metavar="DIR", help="For the runs. Default: INPUT's name with .ladder, here.")
@set_option
@json_option
def ladder(input_path: Path, spins: str | None, out: Path | None, assignments: tuple[str, ...], as_json: bool) -> None:
    """Run each total spin, and give the gaps and a fitted Heisenberg J; the same command again resumes."""
    with on_ranks() as world:
        from sannbf_hpc.settings.files import load_settings

        try:
            wanted = None if spins is None else listed(whole(0), may_be_empty=False)(spins)
        except ValueError as error:
            raise InputError(f"--spins {spins}: each value of 2S {error}, as in 0,2,4.") from None
        settings = world.on_rank_zero(lambda: load_settings(input_path, assignments))

        from sannbf_hpc.campaign.ladder import WAVENUMBERS, run_ladder
        from sannbf_hpc.cli.progress import reporting

        folder = out or default_folder(input_path).with_suffix(".ladder")
        with reporting(world.is_rank_zero) as reporter:
            found = run_ladder(world, settings, wanted, folder, reporter)
        if world.is_rank_zero and as_json:
            click.echo(json.dumps(found, indent=1))
        elif world.is_rank_zero:
            _print_ladder(found, WAVENUMBERS, folder)


def _print_ladder(found: dict[str, Any], wavenumbers: float, folder: Path) -> None:
    rows = [["S", "energy (hartree)", "gap (mHa)", "gap (cm⁻¹)"]]
    for rung in found["rungs"]:
        gap, error = rung["gap"], rung["gap_error"]
        rows.append(
            [
                f"{rung['spin'] / 2:g}",
                "{energy:.6f} ± {energy_error:.6f}".format(**rung),
                f"{1e3 * gap:.3f} ± {1e3 * error:.3f}",
                f"{wavenumbers * gap:.0f} ± {wavenumbers * error:.0f}",
            ]
        )
    print_table(rows)
    coupling, error, misfit = (wavenumbers * found[name] for name in ("j", "j_error", "misfit"))
    click.echo(f"J          {coupling:.1f} ± {error:.1f} cm⁻¹, with an rms misfit of {misfit:.0f} cm⁻¹")
    click.echo(f"Convention {found['convention']}")
    _print_verdict(found["warnings"], folder / "ladder.json")
