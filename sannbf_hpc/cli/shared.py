"""What the subcommands have in common: options, and the turning of failures into exit statuses."""

import contextlib
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from sannbf_hpc.errors import Interrupted, SannbfError
from sannbf_hpc.launcher import launcher_rank
from sannbf_hpc.parallel import World

PATH = click.Path(path_type=Path, readable=False)
set_option = click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Override a campaign key.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
out_option = click.option(
    "--out", type=PATH, metavar="DIR", help="The run folder. Default: INPUT's name with .run, here."
)


def default_folder(path: Path) -> Path:
    return Path(Path(path.name.removesuffix(".gz")).stem + ".run")


def print_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_verdict(notes: Sequence[str], warnings: Sequence[str], path: Path) -> None:
    for note in notes:
        click.echo(f"Note: {note}")
    click.echo(f"Converged  {'NO' if warnings else 'yes'}")
    for warning in warnings:
        click.echo(f"Warning: {warning}")
    click.echo(f"Result     {path}")


def _say(error: SannbfError) -> None:
    click.echo(str(error) if isinstance(error, Interrupted) else f"Error: {error}", err=True)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """For commands that need no ranks. Under a launcher, only the first process does them."""
    if launcher_rank():
        sys.exit(0)
    try:
        yield
    except SannbfError as error:
        _say(error)
        sys.exit(error.exit_status)


@contextlib.contextmanager
def on_ranks() -> Iterator[World]:
    """A failure that all ranks share is told once. One rank's own failure ends the others."""
    try:
        world = World.launched()
    except SannbfError as error:
        _say(error)
        sys.exit(error.exit_status)
    try:
        yield world
    except (SannbfError, KeyboardInterrupt, MemoryError) as caught:
        failure = caught if isinstance(caught, SannbfError) else _explained(caught)
        is_shared = world.everyone_arrives(3.0)
        if world.is_rank_zero or not is_shared:
            _say(failure)
        if not is_shared:
            world.abort(failure.exit_status)
        world.exit_together(failure.exit_status)
    except Exception:
        traceback.print_exc()
        world.abort(1)


def _explained(caught: BaseException) -> SannbfError:
    if isinstance(caught, MemoryError):
        return SannbfError("Out of memory. Set `memory` to what a rank may really use, or lower `sampler.walkers`.")
    return Interrupted("Stopped by SIGINT. Give the same command again to resume.")
