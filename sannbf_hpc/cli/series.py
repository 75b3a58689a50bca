"""The commands that make several runs and compare them."""

import json
from pathlib import Path
from typing import Any

import click

from sannbf_hpc.cli.shared import PATH, default_folder, json_option, on_ranks, print_table, print_verdict, set_option
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings.keys import listed, whole


@click.command()
@click.argument("input_path", metavar="INPUT", type=PATH)
@click.option("--spins", metavar="2S,2S,…", help="Values of 2S. Default: the lowest six that the system allows.")
@click.option("--out", type=PATH, metavar="DIR", help="For the runs. Default: INPUT's name with .ladder, here.")
@set_option
@json_option
def ladder(input_path: Path, spins: str | None, out: Path | None, assignments: tuple[str, ...], as_json: bool) -> None:
    """Run each total spin, and give the gaps and the Heisenberg couplings; the same command again resumes."""
    with on_ranks() as world:
        from sannbf_hpc.settings.files import load_settings

        try:
            wanted = None if spins is None else listed(whole(0), may_be_empty=False)(spins)
        except ValueError as error:
            raise InputError(f"--spins {spins}: each value of 2S {error}, as in 0,2,4.") from None
        settings = world.on_rank_zero(lambda: load_settings(input_path, assignments))

        from sannbf_hpc.campaign.ladder import run_ladder
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.report.tables import coupling_lines, ladder_table

        folder = out or default_folder(input_path).with_suffix(".ladder")
        with reporting(world.is_rank_zero) as reporter:
            found = run_ladder(world, settings, wanted, folder, reporter)
        if world.is_rank_zero:
            _print(found, as_json, ladder_table(found), coupling_lines(found), folder / "ladder.json")


@click.command()
@click.argument("input_path", metavar="CAMPAIGN", type=PATH)
@click.option("--geometries", type=PATH, metavar="PATH.xyz", required=True, help="A file of several frames.")
@click.option("--out", type=PATH, metavar="DIR", help="For the runs. Default: CAMPAIGN's name with .scan, here.")
@set_option
@json_option
def scan(input_path: Path, geometries: Path, out: Path | None, assignments: tuple[str, ...], as_json: bool) -> None:
    """Run each geometry in one active space, and give the curve; the same command again resumes."""
    with on_ranks() as world:
        from sannbf_hpc.hamiltonian.geometry import read_frames
        from sannbf_hpc.settings.files import load_settings

        frames = world.on_rank_zero(lambda: read_frames(geometries))
        settings = world.on_rank_zero(lambda: load_settings(input_path, assignments, frames[0].text))

        from sannbf_hpc.campaign.scan import run_scan
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.report.tables import scan_table

        folder = out or default_folder(input_path).with_suffix(".scan")
        with reporting(world.is_rank_zero) as reporter:
            found = run_scan(world, settings, frames, folder, reporter)
        if world.is_rank_zero:
            _print(found, as_json, scan_table(found), [], folder / "scan.json")


def _print(found: dict[str, Any], as_json: bool, table: list[list[str]], lines: list[list[str]], path: Path) -> None:
    if as_json:
        return click.echo(json.dumps(found, indent=1))
    print_table(table)
    for name, text in lines:
        click.echo(f"{name:<11}{text}")
    print_verdict(found.get("notes", ()), found["warnings"], path)
