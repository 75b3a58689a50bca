"""How often the error bars are right: python benchmarks/error_bars.py

One stored state of each system is sampled with 40 seeds. Its energy is compared with its own exact sum, and its Lanczos
step with the lowest energy in the span of the same vectors, written out.
"""

import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
from common import row, table

import sannbf_hpc
from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.ci.product import Product
from sannbf_hpc.solver.lanczos import WEIGHT_SPREAD, residual_span

SYSTEMS = {
    "H8, Löwdin orbitals": 'atoms = "' + "; ".join(f"H 0 0 {1.6 * atom}" for atom in range(8)) + '"',
    "N2 (10e,8o), canonical": 'atoms = "N 0 0 0; N 0 0 1.1"\nfrozen = 2',
    "H2O (8e,10o), canonical": 'atoms = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59"\nbasis = "6-31g"\nfrozen = 1\nactive = 10',
}


def lowest_in_span(subject):
    hamiltonian = subject.problem.hamiltonian
    space, product = FullCI(hamiltonian).configurations, Product(hamiltonian)
    sign, log = subject.state.amplitudes(space)
    vector = (sign * (log - log.max()).exp()).numpy()
    residual = product(vector) + (hamiltonian.core_energy - subject.origin) * vector
    factors = residual_span(subject, subject.equilibrated(WEIGHT_SPREAD)[1])[0].denominators(space).numpy()
    basis = scipy.linalg.orth(np.column_stack([vector, factors * residual[:, None]])).T
    return hamiltonian.core_energy + np.linalg.eigvalsh(basis @ np.array([product(own) for own in basis]).T)[0]


def measured(run, seed):
    """The energy and its error, and the step's distance from its exact value and its error."""
    energy = run.measure(settings={"seed": seed})["energy"]
    step = run.result["lanczos"]
    return *energy, step["energy"] - lowest_in_span(run._subjects[0]), step["error"]


table("State", "Of", "Within two error bars", "Mean deviation", "Spread", "Lowest", "Error bar (mHa)")
for name, system in SYSTEMS.items():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(f"[system]\n{system}")
        settings = {"sampler.method": "metropolis", "optimizer.steps": 150, "estimate.samples": 8192}
        run = sannbf_hpc.run(Path(folder, "c.toml"), Path(folder, "out"), settings)
        exact = run.measure(settings={"sampler.method": "exact", "estimate.lanczos": False})["energy"][0]
        energies, errors, above, step_errors = np.array([measured(run, seed) for seed in range(100, 140)]).T
    for kind, distances, own in (("`energy`", energies - exact, errors), ("`lanczos`", above, step_errors)):
        deviations = distances / own
        figures = deviations.mean(), deviations.std(), deviations.min()
        within = f"{(abs(deviations) < 2).sum()} of 40"
        row(name, kind, within, *(f"{figure:.2f}" for figure in figures), f"{1e3 * np.median(own):.3f}")
