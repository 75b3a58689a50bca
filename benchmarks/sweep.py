"""Is a wrong energy ever called converged? python benchmarks/sweep.py [COUNT [FIRST]]

Seeded small molecules, bond lengths and spins, with default settings, against exact diagonalization. Every fifth is
sampled by chains. Two processes share the work.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
from common import verdicts  # noqa: E402
from pyscf import fci, gto  # noqa: E402
from records import row, table  # noqa: E402
from scipy.sparse.linalg import LinearOperator, eigsh  # noqa: E402

import sannbf_hpc  # noqa: E402
from sannbf_hpc.hamiltonian.sources import open_source  # noqa: E402
from sannbf_hpc.settings.files import load_settings  # noqa: E402

#: About the equilibrium length, in ångström.
DIATOMICS = {
    "Li H": 1.6, "Be H": 1.34, "B H": 1.23, "C H": 1.12, "N H": 1.04, "O H": 0.97, "F H": 0.92, "Li Li": 2.67,
    "Be Be": 2.45, "B B": 1.59, "C C": 1.24, "N N": 1.1, "O O": 1.21, "F F": 1.41, "B N": 1.28, "C N": 1.17,
    "C O": 1.13, "N O": 1.15, "Be O": 1.33, "B O": 1.2, "Li F": 1.56, "B C": 1.49, "Be C": 1.67, "Li O": 1.69,
}  # fmt: skip
DIHYDRIDES = {"Be": 1.33, "B": 1.18, "C": 1.08, "N": 1.02, "O": 0.96}


def molecule(seed):
    """Its name, and its campaign file."""
    random = np.random.default_rng(seed)
    stretch, kind = random.uniform(0.9, 1.9), random.choice(["diatomic", "dihydride", "ring"], p=[0.65, 0.25, 0.1])
    if kind == "diatomic":
        pair = random.choice(list(DIATOMICS))
        atoms = [(symbol, (0, 0, stretch * DIATOMICS[pair] * n)) for n, symbol in enumerate(pair.split())]
    elif kind == "dihydride":
        centre, half = random.choice(list(DIHYDRIDES)), np.radians(random.uniform(25, 90))
        y, z = stretch * DIHYDRIDES[centre] * np.array([np.sin(half), np.cos(half)])
        atoms = [(centre, (0, 0, 0)), ("H", (0, y, z)), ("H", (0, -y, z))]
    else:
        angles = np.linspace(0, 2 * np.pi, random.integers(3, 8), endpoint=False)
        radius = 0.5 * stretch / np.sin(angles[1] / 2)
        atoms = [("H", (radius * np.cos(angle), radius * np.sin(angle), 0)) for angle in angles]
    electrons, frozen = sum(gto.charge(symbol) for symbol, _ in atoms), sum(symbol != "H" for symbol, _ in atoms)
    orbitals = 3 * frozen + len(atoms)
    highest = min(electrons - 2 * frozen, 2 * orbitals - electrons + 2 * frozen)
    spin = min(electrons % 2 + 2 * random.choice(3, p=[0.65, 0.3, 0.05]), highest)
    geometry = "; ".join(f"{symbol} {x:.9f} {y:.9f} {z:.9f}" for symbol, (x, y, z) in atoms)
    text = f'seed = {seed}\n[system]\natoms = "{geometry}"\nfrozen = {frozen}\nspin = {spin}\n'
    name = f"{seed}: {''.join(symbol for symbol, _ in atoms)} × {stretch:.2f}, 2S = {spin}"
    return (name + ", chains", text + '[sampler]\nmethod = "metropolis"\n') if seed % 5 == 0 else (name, text)


def exact_energy(hamiltonian):
    """By Lanczos from a random vector. Davidson's method can be trapped in a symmetry just as a network can."""
    sector = hamiltonian.sector
    sizes = sector.orbitals, (sector.n_alpha, sector.n_beta)
    absorbed = fci.direct_spin1.absorb_h1e(hamiltonian.one_body, hamiltonian.two_body, *sizes, 0.5)

    def penalized(vector):
        higher_spins = fci.spin_op.contract_ss(vector, *sizes).ravel() - sector.spin_squared * vector
        return np.asarray(fci.direct_spin1.contract_2e(absorbed, vector, *sizes)).ravel() + 0.5 * higher_spins

    if sector.dimension < 100:
        return np.linalg.eigvalsh([penalized(unit) for unit in np.eye(sector.dimension)])[0] + hamiltonian.core_energy
    operator = LinearOperator((sector.dimension,) * 2, penalized, dtype=float)
    start = np.random.default_rng(0).normal(size=sector.dimension)
    return eigsh(operator, 1, which="SA", v0=start, ncv=60, tol=1e-9)[0][0] + hamiltonian.core_energy


def solved(seed):
    name, text = molecule(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "c.toml")
        path.write_text(text)
        result = sannbf_hpc.run(path, Path(folder, "out")).result
        exact = exact_energy(open_source(load_settings(path).system).build().hamiltonian)
    return name, result, exact


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["100", "1"][len(sys.argv) - 1 :]])
    outcomes, covered = [], []
    table("Molecule", "Error (mHa)", "Extrapolated", "Steps", "Seconds", "Warnings")
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for name, result, exact in pool.imap_unordered(solved, range(first, first + count)):
            extrapolated = result["extrapolated"]
            outcomes.append((result["energy"] - exact, result["converged"]))
            covered.append(abs(extrapolated["energy"] - exact) <= extrapolated["error"])
            estimate = f"{1e3 * (extrapolated['energy'] - exact):.3f} ± {1e3 * extrapolated['error']:.3f}"
            row(
                name,
                f"{1e3 * outcomes[-1][0]:.3f}",
                estimate,
                result["steps"],
                f"{result['seconds']:.0f}",
                " ".join(result["warnings"]),
            )
    table("Systems", "Runs", "`extrapolated` within its error")
    row("Small molecules", count, sum(covered))
    sys.exit(verdicts("Small molecules", outcomes))
