"""What the division of a budget gains: python benchmarks/division.py SYSTEM:MINUTES[@SEED]...

Two runs of one core go side by side: one divides its budget as usual, and one leaves a fixed fifth to the Lanczos step.
The systems are those of ablation.py. Each energy counts from the second run's `lanczos`.
"""

import multiprocessing
import os
import sys
from contextlib import nullcontext
from unittest.mock import patch

import ablation
import clusters
from records import RUNS, row, table

import sannbf_hpc

OUT = RUNS / "division"


def result_of(path, minutes, seed, core, is_divided):
    os.sched_setaffinity(0, {core})
    folder = OUT / f"{path.name}-{minutes}-{seed}-{is_divided}"
    with nullcontext() if is_divided else patch("sannbf_hpc.solver.training.seconds_ahead", return_value=None):
        return sannbf_hpc.run(path, folder, {"optimizer.minutes": float(minutes), "seed": int(seed)}).result


if __name__ == "__main__":
    for folder in (OUT, clusters.OUT):
        folder.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    table("System", "Minutes", "Share", "Steps", "`energy`", "`lanczos`")
    for word in sys.argv[1:]:
        wanted, _, seed = word.partition("@")
        system, minutes = wanted.split(":")
        path = ablation.input_of(system)
        runs = [(path, minutes, seed or 1, *own) for own in zip(os.sched_getaffinity(0), (True, False), strict=False)]
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            results = pool.starmap(result_of, runs, chunksize=1)
        for share, result in zip(("By the pilot", "A fifth"), results, strict=True):
            cells = clusters.energy_cells(result, results[1]["lanczos"]["energy"])
            row(system, minutes, share, result["steps"], cells["`energy`"], cells["`lanczos`"])
