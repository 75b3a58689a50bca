"""The README's picture, from the runs of clusters.py that docs/results.md names: python benchmarks/picture.py"""

import json

import numpy as np
from clusters import OUT, SYSTEMS
from matplotlib.figure import Figure
from records import ROOT

from sannbf_hpc.store.files import read_record

PANELS = (
    ("sheet", "sheet-10-1", "6 × 6 hydrogen sheet (36e, 36o)"),
    ("dimer", "dimer-5-1", "Iron dimer (48e, 36o)"),
    ("fe2s2", "fe2s2-end-1", "[2Fe-2S] (30e, 20o)"),
)

figure = Figure(figsize=(11, 3.4), layout="constrained")
for axes, (name, folder, title) in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
    result = json.loads((OUT / folder / "result.json").read_text())
    exact = SYSTEMS[name][1]
    zero, unit = (0, 1) if exact is None else (exact, 1e3)
    history = np.genfromtxt(OUT / folder / "history.csv", delimiter=",", names=True)
    before = read_record(next((OUT / folder).glob("stages/integrals-*/hamiltonian.h5"))).meta["seconds"]
    edges = np.geomspace(12, len(history), 8).astype(int)  # fewer steps in a block would show only noise
    blocks = [history[first:last] for first, last in zip(edges, edges[1:], strict=False)]
    steps = [(before + block["seconds"][-1], block["energy"].mean()) for block in blocks]
    sweeps = [sweep[:2] for sweep in json.loads((OUT / f"{name}-block2.json").read_text())]
    for points, style, label in ((steps, "C0-", "sannbf-hpc"), (sweeps, "C1o-", "block2 (DMRG)")):
        seconds, energies = np.array(points).T
        axes.semilogx(seconds, unit * (energies - zero), style, ms=4, label=label)
    axes.errorbar(result["seconds"], unit * (result["energy"] - zero), unit * result["energy_error"], fmt="C0s", ms=5)
    axes.set(title=title, xlabel="seconds on two cores", ylabel="energy (hartree); lower is better")
    if exact is not None:
        axes.set(yscale="log", ylabel="error (mHa)")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.spines[["top", "right"]].set_visible(False)
figure.axes[0].legend(frameon=False)
figure.savefig(ROOT / "docs" / "figures" / "race.png", dpi=110)
