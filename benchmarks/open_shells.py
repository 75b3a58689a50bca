"""Is the lowest state found among many open shells? python benchmarks/open_shells.py SYSTEM[@SEED]... [--set KEY=VALUE]

A system is a number of `open_shell_systems.py`, a range such as 0-39, or an input of SANNBF_DATA/open_shells. Each is
solved on one core, by chains unless --default is given, and compared with exact diagonalization from a random vector.
The runs stay in --out: the same command resumes, and several commands at once share the work.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from common import verdicts
from open_shell_systems import system
from records import RUNS, row, table

import sannbf_hpc
from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings.files import parse_assignment
from sannbf_hpc.solver import training
from sannbf_hpc.store.locks import locked

EXACT = RUNS / "open_shells" / "exact"


def solve(name, folder, settings):
    if not name.isdigit():
        return sannbf_hpc.run(next(given_inputs().glob(f"{name}.*")), folder, settings)
    hamiltonian = system(int(name))[1]
    sector = hamiltonian.sector
    integrals = hamiltonian.one_body, hamiltonian.two_body
    return sannbf_hpc.run_arrays(*integrals, sector.particles, folder, sector.spin, hamiltonian.core_energy, settings)


def given_inputs():
    return Path(os.environ["SANNBF_DATA"], "open_shells")


def exact_energy(hamiltonian):
    """From a random vector. A run by chains makes no use of this solver."""
    ci = FullCI(hamiltonian)
    nothing = np.zeros((1, len(ci.configurations)))
    preconditioner = ci.preconditioner(nothing[0])
    vectors, tolerance = ci.with_random_parts(nothing, preconditioner)
    return next(float(own.energies[0]) for own in ci.iterates(vectors, preconditioner, tolerance) if own.is_last)


def title_and_energy(name):
    if not name.isdigit():
        expected = json.loads((given_inputs() / "expected.json").read_text())
        return name, next(own["energy"] for file, own in expected.items() if Path(file).stem == name)
    title, hamiltonian = system(int(name))
    path = EXACT / f"{name}.json"
    if not path.exists():
        EXACT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(exact_energy(hamiltonian)))
    return title, json.loads(path.read_text())


def expanded(words):
    for word in words:
        names, _, seed = word.partition("@")
        first, _, last = names.partition("-")
        for name in map(str, range(int(first), int(last) + 1)) if last else [names]:
            yield name, int(seed or 1)


def print_table(systems, folders):
    """Return whether a wrong energy was called converged."""
    table("System", "Seed", "Error (mHa)", "`extrapolated`", "Steps", "Sets", "Seconds", "Converged")
    outcomes = []
    for (name, seed), folder in folders.items():
        if (folder / "result.json").exists():
            result = json.loads((folder / "result.json").read_text())
            title, exact = title_and_energy(name)
            error, extrapolated = result["energy"] - exact, result["extrapolated"]
            outcomes.append((error, result["converged"]))
            row(
                title, seed, f"{1e3 * error:.2f}",
                f"{1e3 * (extrapolated['energy'] - exact):.2f} ± {1e3 * extrapolated['error']:.2f}", result["steps"],
                result["settings"]["ansatz"]["sets"], f"{result['seconds']:.0f}", result["converged"],
            )  # fmt: skip
    return verdicts(f"Many open shells, {systems}", outcomes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+")
    parser.add_argument("--default", action="store_true", help="do not ask for chains")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=EXACT.parent)
    parser.add_argument("--table", action="store_true", help="only print what has been measured")
    parser.add_argument("--no-trial", action="store_true", help="converge without a trial of where the state drifts")
    arguments = parser.parse_args()
    if arguments.no_trial:
        training.wants_trial = lambda *_: False
    mode = ("default" if arguments.default else "chains") + "-no-trial" * arguments.no_trial
    keys = dict(map(parse_assignment, arguments.set)) | ({} if arguments.default else {"sampler.method": "metropolis"})
    folders = {(name, seed): arguments.out / f"{name}-{mode}-{seed}" for name, seed in expanded(arguments.systems)}
    for (name, seed), folder in {} if arguments.table else folders.items():
        with suppress(InputError), locked(folder.with_suffix(".lock"), patience=0):  # another command is at it
            if not (folder / "result.json").exists():
                solve(name, folder, keys | {"seed": seed})
    sys.exit(print_table(" ".join(arguments.systems), folders))
