"""Draw the README's picture from the records in benchmarks/results: python docs/make_picture.py"""

import numpy as np
from make_tables import RACES, RECORDS, ROOT
from matplotlib.figure import Figure

figure = Figure(figsize=(12, 3.2), layout="constrained")
for axes, commands in zip(figure.subplots(1, len(RACES)), RACES.items(), strict=True):
    ours, theirs = (RECORDS[command] for command in commands)
    for record, style, label in ((ours, "C0-", "sannbf-hpc, steps"), (theirs, "C1o-", "block2 (DMRG)")):
        seconds, energies = np.array(record["curve"]).T[:2]
        axes.semilogx(seconds, 1e3 * (energies - ours["exact"]), style, ms=4, label=label)
    energy, error = ours["lanczos"]
    axes.errorbar(ours["seconds"], 1e3 * (energy - ours["exact"]), 1e3 * error, fmt="C0s", ms=5, label="Lanczos step")
    axes.axhline(1.6, color="grey", linestyle=":", label="chemical accuracy")
    axes.set_yscale("symlog", linthresh=1, linscale=0.6)  # a sampled error may be negative
    axes.set_ylim(-0.3, 2 * axes.get_ylim()[1])
    axes.set(title=ours["title"], xlabel="seconds on two cores")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.spines[["top", "right"]].set_visible(False)
figure.axes[0].set(ylabel="error (mHa)")
figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig(ROOT / "docs" / "figures" / "race.png", dpi=110, metadata={"Software": None})
