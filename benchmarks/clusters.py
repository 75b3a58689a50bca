"""Large systems on two ranks, with no key set but the budget: python benchmarks/clusters.py NAME[:MINUTES][@SEED]...

A run without minutes goes on to its own end. `NAME:block2:SECONDS[:fiedler]` gives block2 that long on two threads.
The folders stay in runs/CODE/clusters, and the same command resumes. The iron systems need SANNBF_DATA.
"""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import FE2S2_ENERGY, SANNBF, chain_atoms, fe2s2, on_ranks, problem_of
from pyscf.tools import fcidump
from records import ROOT, RUNS, keep, row, table

from sannbf_hpc.hamiltonian.orbitals import chain_order, rotated
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.mps.dmrg import nearest_csf
from sannbf_hpc.settings import System
from sannbf_hpc.store.files import read_record

OUT = RUNS / "clusters"
BEFORE_TRAINING = "integrals", "starts", "spin", "fit", "heat", "race"
BONDS = "30,30,60,60,100,100,180,180,180,180,300,300,400,400,600,600,800,800,1200,1200"


def molecule(name, atoms, text):
    path = OUT / f"{name}.toml"
    path.write_text(f'[system]\natoms = "{atoms}"\n{text}\n')
    return path


def hydrogen(name, atoms):
    return molecule(name, atoms, 'unit = "bohr"\nbasis = "sto-6g"')


def hubbard(side, electrons, repulsion=8.0):
    """On a periodic square lattice."""
    ring = np.roll(np.eye(side), 1, axis=0)
    hopping = -np.kron(ring + ring.T, np.eye(side)) - np.kron(np.eye(side), ring + ring.T)
    two_body = np.zeros((side**2,) * 4)
    np.fill_diagonal(two_body, repulsion)
    path = OUT / f"hubbard{side}.fcidump"
    fcidump.from_integrals(str(path), hopping, two_body, side**2, electrons)
    return path


def shuffled(name):
    """The same integrals, with their orbitals in a random order."""
    hamiltonian = open_source(System(fcidump=str(SYSTEMS[name].make()))).build().hamiltonian
    sector = hamiltonian.sector
    hamiltonian = rotated(hamiltonian, np.random.default_rng(0).permutation(np.eye(sector.orbitals)))
    path = OUT / f"{name}_shuffled.fcidump"
    integrals = hamiltonian.one_body, hamiltonian.two_body
    fcidump.from_integrals(str(path), *integrals, sector.orbitals, sector.particles, hamiltonian.core_energy)
    return path


SHEET = "; ".join(f"H {2.8 * x:g} {2.8 * y:g} 0" for x in range(6) for y in range(6))
WATER = "O 0 0 0; H 1.515263 0 -1.049898; H -1.515263 0 -1.049898"


class Case(NamedTuple):
    """`exact` is the energy that errors count from, where one is known; docs/results.md has the sources."""

    title: str
    make: Callable[[], Path]
    exact: float | None = None


def given(name):
    return lambda: fe2s2().with_name(f"{name}.fcidump.gz")


def stand_in():
    """The system of workflows/femoco_stand_in.toml, without the paper's settings."""
    keys = 'basis = "sto-3g"\norbitals = "lowdin"\nelectrons = 113\nspin = 3'
    return molecule("stand_in", ROOT / "workflows" / "femoco_stand_in.xyz", keys)


def in_cc_pvdz(name, atoms):
    return lambda: molecule(name, atoms, 'unit = "bohr"\nbasis = "cc-pvdz"')


SYSTEMS = {
    "fe2s2": Case("[2Fe-2S] (30e,20o)", fe2s2, FE2S2_ENERGY),
    "dimer": Case("Iron dimer (48e,36o)", given("fe_dimer"), -4733.939888),
    "fe4s4": Case("An ideal [4Fe-4S] (54e,36o)", given("fe4s4")),
    "li_chan": Case("[4Fe-4S] (54e,36o)", given("fe4s4_li_chan"), -327.2471),
    "li_chan_shuffled": Case("[4Fe-4S], orbitals shuffled", lambda: shuffled("li_chan"), -327.2471),
    "femoco": Case("FeMoco (54e,54o)", given("femoco_reiher"), -13482.181),
    "stand_in": Case("Stand-in for FeMoco (113e,76o)", stand_in),
    "n2": Case("N2, cc-pVDZ (14e,28o)", in_cc_pvdz("n2", "N 0 0 0; N 0 0 2.118"), -109.282173),
    "water": Case("Water, cc-pVDZ (10e,24o)", in_cc_pvdz("water", WATER), -76.241860),
    "c2": Case("C2, cc-pVDZ", lambda: molecule("c2", "C 0 0 0; C 0 0 1.24253", 'basis = "cc-pvdz"'), -75.731960),
    "n2_631g": Case(
        "N2 (10e,16o)", lambda: molecule("n2_631g", "N 0 0 0; N 0 0 1.1", 'basis = "6-31g"\nfrozen = 2'), -109.103365
    ),
    "h12": Case("H12, 4.0 bohr", lambda: ROOT / "workflows" / "h12.toml", -5.66540065),
    "h20": Case("H20, 2.0 bohr", lambda: hydrogen("h20", chain_atoms(20, 2)), -10.772289),
    "h50": Case("H50, 2.0 bohr", lambda: hydrogen("h50", chain_atoms(50, 2)), -26.92609),
    "sheet": Case("Hydrogen sheet, 6 × 6", lambda: hydrogen("sheet", SHEET)),
    "hubbard4": Case("Hubbard, 4 × 4, 14 electrons", lambda: hubbard(4, 14), -11.86884),
    "hubbard4_12": Case("Hubbard, 4 × 4, 12 electrons", lambda: hubbard(4, 12), -14.92531),
    "hubbard6": Case("Hubbard, 6 × 6, 32 electrons", lambda: hubbard(6, 32)),
}
#: The lowest pattern of spins that is published (github.com/hczhai/femoco-scripts-2026), in block2's letters.
BEST_PATTERNS = {"li_chan": "22+++++---2-222222222222+2+++-----22"}


