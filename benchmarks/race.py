"""[2Fe-2S] on two cores, from the FCIDUMP: PEERS_PYTHON=… python benchmarks/race.py [SECTION]..."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import FE2S2_ENERGY, ROOT, SANNBF, fe2s2, in_turns, on_ranks, problem_of, row, sections, table
from peers.meter import seconds

from sannbf_hpc.mps.dmrg import nearest_csf

TARGET = FE2S2_ENERGY + 1.6e-3
#: The bond dimension of each sweep: the quickest of those that we tried.
SCHEDULES = ["30,30,30,30,60,100,160,200,200,200", "30,30,60,60,100,100,180,180,180,180"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def block2_seconds(schedule, start):
    """Until the end of the first sweep below the target, from our mean field, which is not charged to it."""
    command = [
        os.environ["PEERS_PYTHON"],
        "-u",
        ROOT / "benchmarks/peers/block2_sweeps.py",
        fe2s2(),
        "2",
        schedule,
        start,
    ]
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"OMP_NUM_THREADS": "2", "TMPDIR": scratch}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            for line in process.stdout:
                if (found := re.match(r"Time elapsed.*?\| E = *(\S+)", line)) and float(found[1]) < TARGET:
                    process.kill()
                    return time.perf_counter() - began
    if process.returncode:
        raise SystemExit("block2 failed.")
    return np.inf


def default_run(seed, folder):
    """Its time and result, and copies of its folder by their age."""
    out, copies, seen, began = folder / "run", {}, None, time.perf_counter()
    command = [*on_ranks(2), *SANNBF, "run", fe2s2(), "--out", out, f"--set=seed={seed}", "--set=checkpoint.seconds=3"]
    with subprocess.Popen(command, **QUIET) as process:
        while process.poll() is None:
            time.sleep(0.2)
            for path in out.glob("stages/optimize1-*/checkpoint.h5"):
                try:
                    if path.stat().st_mtime != seen:
                        seen, age = path.stat().st_mtime, time.perf_counter() - began
                        copies[age] = shutil.copytree(out, folder / f"{age:.1f}")
                except (OSError, shutil.Error):  # a file was renamed meanwhile
                    seen = None
    return time.perf_counter() - began, json.loads((out / "result.json").read_text()), copies


def first_within_target(copies):
    """By bisection, the age of the first checkpoint whose fresh estimate is an error bar below the target."""
    ages, low, high = sorted(copies), -1, len(copies)
    while high - low > 1:
        middle = (low + high) // 2
        subprocess.run([*on_ranks(2), *SANNBF, "estimate", copies[ages[middle]]], check=True, **QUIET)
        result = json.loads((copies[ages[middle]] / "result.json").read_text())
        low, high = (low, middle) if result["energy"] + result["energy_error"] < TARGET else (middle, high)
    return [*ages, np.inf][high]


def accuracy():
    start, ours, whole, theirs = nearest_csf(problem_of(fe2s2()).prepared.mean_field), [], [], []
    table("Run", "To 1.6 mHa", "To its end", "Final error (mHa)", "Steps")
    for seed in (1, 2, 3):
        with tempfile.TemporaryDirectory() as folder:
            total, result, copies = default_run(seed, Path(folder))
            ours.append(first_within_target(copies))
        whole.append(total)
        error = f"{1e3 * (result['energy'] - FE2S2_ENERGY):.2f} ± {1e3 * result['energy_error']:.2f}"
        row(
            f"Ours, seed {seed}",
            f"{ours[-1]:.0f} s",
            f"{total:.0f} s",
            error,
            f"{result['steps']}, {result['stop_reason']}",
        )
        for schedule in SCHEDULES[seed - 1 : seed]:
            theirs.append(block2_seconds(schedule, start))
            row(f"block2, D = {schedule}", f"{theirs[-1]:.0f} s", "", "", "")
    row("Our median over block2's best", *(f"{np.median(times) / min(theirs):.2f}" for times in (ours, whole)), "", "")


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
    sections(start, ranks, accuracy)
