"""Default runs against exact energies: python benchmarks/accuracy.py chains|files|cases|c2 [KEY=VALUE]...

`files` and `cases` need SANNBF_DATA.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

from common import verdicts
from pyscf import fci, gto, mcscf, scf
from records import row, table

import sannbf_hpc
from sannbf_hpc.settings.files import parse_assignment

#: Atoms, spacing in bohr, 2S.
CHAINS = [(8, 1.4, 0), (9, 3.0, 1), (10, 1.8, 0), (10, 5.0, 2), (11, 2.4, 3), (12, 2.8, 4), (10, 7.0, 0)]
SETTINGS = dict(map(parse_assignment, sys.argv[2:]))
OUTCOMES = []


def compare(name, path, exact):
    with tempfile.TemporaryDirectory() as out:
        start, result = time.perf_counter(), sannbf_hpc.run(path, out, SETTINGS).result
    error, extrapolated = result["energy"] - exact, result["extrapolated"]
    OUTCOMES.append((error, result["converged"]))
    row(
        name, f"{1e3 * error:.3f} ± {1e3 * result['energy_error']:.3f}",
        f"{1e3 * (extrapolated['energy'] - exact):.3f} ± {1e3 * extrapolated['error']:.3f}", result["steps"],
        f"{time.perf_counter() - start:.0f}", " ".join(result["warnings"]),
    )  # fmt: skip


def chains():
    for count, spacing, spin in CHAINS:
        atoms = "; ".join(f"H 0 0 {spacing * atom}" for atom in range(count))
        molecule = gto.M(atom=atoms, unit="bohr", spin=spin, verbose=0)
        values, vectors = scf.hf.eig(molecule.intor("int1e_ovlp"), None)
        solver = fci.FCI(molecule, (vectors / values**0.5) @ vectors.T, singlet=False)
        with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
            print(f'[system]\natoms = "{atoms}"\nunit = "bohr"\nspin = {spin}', file=file, flush=True)
            compare(f"H{count}, {spacing} bohr, 2S = {spin}", file.name, solver.kernel(max_cycle=400)[0])


def files():
    folder = Path(os.environ["SANNBF_DATA"], "fcidump")
    for entry in json.loads((folder / "expected.json").read_text()):
        if "e_fci" in entry:
            compare(entry["file"], folder / entry["file"], entry["e_fci"])


def cases():
    """Inputs of the kinds that other programs' users have reported."""
    folder = Path(os.environ["SANNBF_DATA"], "cases")
    for name, entry in json.loads((folder / "expected.json").read_text()).items():
        compare(name, folder / name, entry["energy"])


def c2():
    """(8e,16o) in canonical orbitals, with two large determinants. Nothing was tuned on it."""
    atoms = "C 0 0 0; C 0 0 1.25"
    # Without symmetry, PySCF's Davidson ends in an excited state.
    molecule = gto.M(atom=atoms, basis="6-31g", symmetry="D2h", verbose=0)
    exact = mcscf.CASCI(scf.RHF(molecule).run(), 16, 8).kernel()[0]
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(f'[system]\natoms = "{atoms}"\nbasis = "6-31g"\nfrozen = 2', file=file, flush=True)
        compare("C2", file.name, exact)


table("Input", "Error (mHa)", "`extrapolated`", "Steps", "Seconds", "Warnings")
{"chains": chains, "files": files, "cases": cases, "c2": c2}[sys.argv[1]]()
sys.exit(verdicts(f"Inputs: {sys.argv[1]}", OUTCOMES))
