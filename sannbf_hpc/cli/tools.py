"""The commands that only print."""

import json
from pathlib import Path
from typing import Any

import click

from sannbf_hpc.cli.shared import PATH, alone, default_folder, json_option, set_option
from sannbf_hpc.errors import InputError


@click.command()
def template() -> None:
    """Print a commented campaign file that runs as it is."""
    from sannbf_hpc.settings import template

    with alone():
        click.echo(template.template().encode(), nl=False)


@click.command()
@click.argument("input_path", metavar="INPUT", type=PATH)
@click.option(
    "--gpus",
    type=click.IntRange(0, 10**5),
    default=0,
    metavar="N",
    help="Plan for so many GPUs, not for this machine's cores.",
)
@click.option(
    "--hours",
    type=click.FloatRange(0, 10**5, min_open=True),
    metavar="H",
    help="Plan for this budget, as `optimizer.minutes` would.",
)
@set_option
@json_option
def inspect(input_path: Path, gpus: int, hours: float | None, assignments: tuple[str, ...], as_json: bool) -> None:
    """Check an input, and show what a run of it would be."""
    with alone():
        from sannbf_hpc.settings.files import load_settings

        budget = [] if hours is None else [f"optimizer.minutes={60 * hours}"]
        settings = load_settings(input_path, [*assignments, *budget])

        from sannbf_hpc.campaign.inspection import inspection

        facts = inspection(settings, gpus)
        for warning in facts["warnings"]:
            click.echo(f"Warning: {warning}", err=True)
        for note in facts["notes"]:
            click.echo(f"Note: {note}", err=True)
        if as_json:
            click.echo(json.dumps(facts, indent=1))
            return
        for name, value in facts.items():
            if name == "orbitals_by_atom":
                for atom, orbitals in value.items():
                    click.echo(f"{'orbitals on ' + atom:26}{orbitals}")
            elif name not in ("warnings", "notes", "memory_bytes"):
                shown = f"{value:.12g}" if isinstance(value, float) else value
                click.echo(f"{name:26}{shown}{' GiB' * (name == 'memory')}")


@click.command()
@click.argument("input_path", metavar="INPUT|DIR", type=PATH)
@click.option("--out", type=PATH, metavar="DIR", help="Where to write. Default: INPUT's name with .export, here.")
@set_option
def export(input_path: Path, out: Path | None, assignments: tuple[str, ...]) -> None:
    """Write the active space of an input or a run as an FCIDUMP, and all orbitals as a Molden file."""
    with alone():
        from sannbf_hpc.campaign.export import export_campaign, export_run
        from sannbf_hpc.settings.files import load_settings
        from sannbf_hpc.store.folder import RunFolder

        out = out or default_folder(input_path.resolve()).with_suffix(".export")
        if not input_path.is_dir():
            told = export_campaign(load_settings(input_path, assignments), out)
        elif assignments:
            raise InputError(f"--set {assignments[0]}: a run's space is fixed. Export its campaign file instead.")
        else:
            told = export_run(RunFolder(input_path), out)
        click.echo("\n".join(told))


@click.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, metavar="DIR", help="Where to write. Default: `report` in the first DIR.")
@click.option("--reference", type=float, metavar="ENERGY", help="Draw the band of chemical accuracy above this.")
def report(folders: tuple[Path, ...], out: Path | None, reference: float | None) -> None:
    """Write one HTML page of the runs, with its figures and the history also as files."""
    with alone():
        from sannbf_hpc.report.page import write_report

        click.echo(write_report(folders, out or folders[0] / "report", reference))


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("particles", metavar="N", type=click.IntRange(1, 512))
@click.argument("twice_spin", metavar="2S", type=click.IntRange(0))
@click.option(
    "--method",
    type=click.Choice(["quadrature", "als"], case_sensitive=False),
    help="Default: quadrature; als with --path.",
)
@click.option("--terms", type=click.IntRange(1, 256), metavar="R", help="Default: as many as the method needs.")
@click.option(
    "--threshold",
    type=click.FloatRange(1e-13, 0.5),
    default=1e-7,
    show_default=True,
    help="The loss at which als stops adding terms.",
)
@click.option("--path", help="A coupling path such as ++-+--, for als.")
@click.option("--unprojected", is_flag=True, help="Fit without the S_z projector, for comparison.")
@click.option("--random-start", is_flag=True, help="Start als from random spinors.")
@json_option
def spin(
    particles: int,
    twice_spin: int,
    method: str | None,
    terms: int | None,
    threshold: float,
    path: str | None,
    unprojected: bool,
    random_start: bool,
    as_json: bool,
) -> None:
    """Write a spin function of N particles as a sum of products."""
    with alone():
        from sannbf_hpc.hamiltonian.integrals import sector_of
        from sannbf_hpc.settings import coupling_path
        from sannbf_hpc.spin.compression import compress, loss_of
        from sannbf_hpc.spin.function import quadrature
        from sannbf_hpc.spin.paths import check_path, simplest_path

        fitted = path is not None or unprojected or random_start
        if fitted and method == "quadrature":
            raise InputError("--path, --unprojected and --random-start need --method als.")
        try:
            sector = sector_of(particles, particles, twice_spin)
        except ValueError as error:
            raise InputError(f"{error}.") from None
        try:
            path = simplest_path(sector.n_alpha, sector.n_beta) if path is None else coupling_path(path)
            check_path(path, sector.n_alpha, sector.n_beta)
        except ValueError as error:
            raise InputError(f"--path {error}.") from None
        if fitted or method == "als":
            function = compress(path, threshold, terms, not unprojected, random_start)
        else:
            function = quadrature(sector.n_alpha, sector.n_beta, terms)
        facts: dict[str, Any] = {
            "path": path,
            "terms": function.terms,
            "loss": loss_of(function, path, not unprojected),
        }
        if as_json:
            click.echo(
                json.dumps(
                    facts | {"coefficients": function.coefficients.tolist(), "spinors": function.spinors.tolist()}
                )
            )
        else:
            click.echo("path   {path}\nterms  {terms}\nloss   {loss:.2e}".format(**facts))
            click.echo("coefficients  " + " ".join(f"{value:.6g}" for value in function.coefficients))
