"""Large systems on two ranks, with no key set but the budget: python benchmarks/clusters.py NAME[:MINUTES][@SEED]...

A run without minutes goes on to its own end. `NAME:block2:SECONDS[:fiedler]` gives block2 that long on two threads.
The folders stay in runs/clusters, and the same command resumes. The iron systems need SANNBF_DATA.
"""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import FE2S2_ENERGY, ROOT, SANNBF, chain_atoms, fe2s2, on_ranks, problem_of, row, table
from pyscf.tools import fcidump

from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.mps.dmrg import nearest_csf
from sannbf_hpc.settings import System

OUT = ROOT / "runs" / "clusters"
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
    hamiltonian = open_source(System(fcidump=str(SYSTEMS[name][0]()))).build().hamiltonian
    sector = hamiltonian.sector
    hamiltonian = rotated(hamiltonian, np.random.default_rng(0).permutation(np.eye(sector.orbitals)))
    path = OUT / f"{name}_shuffled.fcidump"
    integrals = hamiltonian.one_body, hamiltonian.two_body
    fcidump.from_integrals(str(path), *integrals, sector.orbitals, sector.particles, hamiltonian.core_energy)
    return path


SHEET = "; ".join(f"H {2.8 * x:g} {2.8 * y:g} 0" for x in range(6) for y in range(6))
WATER = "O 0 0 0; H 1.515263 0 -1.049898; H -1.515263 0 -1.049898"
#: The input, and the exact energy where it is known; docs/results.md has the sources.
SYSTEMS = {
    "fe2s2": (fe2s2, FE2S2_ENERGY),
    "dimer": (lambda: fe2s2().with_name("fe_dimer.fcidump.gz"), -4733.939888),
    "fe4s4": (lambda: fe2s2().with_name("fe4s4.fcidump.gz"), None),
    "li_chan": (lambda: fe2s2().with_name("fe4s4_li_chan.fcidump.gz"), -327.2471),
    "li_chan_shuffled": (lambda: shuffled("li_chan"), -327.2471),
    "femoco": (lambda: fe2s2().with_name("femoco_reiher.fcidump.gz"), -13482.181),
    "n2": (lambda: molecule("n2", "N 0 0 0; N 0 0 2.118", 'unit = "bohr"\nbasis = "cc-pvdz"'), -109.282173),
    "water": (lambda: molecule("water", WATER, 'unit = "bohr"\nbasis = "cc-pvdz"'), -76.241860),
    "c2": (lambda: molecule("c2", "C 0 0 0; C 0 0 1.24253", 'basis = "cc-pvdz"'), -75.731960),
    "n2_631g": (lambda: molecule("n2_631g", "N 0 0 0; N 0 0 1.1", 'basis = "6-31g"\nfrozen = 2'), -109.103365),
    "h12": (lambda: ROOT / "workflows" / "h12.toml", -5.66540065),
    "h20": (lambda: hydrogen("h20", chain_atoms(20, 2)), -10.772289),
    "h50": (lambda: hydrogen("h50", chain_atoms(50, 2)), -26.92609),
    "sheet": (lambda: hydrogen("sheet", SHEET), None),
    "hubbard4": (lambda: hubbard(4, 14), -11.86884),
    "hubbard4_12": (lambda: hubbard(4, 12), -14.92531),
    "hubbard6": (lambda: hubbard(6, 32), None),
}


def shown(energy, error, exact):
    return f"{energy:.4f} ± {error:.4f}" if exact is None else f"{1e3 * (energy - exact):.2f} ± {1e3 * error:.2f} mHa"


def curve(folder, exact):
    """The mean energy of the steps in each doubling of the time."""
    with (folder / "history.csv").open() as file:
        seconds, energies = np.array([(step["seconds"], step["energy"]) for step in csv.DictReader(file)], float).T
    ends = seconds[-1] / 2.0 ** np.arange(4, -1, -1)
    ends = ends[ends > seconds[0]]
    means = [energies[(seconds > end / 2) & (seconds <= end)].mean() for end in ends]
    values = [f"{mean:.3f}" if exact is None else f"{1e3 * (mean - exact):.1f}" for mean in means]
    return "; ".join(f"{end:.0f} s: {value}" for end, value in zip(ends, values, strict=True))


def ours(name, minutes, seed):
    make, exact = SYSTEMS[name]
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
    row(
        f"{name}, seed {seed}", f"{seconds:.0f} s", shown(result["energy"], result["energy_error"], exact),
        shown(result["lanczos"]["energy"], result["lanczos"]["error"], exact) if result.get("lanczos") else "",
        shown(*result["extrapolated"].values(), exact), f"{result['steps']}, {result['stop_reason']}",
        result["converged"], f"{usage.ru_maxrss / 1e6:.1f} GB", curve(folder, exact),
    )  # fmt: skip


def block2(name, seconds, order=None):
    """With a rising bond dimension, in the file's orbitals or Löwdin's.

    It starts in their order from the configuration nearest to our mean field, which is not charged to it, or at random
    in Fiedler's `order`. Where the exact energy is known, it ends with the first sweep within 1.6 mHa: a schedule cut
    by hindsight, which favours it.
    """
    make, exact = SYSTEMS[name]
    orbitals = "lowdin" if name in ("sheet", "h20", "h50") else "canonical"
    prepared = problem_of(make(), [f"system.orbitals={orbitals}"]).prepared
    hamiltonian, path = prepared.space.hamiltonian, OUT / f"{name}-block2.fcidump"
    sizes = hamiltonian.sector.orbitals, hamiltonian.sector.particles
    integrals = hamiltonian.one_body, hamiltonian.two_body
    fcidump.from_integrals(str(path), *integrals, *sizes, hamiltonian.core_energy, tol=1e-9)
    command = ["timeout", seconds, sys.executable, "-u", ROOT / "benchmarks/peers/block2_sweeps.py", path, "2", BONDS]
    if order != "fiedler":
        command.append(nearest_csf(prepared.mean_field))
    sweeps, began = [], time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"OMP_NUM_THREADS": "2", "TMPDIR": scratch}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            for line in process.stdout:
                if found := re.match(r"Time elapsed.*?\| E = *(\S+)", line):
                    sweeps.append((time.perf_counter() - began, float(found[1]), BONDS.split(",")[len(sweeps)]))
                    if exact is not None and sweeps[-1][1] < exact + 1.6e-3:
                        process.terminate()
    (OUT / f"{name}-block2.json").write_text(json.dumps(sweeps))
    values = (f"{taken:.0f} s, D = {bond}: {energy - (exact or 0):.4f}" for taken, energy, bond in sweeps)
    row(f"{name}, block2, {order or 'given'} order", *[""] * 7, "; ".join(values))


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    energies = "`energy`", "`lanczos`", "`extrapolated`"
    table("System", "Time", *energies, "Steps", "Converged", "Memory of a rank", "Steps' energy")
    for word in sys.argv[1:]:
        wanted, _, seed = word.partition("@")
        name, *budget = wanted.split(":")
        if budget[:1] == ["block2"]:
            block2(name, *budget[1:])
        else:
            ours(name, "".join(budget), seed or 1)
