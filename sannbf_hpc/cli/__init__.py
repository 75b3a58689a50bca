"""The `sannbf` command. Each subcommand imports what it needs, so that --help stays quick."""

import atexit
import gc
import os
import sys

import click

from sannbf_hpc import __version__
from sannbf_hpc.cli import cluster, running, series, tools


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sannbf")
def commands() -> None:
    """Spin-pure energies of strongly correlated molecules, from a neural wavefunction.

    INPUT is a campaign file or a bare FCIDUMP. Exit status: 2 for bad input, 75 for a run that
    stopped with its work saved, 1 for any other failure.
    """


for command in (tools.template, tools.inspect, tools.export, running.run, running.estimate, series.ladder, series.scan):
    commands.add_command(command)
for command in (tools.spin, tools.report, cluster.selftest, cluster.submit, cluster.status, cluster.stage):
    commands.add_command(command)


def main() -> None:
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")  # idle BLAS threads would spin on the kernels' cores
    gc.set_threshold(200_000)  # importing torch and Numba makes millions of objects, and hardly any garbage
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    commands(prog_name="sannbf")
