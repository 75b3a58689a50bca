"""The commands that run on ranks."""

from pathlib import Path
from typing import Any

import click

from sannbf_hpc.cli.shared import PATH, default_folder, on_ranks, out_option, set_option


def print_result(result: dict[str, Any], folder: Path) -> None:
    click.echo(f"Energy     {result['energy']:.6f} ± {result['energy_error']:.6f} hartree")
    if (reference := result["settings"]["reference"]) is not None:
        click.echo(f"Reference  {reference:.6f} ({1e3 * (result['energy'] - reference):+.2f} mHa)")
    click.echo(f"⟨S²⟩       {round(result['s2'], 6) + 0.0:.6f} ± {result['s2_error']:.6f}")
    click.echo(f"Steps      {result['steps']} ({result['stop_reason']}), {result['seconds']:.0f} s")
    click.echo(f"Converged  {'yes' if result['converged'] else 'NO'}")
    for warning in result["warnings"]:
        click.echo(f"Warning: {warning}")
    click.echo(f"Result     {folder / 'result.json'}")


@click.command()
@click.argument("input_path", metavar="INPUT", type=PATH)
@out_option
@set_option
def run(input_path: Path, out: Path | None, assignments: tuple[str, ...]) -> None:
    """Run every stage; the same command again resumes."""
    with on_ranks() as world:
        from sannbf_hpc.settings.files import load_settings

        settings = world.on_root(lambda: load_settings(input_path, assignments))

        from sannbf_hpc.campaign.run import run_campaign
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.store.folder import RunFolder

        folder = out or default_folder(input_path)
        with reporting(world.is_root) as reporter:
            result = run_campaign(world, settings, RunFolder(folder), reporter)
        if world.is_root:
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

        with reporting(world.is_root) as reporter:
            result = estimate_again(world, RunFolder(folder), assignments, reporter)
        if world.is_root:
            print_result(result, folder)
