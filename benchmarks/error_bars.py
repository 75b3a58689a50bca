"""How often the error bars are right: python benchmarks/error_bars.py

One stored state of each system is sampled with 40 seeds. Its energy is compared with its own exact sum. Its Lanczos
step is compared with the exact energy of the vectors that it chose, and with the lowest that their span allows.
"""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.linalg
from records import row, table

import sannbf_hpc
from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.ci.product import Product
from sannbf_hpc.estimators import lanczos
from sannbf_hpc.solver.lanczos import residual_span, residual_walkers

SYSTEMS = {
    "H8, Löwdin orbitals": 'atoms = "' + "; ".join(f"H 0 0 {1.6 * atom}" for atom in range(8)) + '"',
    "N2 (10e,8o), canonical": 'atoms = "N 0 0 0; N 0 0 1.1"\nfrozen = 2',
    "H2O (8e,10o), canonical": 'atoms = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59"\nbasis = "6-31g"\nfrozen = 1\nactive = 10',
}


def written_out(subject):
    """The overlap and H between the state and its residual vectors."""
    hamiltonian = subject.problem.hamiltonian
    space, product = FullCI(hamiltonian).configurations, Product(hamiltonian)
    sign, log = subject.state.amplitudes(space)
    vector = (sign * (log - log.max()).exp()).numpy()
    residual = product(vector) + (hamiltonian.core_energy - subject.origin) * vector
    factors = residual_span(subject, residual_walkers(subject)[1])[0].denominators(space).numpy()
    basis = np.column_stack([vector, factors * residual[:, None]]).T
    overlap = basis @ basis.T
    return overlap, basis @ np.array([product(own) for own in basis]).T + hamiltonian.core_energy * overlap


def measured(run, seed):
    """The energy and its error; the step's distances from its own exact value and from the lowest, and its error."""
    vectors, fitted = [], lanczos._coefficients
    with patch.object(lanczos, "_coefficients", lambda *sums: vectors.append(fitted(*sums)) or vectors[-1]):
        energy = run.measure(settings={"seed": seed})["energy"]
    step = run.result["lanczos"]
    overlap, hamiltonian = written_out(run._subjects[0])
    chosen = np.array(vectors[-lanczos._FOLDS :]) if step["gain"] else np.eye(1, len(overlap))
    own = np.trace(chosen @ hamiltonian @ chosen.T) / np.trace(chosen @ overlap @ chosen.T)
    lowest = scipy.linalg.eigvalsh(hamiltonian, overlap)[0]
    return *energy, step["energy"] - own, step["energy"] - lowest, step["error"]


table("State", "Of", "Within two error bars", "Mean deviation", "Spread", "Lowest", "Error bar (mHa)")
for name, system in SYSTEMS.items():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(f"[system]\n{system}")
        settings = {"sampler.method": "metropolis", "optimizer.steps": 150, "estimate.samples": 8192}
        run = sannbf_hpc.run(Path(folder, "c.toml"), Path(folder, "out"), settings)
        exact = run.measure(settings={"sampler.method": "exact", "estimate.lanczos": False})["energy"][0]
        energies, errors, off, above, step_errors = np.array([measured(run, seed) for seed in range(100, 140)]).T
    for kind, distances, own in (
        ("`energy`", energies - exact, errors),
        ("`lanczos`", off, step_errors),
        ("The span's lowest", above, step_errors),
    ):
        deviations = distances / own
        figures = deviations.mean(), deviations.std(), deviations.min()
        within = f"{(abs(deviations) < 2).sum()} of 40"
        row(name, kind, within, *(f"{figure:.2f}" for figure in figures), f"{1e3 * np.median(own):.3f}")
