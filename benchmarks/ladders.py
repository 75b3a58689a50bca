"""Gaps and couplings against PySCF's exact solver on the same spaces: python benchmarks/ladders.py [NAME]...

The inputs are those of SANNBF_DATA/active_spaces. The runs stay in runs/CODE/ladders, and the same command resumes.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import FE2S2_ENERGY, SANNBF, fe2s2, on_ranks, problem_of
from pyscf import fci, gto, mcscf, mrpt, scf
from pyscf.tools import fcidump
from records import ROOT, RUNS, row, table

import sannbf_hpc
from sannbf_hpc.mps.dmrg import nearest_csf
from sannbf_hpc.solver.magnetism import WAVENUMBERS

OUT = RUNS / "ladders"
INPUTS = Path(os.environ["SANNBF_DATA"], "active_spaces")
CHAINS = "--set=sampler.method=metropolis"
BONDS = "60,60,100,100,180,180,180,180,300,300,500,500"
DENSE = 3000  # determinants: an iteration cannot tell these spins apart


def ladder(campaign, name, *words, launcher=()):
    command = [*launcher, *SANNBF, "ladder", campaign, "--out", OUT / name, "--json", *words]
    return json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def exact(folder, count=1):
    """The lowest energies at the S_z of a run."""
    subprocess.check_output([*SANNBF, "export", folder, "--out", folder / "export"])
    read = fcidump.read(str(folder / "export" / "active.fcidump"), verbose=False)
    counts = (read["NELEC"] + read["MS2"]) // 2, (read["NELEC"] - read["MS2"]) // 2
    solver = fci.direct_spin1.FCI().set(pspace_size=DENSE, conv_tol=1e-11)
    return np.atleast_1d(
        solver.kernel(read["H1"], read["H2"], read["NORB"], counts, ecore=read["ECORE"], nroots=count)[0]
    )


def show(name, value, error, reference, converged):
    value, error, reference = WAVENUMBERS * np.array([value, error, reference])
    row(name, f"{value:.3f} ± {error:.3f}", f"{reference:.3f}", "yes" if converged else "no")


def manganese(*words):
    """The reference is the fit to the three highest spins, which one S_z holds."""
    name = "manganese" + "-chains" * bool(words)
    found = ladder(INPUTS / "manganese_dimer.toml", name, *words)
    reference = np.polyfit([15, 10, 6], exact(OUT / name / "spin=6", 3), 1)[0]
    show(f"J, {name}", found["j"], found["j_error"], reference, found["converged"])


def copper():
    """In the lower doublet the two equivalent ions are in a singlet."""
    found = ladder(INPUTS / "copper_triangle.toml", "copper")
    quartet, lower, upper = exact(OUT / "copper" / "spin=1", 3)
    legs = (quartet - upper) / 1.5
    for own, reference in zip(found["couplings"], (legs, quartet - lower - legs / 2), strict=True):
        show(f"J, {'–'.join(own['pairs'][0])}", own["j"], own["j_error"], reference, found["converged"])


def block2_energy(spin):
    """Of [2Fe-2S], from the configuration nearest to our mean field. Its log is kept."""
    log = OUT / f"fe2s2-block2-{spin}.log"
    if not log.exists():
        path = log.with_suffix(".fcidump")
        path.write_text(re.sub(r"MS2= *0", f"MS2={spin}", fe2s2().read_text(), count=1))
        start = nearest_csf(problem_of(path).prepared.mean_field)
        command = [sys.executable, ROOT / "benchmarks/peers/block2_sweeps.py", path, "1", BONDS, start]
        log.write_bytes(subprocess.check_output(command))
    return float(re.findall(r"Time elapsed.*?\| E = *(\S+)", log.read_text())[-1])


def iron_sulfur(minutes=2):
    """On two ranks, with so many minutes for each spin. The reference is the same fit to block2's energies."""
    spins = np.arange(0, 11, 2)
    energies = np.array([FE2S2_ENERGY, *map(block2_energy, spins[1:])])
    found = ladder(fe2s2(), "fe2s2", f"--set=optimizer.minutes={minutes}", launcher=on_ranks(2))
    for rung, reference in zip(found["rungs"][1:], energies[1:] - energies[0], strict=True):
        show(f"Gap to 2S = {rung['spin']}, [2Fe-2S]", rung["gap"], rung["gap_error"], reference, rung["converged"])
    reference = np.polyfit(spins * (spins + 2) / 8, energies, 1)[0]
    show("J, [2Fe-2S]", found["j"], found["j_error"], reference, found["converged"])


def gap(campaign, name, spin):
    found = ladder(campaign, name, f"--spins=0,{spin}")
    low, high = (exact(OUT / name / rung["folder"])[0] for rung in found["rungs"])
    show(f"Gap, {name}", found["rungs"][1]["gap"], found["rungs"][1]["gap_error"], high - low, found["converged"])


def naphthalene():
    atoms = json.dumps(str(INPUTS / "tilted_naphthalene.xyz"))
    (OUT / "naphthalene.toml").write_text(f'[system]\natoms = {atoms}\nselect = ["pi"]')
    gap(OUT / "naphthalene.toml", "naphthalene", 2)


def nevpt2(name, atoms, shells, electrons, size, *keys):
    """Both rows are differences from PySCF's CASSCF and NEVPT2."""
    campaign = OUT / f"{name}.toml"
    campaign.write_text(
        f'[system]\natoms = "{atoms}"\nbasis = "cc-pvdz"\nselect = {json.dumps(shells)}\n'
        f"active = {size}\nelectrons = {electrons}"
    )
    result = sannbf_hpc.run(campaign, OUT / name, {"system.casscf": True, "estimate.nevpt2": True} | dict(keys)).result
    field = scf.RHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).run()
    solver = mcscf.CASSCF(field, size, electrons).run()
    total = solver.e_tot + mrpt.NEVPT(solver).kernel()
    show(
        f"CASSCF, {name}",
        result["lanczos"]["energy"] - solver.e_tot,
        result["lanczos"]["error"],
        0,
        result["converged"],
    )
    show(
        f"NEVPT2, {name}", result["nevpt2"]["energy"] - total, result["nevpt2"]["energy_error"], 0, result["converged"]
    )


NITROGEN = "N 0 0 0; N 0 0 1.1"
CASES = {
    "manganese": manganese,
    "copper": copper,
    "naphthalene": naphthalene,
    "nitrogen": lambda: nevpt2("nitrogen", NITROGEN, ["N 2p"], 6, 6),
    "valence": lambda: nevpt2("valence", NITROGEN, ["N 2s", "N 2p"], 10, 8),
    "nitrogen-chains": lambda: nevpt2("nitrogen-chains", NITROGEN, ["N 2p"], 6, 6, ("sampler.method", "metropolis")),
    "manganese-chains": lambda: manganese(CHAINS),
    "fe2s2": iron_sulfur,
    "ferrocyanide": lambda: gap(INPUTS / "ferrocyanide.toml", "ferrocyanide", 4),
}

if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    table("", "Ours (cm⁻¹)", "Reference", "Converged")
    for case in sys.argv[1:] or CASES:
        CASES[case]()
