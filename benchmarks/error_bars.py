"""How often the error bar is right: python benchmarks/error_bars.py

One stored state of each system is sampled with 40 seeds, and compared with its own exactly summed energy.
"""

import tempfile
from pathlib import Path

import numpy as np

import sannbf_hpc

SYSTEMS = {
    "localized: H8, 1.6 Å": 'atoms = "' + "; ".join(f"H 0 0 {1.6 * atom}" for atom in range(8)) + '"',
    "canonical: N2 (10e,8o)": 'atoms = "N 0 0 0; N 0 0 1.1"\nfrozen = 2',
    "canonical: H2O (8e,10o)": 'atoms = "O 0 0 0; H 0 .76 .59; H 0 -.76 .59"\nbasis = "6-31g"\nfrozen = 1\nactive = 10',
}

for name, system in SYSTEMS.items():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(f"[system]\n{system}")
        settings = {"sampler.method": "metropolis", "optimizer.steps": 150, "estimate.samples": 8192}
        run = sannbf_hpc.run(Path(folder, "c.toml"), Path(folder, "out"), settings)
        exact = run.measure(settings={"sampler.method": "exact"})["energy"][0]
        energies, errors = np.array([run.measure(settings={"seed": seed})["energy"] for seed in range(100, 140)]).T
    deviations = (energies - exact) / errors
    print(
        f"{name:26} {(abs(deviations) < 2).sum()} of 40 within two error bars; deviations have mean "
        f"{deviations.mean():.2f} and spread {deviations.std():.2f}; error bar {1e3 * np.median(errors):.3f} mHa",
        flush=True,
    )
