"""The commands for clusters: selftest, submit, status, and the worker that each job runs."""

import contextlib
import json
import sys
from pathlib import Path

import click

from sannbf_hpc.cli.running import print_result
from sannbf_hpc.cli.shared import (
    PATH,
    alone,
    default_folder,
    json_option,
    on_ranks,
    out_option,
    print_table,
    set_option,
)
from sannbf_hpc.errors import InputError, SannbfError


def _cell(value: object) -> str:
    return "" if value is None else f"{round(value, 6) + 0.0:.6f}" if isinstance(value, float) else str(value)


@click.command()
@click.argument("inputs", metavar="INPUT...", type=PATH, nargs=-1, required=True)
@click.option("--site", "site_path", type=PATH, metavar="FILE", help="Where to run. Default: this machine.")
@out_option
@set_option
@click.option("--scan", "scans", multiple=True, metavar="KEY=A,B,…", help="One run for each value; scans multiply.")
@click.option("--dry-run", is_flag=True, help="Print the graph and the job scripts, and write nothing.")
def submit(
    inputs: tuple[Path, ...],
    site_path: Path | None,
    out: Path | None,
    assignments: tuple[str, ...],
    scans: tuple[str, ...],
    dry_run: bool,
) -> None:
    """Run the stages as a Parsl pipeline of MPI jobs; the same command again resumes."""
    with alone(), contextlib.ExitStack() as stack:
        from sannbf_hpc.cli.progress import Lines
        from sannbf_hpc.cluster.driver import Pipeline
        from sannbf_hpc.cluster.runs import COLUMNS, planned_runs, table_csv
        from sannbf_hpc.cluster.site import load_site
        from sannbf_hpc.store.files import write_bytes
        from sannbf_hpc.store.folder import begin_runs
        from sannbf_hpc.store.locks import locked

        site, is_single = load_site(site_path), len(inputs) == 1 and not scans
        if not dry_run:
            site.require_commands(str(site_path))
        out = out or default_folder(inputs[0] if is_single else Path("runs"))
        runs = planned_runs(inputs, assignments, scans, out, site)
        for run in runs:
            if run.failure:
                click.echo(f"Error: {run.name}: {run.failure}", err=True)
        pipeline = Pipeline(runs, site, Lines())
        if dry_run:
            click.echo(pipeline.description(), nl=False)
        else:
            if not is_single:
                stack.enter_context(locked(out))
                begin_runs(out, [run.name for run in runs], "summary.csv")
            pipeline.run()
            if is_single and runs[0].failure:
                raise runs[0].failure
            if is_single and runs[0].result:
                print_result(runs[0].result, out)
            else:
                write_bytes(out / "summary.csv", table_csv(runs).encode())
                print_table([list(COLUMNS), *([_cell(value) for value in run.row().values()] for run in runs)])
        failures = [run.failure for run in runs if run.failure]
        sys.exit(
            min((failure.exit_status if isinstance(failure, SannbfError) else 1 for failure in failures), default=0)
        )


@click.command()
@click.argument("folder", metavar="DIR", type=PATH)
@json_option
def status(folder: Path, as_json: bool) -> None:
    """Show each stage's state, step, energy and time left."""
    with alone():
        from sannbf_hpc.campaign.status import run_status
        from sannbf_hpc.cli.progress import time_left
        from sannbf_hpc.store.folder import run_folders

        runs = [run_status(run) for run in run_folders(folder)]
        if as_json:
            click.echo(json.dumps({"runs": runs} if (folder / "runs.json").is_file() else runs[0], indent=1))
            return
        for run in runs:
            click.echo("{folder}: {system}: {state}".format(**run))
            rows = [["stage", "state", "step", "energy", "left", "job"]]
            for stage in run["stages"]:
                step = "/".join(str(stage[name]) for name in ("step", "steps") if stage[name] is not None)
                figures = step, _cell(stage["energy"]), time_left(stage["seconds_left"])
                rows.append([stage["name"], stage["state"], *figures, "".join(stage["jobs"][-1:])])
            print_table(rows)
            for stage in run["stages"]:
                if stage["cause"]:
                    click.echo("{name} failed: {cause}\nLog: {log}".format(**stage))
                elif stage["scheduler"]:
                    click.echo("{name}: {scheduler}".format(**stage))


@click.command()
@set_option
@json_option
def selftest(assignments: tuple[str, ...], as_json: bool) -> None:
    """Show each rank's cores and GPU, check its kernels and MPI, and time a step.

    Run it alone, or under mpirun or srun. It takes the keys `device` and `ansatz.backend`, and exits with 0 only if
    every check passes.
    """
    with on_ranks() as world:
        from sannbf_hpc.settings.files import assigned_keys, parse_assignment, settings_without_system
        from sannbf_hpc.solver.memory import Hardware

        if others := set(assigned_keys(assignments)) - {"device", "ansatz.backend"}:
            raise InputError(f"--set {min(others)}: `selftest` takes only `device` and `ansatz.backend`.")
        hardware = Hardware.of(settings_without_system(dict(map(parse_assignment, assignments))))

        from sannbf_hpc.selftest import selftest

        report = selftest(world, hardware, lambda line: click.echo(line, err=as_json) if world.is_rank_zero else None)
        if world.is_rank_zero:
            click.echo(json.dumps(report, indent=1) if as_json else "All is right." if report["passed"] else "FAILED")
        if not report["passed"]:
            world.exit_together(1)


@click.command(hidden=True)
@click.argument("folder", type=PATH)
@click.argument("label")
@click.option("--ranks", type=int, required=True)
@click.option("--walltime", type=float)
def stage(folder: Path, label: str, ranks: int, walltime: float | None) -> None:
    """One stage of a submitted run. Job scripts call this; it is no part of the public interface."""
    with on_ranks() as world:
        from sannbf_hpc.campaign.run import run_submitted_stage
        from sannbf_hpc.cli.progress import reporting
        from sannbf_hpc.store.folder import RunFolder

        with reporting(world.is_rank_zero) as reporter:
            run_submitted_stage(world, RunFolder(folder), label, ranks, walltime, reporter)