def shown(energy, error, exact):
    return f"{energy:.4f} ± {error:.4f} Ha" if exact is None else f"{1e3 * (energy - exact):.2f} ± {1e3 * error:.2f}"


def energy_cells(result, exact):
    """By column. A run that had no time for its Lanczos step has none."""
    step = result.get("lanczos")
    cells = {
        "`energy`": shown(result["energy"], result["energy_error"], exact),
        "`lanczos`": shown(step["energy"], step["error"], exact) if step else "",
        "`extrapolated`": shown(result["extrapolated"]["energy"], result["extrapolated"]["error"], exact),
    }
    return cells | dict.fromkeys(["`lanczos`", "`extrapolated`"], "exact") if step and step["exact"] else cells


def curve(folder):
    """The run's seconds and the mean energy, for ever longer blocks of steps."""
    history = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)
    stages = [
        read_record(path) for stage in BEFORE_TRAINING for path in folder.glob(f"stages/{stage}*/*.h5")
        if "previous" not in path.name
    ]  # fmt: skip
    before = sum(stage.meta["seconds"] for stage in stages)
    history = history[history["seconds"] > 0]  # those of a race have no time of their own
    edges = np.unique(np.geomspace(min(12, len(history) / 2), len(history), 8).round().astype(int))
    blocks = (history[first:last] for first, last in itertools.pairwise(edges))
    return [(round(before + block["seconds"][-1], 1), round(block["energy"].mean(), 6)) for block in blocks]


def ours(name, minutes, seed):
    title, make, exact = SYSTEMS[name]
    folder = OUT / f"{name}-{minutes or 'end'}-{seed}"
    keys = [f"--set=seed={seed}", *[f"--set=optimizer.minutes={minutes}"] * bool(minutes)]
    command = [*on_ranks(2), *SANNBF, "run", make(), "--out", folder, *keys]
    began = time.perf_counter()
    with folder.with_name(folder.name + ".log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        sys.exit(f"{name} failed: see {log.name}")
    result = json.loads((folder / "result.json").read_text())
    seconds = max(seconds, result["seconds"])  # which has the earlier commands too, if this one has resumed
    cells = energy_cells(result, exact)
    table("System", "Time", *cells, "Steps", "Converged", "GB of a rank")
    verdict = "yes" if result["converged"] else "no"
    row(title, f"{seconds:.0f} s", *cells.values(), result["steps"], verdict, f"{usage.ru_maxrss / 1e6:.1f}")
    energy, step = (result["energy"], result["energy_error"]), result.get("lanczos")
    bound = step and (step["energy"], step["error"])
    keep(title=title, exact=exact, seconds=round(seconds), curve=curve(folder), energy=energy, lanczos=bound)


def block2(name, seconds, order=None):
    """With a rising bond dimension, in the file's orbitals or Löwdin's.

    They are in the given `order`, or in Fiedler's. It starts from the best known pattern of spins or else from the
    configuration nearest to our mean field, neither of which is charged to it. Where the exact energy is known, it
    ends with the first sweep within 1.6 mHa: a schedule cut by hindsight, which favours it.
    """
    title, make, exact = SYSTEMS[name]
    orbitals = "lowdin" if name in ("sheet", "h20", "h50") else "canonical"
    prepared = problem_of(make(), [f"system.orbitals={orbitals}"]).prepared
    hamiltonian, field, path = prepared.space.hamiltonian, prepared.mean_field, OUT / f"{name}-block2.fcidump"
    if order == "fiedler":
        permutation = np.eye(hamiltonian.sector.orbitals)[:, chain_order(hamiltonian)]
        hamiltonian, field = rotated(hamiltonian, permutation), field.rotated(permutation)
    sizes = hamiltonian.sector.orbitals, hamiltonian.sector.particles
    integrals = hamiltonian.one_body, hamiltonian.two_body
    fcidump.from_integrals(str(path), *integrals, *sizes, hamiltonian.core_energy, tol=1e-9)
    command = ["timeout", seconds, sys.executable, "-u", ROOT / "benchmarks/peers/block2_sweeps.py", path, "2", BONDS]
    command.append((order is None and BEST_PATTERNS.get(name)) or nearest_csf(field))
    sweeps, began = [], time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"OMP_NUM_THREADS": "2", "TMPDIR": scratch}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            for line in process.stdout:
                if found := re.match(r"Time elapsed.*?\| E = *(\S+)", line):
                    bond = int(BONDS.split(",")[len(sweeps)])
                    sweeps.append((round(time.perf_counter() - began, 1), float(found[1]), bond))
                    if exact is not None and sweeps[-1][1] < exact + 1.6e-3:
                        process.terminate()
    taken, energy, bond = min(sweeps, key=lambda sweep: sweep[1])
    table("System", "Time", "Energy", "D", "Sweeps")
    value = f"{energy:.4f} Ha" if exact is None else f"{1e3 * (energy - exact):.2f}"
    row(title, f"{taken:.0f} s", value, bond, len(sweeps))
    keep(title=title, exact=exact, curve=sweeps)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    for word in sys.argv[1:]:
        wanted, _, seed = word.partition("@")
        name, *budget = wanted.split(":")
        if budget[:1] == ["block2"]:
            block2(name, *budget[1:])
        else:
            ours(name, "".join(budget), seed or 1)
