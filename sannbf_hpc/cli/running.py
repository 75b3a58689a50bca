"""The commands that run on ranks."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from sannbf_hpc.cli.shared import PATH, default_folder, on_ranks, out_option, print_verdict, set_option

if TYPE_CHECKING:
    from sannbf_hpc.solver.result import Result


def print_result(result: "Result", folder: Path) -> None:
    from sannbf_hpc.solver.result import GAP_WORDS
    from sannbf_hpc.store.files import read_json

    click.echo(f"Energy     {result.energy:.6f} ± {result.energy_error:.6f} hartree")
    if (lanczos := result.lanczos) is not None:
        click.echo(f"{'Exact' if lanczos.exact else 'Lanczos':<11}{lanczos.words}")
    if result.extrapolated is not None and not (lanczos and lanczos.exact):
        click.echo(f"Exact      {result.extrapolated.energy:.6f} ± {result.extrapolated.error:.6f}, extrapolated")
    if (nevpt2 := result.nevpt2) is not None:
        click.echo(
            f"NEVPT2     {nevpt2.energy:.6f} ± {nevpt2.energy_error:.6f}, with a correction of {nevpt2.correction:.6f}"
        )
    if (reference := read_json(folder / "result.json")["settings"]["reference"]) is not None:
        click.echo(f"Reference  {reference:.6f} ({1e3 * (result.energy - reference):+.2f} mHa)")
    click.echo(f"⟨S²⟩       {round(result.s2, 6) + 0.0:.6f} ± {result.s2_error:.6f}")
    if result.irrep is not None:
        click.echo(f"Irrep      {result.irrep}")
    for lower in result.excited:
        overlap = "" if lower.overlap is None else f"; squared overlap {lower.overlap:.1e} ± {lower.overlap_error:.0e}"
        gap = f"{lower.gap:.6f} ± {lower.gap_error:.6f}"
        click.echo(f"Gap        {gap} above {lower.folder}{GAP_WORDS[lower.gap_from]}{overlap}")
    for number, level in enumerate(result.states[1:], 2):
        line = f"State {number:<5}{level.energy:.6f} ± {level.energy_error:.6f}, {level.gap:.6f} above the lowest"
        line += GAP_WORDS[level.gap_from]
        if level.irrep is not None:
            line += f", {level.irrep}"
        if level.radiation is not None:
            line += f", f = {level.radiation.oscillator_strength:.4f} ± {level.radiation.oscillator_strength_error:.4f}"
        click.echo(line)
    click.echo(f"Steps      {result.steps} ({result.stop_reason}), {result.seconds:.0f} s")
    for start in result.starts[1:]:
        if start.energy is not None:
            click.echo(
                f"Runner-up  {start.energy:.6f} ± {start.error:.6f} after {start.steps} steps, from {start.pattern}"
            )
    if result.checked is not None:
        click.echo(f"Checked    that it is the lowest state: {result.checked.words}")
    print_verdict(result.notes, result.warnings, folder / "result.json")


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
