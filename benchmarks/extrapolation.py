"""Does `extrapolated` cover the truth with no selected CI? python benchmarks/extrapolation.py [COUNT [FIRST]]

A large cluster has no selected CI, and no exact energy. So these seeded hydrogen clusters and doped lattices, which
can be diagonalized, are run as a large system would be: by chains, with no CI, and for few steps.
"""

import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from pyscf.tools import fcidump
from records import row, table
from sweep import exact_energy

import sannbf_hpc
from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings.files import load_settings

SITES = 10


def cluster(random):
    """Atoms on a cubic grid, each next to an earlier one; half of the clusters are distorted."""
    neighbours = np.vstack([np.eye(3), -np.eye(3)])
    places = [(0.0, 0.0, 0.0)]
    while len(places) < SITES:
        place = tuple(places[random.integers(len(places))] + random.choice(neighbours))
        if place not in places and max(map(abs, place)) < 2:
            places.append(place)
    spacing = random.uniform(1.0, 1.8)
    positions = spacing * (np.array(places) + random.choice([0, 0.08]) * random.normal(size=(SITES, 3)))
    atoms = "; ".join(f"H {x:.6f} {y:.6f} {z:.6f}" for x, y, z in positions)
    return f"H{SITES}, {spacing:.2f} Å", f'atoms = "{atoms}"\norbitals = "lowdin"'


def lattice(random, folder):
    """A ring with a second hopping, such as a ladder or a tilted square lattice. Its t is 0.1 hartree."""
    size = SITES + 1
    reach = random.integers(2, 5)
    repulsion = random.uniform(3, 9)
    electrons = random.integers(size - 2, size + 1)
    bonds = np.roll(np.eye(size), 1, axis=0) + random.uniform(0.3, 1) * np.roll(np.eye(size), reach, axis=0)
    if random.random() < 0.5:
        bonds = np.tril(bonds)  # open ends
    two_body = np.zeros((size,) * 4)
    np.fill_diagonal(two_body, 0.1 * repulsion)
    fcidump.from_integrals(str(folder / "FCIDUMP"), -0.1 * (bonds + bonds.T), two_body, size, int(electrons))
    return f"{electrons} electrons on {size} sites, U = {repulsion:.1f} t", 'fcidump = "FCIDUMP"'


def solved(seed):
    random = np.random.default_rng(seed)
    steps = random.choice([60, 150, 450])
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        name, system = lattice(random, folder) if seed % 3 == 0 else cluster(random)
        path = folder / "c.toml"
        path.write_text(f"seed = {seed}\n[system]\n{system}\n[optimizer]\nsteps = {steps}\n", encoding="utf-8")
        with patch("sannbf_hpc.solver.preparation.survey_states", return_value=Survey()):
            keys = {"estimate.samples": 16384, "sampler.method": "metropolis"}  # which rules out the exact stage
            result = sannbf_hpc.run(path, folder / "out", keys).result
        exact = exact_energy(open_source(load_settings(path).system).build().hamiltonian)
    return f"{seed}: {name}", result, exact


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:], *["20", "1"][len(sys.argv) - 1 :]])
    covered = wrong = 0
    table("System", "Steps", "Error (mHa)", "Extrapolated", "Converged")
    for name, result, exact in map(solved, range(first, first + count)):
        error = result["energy"] - exact
        extrapolated = result["extrapolated"]
        covered += abs(extrapolated["energy"] - exact) <= extrapolated["error"]
        wrong += result["converged"] and abs(error) > CHEMICAL_ACCURACY
        estimate = f"{1e3 * (extrapolated['energy'] - exact):.2f} ± {1e3 * extrapolated['error']:.2f}"
        row(
            name,
            result["steps"],
            f"{1e3 * error:.2f} ± {1e3 * result['energy_error']:.2f}",
            estimate,
            result["converged"],
        )
    table("Systems", "Runs", "`extrapolated` within its error")
    row("Hydrogen clusters and doped lattices, stopped early", count, covered)
    sys.exit("A wrong energy was called converged." if wrong else 0)
