"""The start of a [2Fe-2S] run, and its step on one rank and on two: python benchmarks/ranks.py [start|ranks]..."""

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import SANNBF, fe2s2, in_turns, on_ranks, sections
from peers.meter import seconds
from records import row, table

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def _step_seconds(launcher, cores, assignments, steps):
    """The mean of so many steps after the first two, as the run's own history has them."""
    with tempfile.TemporaryDirectory() as out:
        keys = [f"--set={key}" for key in (f"optimizer.steps={steps + 2}", "estimate.samples=16", *assignments)]
        command = ["taskset", "-c", ",".join(map(str, cores)), *launcher, *SANNBF, "run", fe2s2(), "--out", out, *keys]
        subprocess.run(command, check=True, **QUIET)
        times = np.genfromtxt(Path(out, "history.csv"), delimiter=",", names=True)["seconds"]
    return (times[-1] - times[1]) / steps


def _side_by_side(cores, assignments, steps):
    """The slower of two separate runs at once: what the machine gives two cores that never wait for each other."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda core: _step_seconds([], [core], assignments, steps), cores))


def ranks():
    cores, paper = sorted(os.sched_getaffinity(0))[:2], "local_energy={threshold=1e-3, samples=1000, guided=false}"
    table("A step of [2Fe-2S]", "One rank", "Two ranks", "Ratio", "Two separate runs at once")
    for name, keys, steps in (
        ("Default settings, with the draws of late in a run", ["local_energy.samples=222"], 40),
        ("1024 walkers, h = 128, threshold 1e-3, 1000 draws", ["sampler.walkers=1024", "ansatz.hidden=128", paper], 4),
    ):
        one, two, apart = in_turns(
            partial(_step_seconds, [], cores[:1], keys, steps),
            partial(_step_seconds, on_ranks(2), cores, keys, steps),
            partial(_side_by_side, cores, keys, steps),
            repeats=3,
        )
        row(name, f"{one:.3f} s", f"{two:.3f} s", f"{one / two:.2f}×", f"{2 * one / apart:.2f}×")


def _to_first_step():
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        with subprocess.Popen([*SANNBF, "run", fe2s2(), "--out", out], stderr=subprocess.PIPE, text=True) as process:
            next(line for line in process.stderr if line.startswith("optimize1"))
            process.kill()
            return time.perf_counter() - began


def start():
    first, helped, floor = in_turns(
        _to_first_step,
        lambda: seconds(lambda: subprocess.run([*SANNBF, "--help"], check=True, **QUIET)),
        lambda: seconds(lambda: subprocess.run([SANNBF[0], "-c", "import os, torch; os._exit(0)"], check=True)),
    )
    table("Start to the end of the first step", "`sannbf --help`", "Importing torch alone")
    row(f"{first:.1f} s", f"{helped:.2f} s", f"{floor:.1f} s")


if __name__ == "__main__":
    sections(start, ranks)
