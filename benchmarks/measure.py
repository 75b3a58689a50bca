"""Measure the manual's figures again: python benchmarks/measure.py [--quick] [--list] [WORD]...

It runs the commands below one after another, or those that hold one of the WORDs. Each one's record goes into
benchmarks/results, for docs/make_tables.py and docs/make_picture.py. The same command resumes: it leaves out what this
code has already measured. Give it two cores with nothing else on them, and SANNBF_DATA. With --gpu it measures a
card instead.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile

from common import SANNBF, fe2s2
from records import CODE, PUBLISHED, ROOT, RUNS, file_name, has_uncommitted_code

#: Each command, with about its minutes.
QUICK = {
    "clusters.py li_chan:10": 10,
    "clusters.py li_chan:block2:600": 11,
    "clusters.py h12": 1,
    "clusters.py fe2s2": 1,
    "clusters.py fe2s2:block2:120": 1,
    "clusters.py h20": 1,
    "clusters.py h20:block2:120": 1,
    "clusters.py dimer:5": 5,
    "clusters.py dimer:block2:300:fiedler": 6,
    "accuracy.py cases": 2,
    "sweep.py": 6,
    "ladders.py manganese copper naphthalene": 3,
    "ladders.py nitrogen valence nitrogen-chains": 2,
    "reproduce.py spin_adaptation": 3,
    "reproduce.py holes": 3,
    "reproduce.py compression": 1,
}
LONG = {
    "states.py small": 8,
    "error_bars.py": 10,
    "ranks.py ranks": 6,
    "clusters.py hubbard4_12:10": 10,
    "clusters.py fe2s2:1": 1,
    "clusters.py fe2s2:4": 4,
    "clusters.py fe2s2:16": 16,
    "clusters.py dimer:20": 20,
    "clusters.py n2:20": 20,
    "clusters.py h50:28": 28,
    "clusters.py li_chan:30": 30,
    "division.py h24_cube:5 water:5": 10,
    "clusters.py femoco:60": 60,
    "clusters.py stand_in:60": 60,
    "screening.py femoco-60-1": 2,
    "plateau.py fe2s2": 50,
    "open_shells.py 0-39": 70,
    "open_shells.py 120-139": 35,
    "ablation.py --seeds 2": 180,
    "ablation.py --seeds 4 --systems n2_valence h8_cube --rules average": 3,
    "ablation.py --seeds 2 --systems fe2s2_long h14_cube_long --rules growth": 30,
}
ON_A_GPU = {"gpu.py selftest solve step": 20, "gpu.py run": 15}


def is_measured(command):
    path = PUBLISHED / file_name(command)
    return path.exists() and json.loads(path.read_text())["code"] == CODE


def compile_kernels():
    """So that no timed run does."""
    keys = "--set=optimizer.steps=2", "--set=estimate.samples=64", "--set=sampler.walkers=64"
    for words in ([ROOT / "workflows" / "h12.toml"], [fe2s2(), "--set=ansatz.sets=4"]):
        with tempfile.TemporaryDirectory() as out:
            subprocess.run([*SANNBF, "run", *words, *keys, "--out", out], check=True, capture_output=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], metavar="WORD")
    parser.add_argument("--quick", action="store_true", help="only those that take under an hour together")
    parser.add_argument("--gpu", action="store_true", help="only those that need a GPU")
    parser.add_argument("--list", action="store_true", help="only show what is left to do")
    arguments = parser.parse_args()
    minutes = ON_A_GPU if arguments.gpu else QUICK if arguments.quick else QUICK | LONG
    wanted = [command for command in minutes if any(word in command for word in arguments.words)]
    if not wanted:
        parser.error(f"no command holds {' or '.join(arguments.words)}")
    pending = [command for command in wanted if not is_measured(command)]
    print(*pending, f"About {sum(map(minutes.get, pending))} minutes.", sep="\n", flush=True)
    if arguments.list or not pending:
        return 0
    if has_uncommitted_code():
        return "Commit the changes to sannbf_hpc first: a figure is recorded with its commit."
    compile_kernels()
    PUBLISHED.mkdir(exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    failed = []
    for command in pending:
        program, *words = command.split()
        if subprocess.call([sys.executable, ROOT / "benchmarks" / program, *words], env=environment):
            failed.append(command)
        else:
            shutil.copy(RUNS / "results" / file_name(command), PUBLISHED)
    return f"Failed: {'; '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
