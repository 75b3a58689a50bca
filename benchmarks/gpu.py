"""Check and measure one GPU: python benchmarks/gpu.py [--out FOLDER] [--minutes M] [--small] [TASK]...

It runs the selftest, solves a system with a known energy through a stop and a resumption, times the parts of a step on
each back end, and has compute-sanitizer check the kernels. With SANNBF_DATA it then runs two real clusters. A TASK is
the start of a name, such as `step-femoco`. Each task is a process of its own, so one that fails or hangs costs only
its share of the time. Its log and gpu.json are saved as it ends, and the same command later does only those that have
not passed.

It needs no Parsl or MPI library, and PySCF only for the clusters. It leaves out what lacks Warp or the sanitizer.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from records import RUNS, keep, row, table

from sannbf_hpc.solver.memory import has_warp

TASKS = [sys.executable, str(Path(__file__).with_name("gpu_tasks.py"))]
PARTS = "moves", "local energies", "gradients", "solve", "rest"
CLUSTER_MINUTES = "3"


class Task(NamedTuple):
    """`words` are for gpu_tasks.py, which runs under the `wrapper`."""

    words: tuple[str, ...]
    wrapper: tuple[str, ...] = ()

    @property
    def name(self):
        return "-".join(self.words)


def tasks_for(device, is_small):
    """The most telling come first."""
    backends = ["warp"] * has_warp() + ["torch"]
    tasks = [Task(("selftest", backend)) for backend in backends] + [Task(("solve", backends[0]))]
    for size in ["tiny"] if is_small else ["femoco", "cluster", "fe2s2"]:
        tasks += [Task(("step", size, backend)) for backend in (*backends, "numba")]
    if device == "cuda" and shutil.which("compute-sanitizer"):
        sanitizer = "compute-sanitizer", "--error-exitcode", "1", "--tool"
        # torch's own allocator would hide a read beyond a tensor.
        memcheck = "env", "PYTORCH_NO_CUDA_MEMORY_CACHING=1", *sanitizer, "memcheck"
        tasks.append(Task(("memcheck", backends[0]), memcheck))
        # With a filter on the kernels' names, the race check ends in an internal error at the first amplitude.
        tasks.append(Task(("racecheck", backends[0]), (*sanitizer, "racecheck")))
    if device == "cuda" and "SANNBF_DATA" in os.environ:
        tasks += [Task(("run", name, CLUSTER_MINUTES, backends[0])) for name in ("li_chan", "femoco")]
    return tasks


def outcome_of(task, device, folder, seconds):
    command = [*task.wrapper, *TASKS, device, folder, *task.words]
    found = folder / f"{task.name}.json"
    found.unlink(missing_ok=True)
    began = time.perf_counter()
    with (folder / f"{task.name}.log").open("w") as log:
        # `timeout` ends the whole group of processes, and so also the one under the sanitizer.
        status = subprocess.call(["timeout", "--signal=KILL", f"{seconds:.0f}", *command], stdout=log, stderr=log)
    taken = time.perf_counter() - began
    state = "passed" if status == 0 else "out of time" if taken >= int(seconds) else "failed"
    return {"state": state, "seconds": taken, **(json.loads(found.read_text()) if found.exists() else {})}


def print_tables(results):
    table("Task", "Outcome", "Seconds", "On")
    for name, own in results.items():
        row(name, own["state"], f"{own['seconds']:.0f}", own.get("hardware", ""))
    steps = {name.removeprefix("step-"): own for name, own in results.items() if "parts" in own}
    if steps:
        table("A step, in ms", "Walkers", *PARTS, "In all", "For 1000 walkers")
        for name, own in steps.items():
            total = sum(own["parts"].values())
            seconds = *map(own["parts"].get, PARTS), total, 1000 * total / own["walkers"]
            row(name, own["walkers"], *(f"{1e3 * part:.0f}" for part in seconds))
    runs = [own["cells"] for own in results.values() if "cells" in own]
    if runs:
        table(*runs[0])
        for cells in runs:
            row(*cells.values())
    keep(hardware="; ".join(dict.fromkeys(own["hardware"] for own in results.values() if "hardware" in own)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=[""], metavar="TASK")
    parser.add_argument("--out", type=Path, default=RUNS / "gpu")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--small", action="store_true", help="on the CPU, with one tiny step")
    arguments = parser.parse_args()
    deadline = time.perf_counter() + 60 * arguments.minutes
    device = "cpu" if arguments.small else "cuda"
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "gpu.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    wanted = [task for task in tasks_for(device, arguments.small) if task.name.startswith(tuple(arguments.tasks))]
    if not wanted:
        parser.error(f"no task here begins with {' or '.join(arguments.tasks)}")
    pending = [task for task in wanted if results.get(task.name, {}).get("state") != "passed"]
    for number, task in enumerate(pending):
        left = deadline - time.perf_counter()
        # The first tasks compile the kernels, and most end well before their limit.
        seconds = max(min(left, 4 * left / (len(pending) - number)), 1)
        results[task.name] = outcome_of(task, device, arguments.out, seconds)
        path.write_text(json.dumps(results, indent=1))
        print(f"{task.name}: {results[task.name]['state']}", flush=True)
    print_tables({task.name: results[task.name] for task in wanted})
    return any(results[task.name]["state"] != "passed" for task in wanted)


if __name__ == "__main__":
    sys.exit(main())
