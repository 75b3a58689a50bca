"""The paper's results, and ours past it, on two ranks: python benchmarks/reproduce.py SECTION...

Tables are printed. Runs and figures go to runs/paper, and a finished run is not made again.
"""

import json

import numpy as np
from common import ROOT, fe2s2, problem_of, row, sections, table
from paper.methods import burn_in, compression, local_energy
from paper.references import chain_observables, dmrg
from paper.runs import OUT, error_of, options, panels, report, run, sannbf, save
from pyscf import fci

from sannbf_hpc.campaign.ladder import WAVENUMBERS

EQUAL_SECONDS = 60


def spin_adaptation():
    table("System", "Ansatz", "Parameters", "Steps", "Time", "Error (mHa)", "⟨S²⟩")
    for workflow, matching_width in (("h12", 37), ("fe2s2", 43), ("fe2s2_doublet", 43)):
        pure = run(workflow, workflow)
        keys = [
            f"ansatz={{kind='nnbf', hidden={matching_width}, layers={pure['settings']['ansatz']['layers']}}}",
            f"sampler.walkers={pure['settings']['sampler']['walkers']}",
            f"optimizer={{steps={pure['steps']}, spin_every=10}}",
        ]
        for found in (pure, run(workflow, f"{workflow}_nnbf", keys)):
            spin = f"{round(found['s2'], 6) + 0.0:.6f} ± {found['s2_error']:.6f}"
            sizes = f"{found['parameters']:,}", found["steps"], f"{found['seconds']:.0f} s"
            row(workflow, found["settings"]["ansatz"]["kind"], *sizes, error_of(found), spin)
        report(f"spin_adaptation_{workflow}", workflow, f"{workflow}_nnbf")


def _at_equal_time(workflow, cases):
    table(f"{workflow}, {EQUAL_SECONDS} s", "Parameters", "Steps", "Error (mHa)", "Variance")
    names = ["_".join([workflow, f"{EQUAL_SECONDS}s", *keys]).replace("ansatz.", "") for keys in cases.values()]
    for name, (label, keys) in zip(names, cases.items(), strict=True):
        found = run(workflow, name, keys, EQUAL_SECONDS)
        row(label, f"{found['parameters']:,}", found["steps"], error_of(found), f"{found['variance']:.4f}")
    return names


def holes():
    report("holes", *_at_equal_time("fe2s2", {"10 holes": [], "30 electrons": ["ansatz.representation=electron"]}))


def networks():
    cases = {
        "Two layers of 64, the default": [],
        "One layer of 128": ["ansatz.hidden=128"],
        "Two layers of 64, two sets": ["ansatz.sets=2"],
        "Transformer": ["ansatz.network=transformer", "estimate.samples=4096"],
    }
    for workflow, walkers in (("fe2s2", 1024), ("h20", 512)):  # as many as the default network gets
        alike = {label: keys and [*keys, f"sampler.walkers={walkers}"] for label, keys in cases.items()}
        report(f"networks_{workflow}", *_at_equal_time(workflow, alike))


def h20():
    found = run("h20", "h20")
    energy, taken, blocks = dmrg("h20", ROOT / "workflows/h20.toml", [], 100, 8)
    table("H20", "Time", "Error (mHa)")
    row(f"Ours, {found['steps']} steps", f"{found['seconds']:.0f} s", error_of(found))
    row("block2, D = 100", f"{taken:.0f} s", f"{1e3 * (energy - found['settings']['reference']):.2f}")
    figure, axes = panels(("n", "⟨S₀·Sₙ⟩"), ("orbitals left of the cut", "Rényi-2 entropy"))
    table("Observable", "Largest difference from block2", "Its error bar")
    for one, name, theirs in zip(axes, ("spin_correlation", "renyi2"), chain_observables(blocks, 20), strict=True):
        value, error = (np.atleast_2d(found["observables"][name][part])[0] for part in ("value", "error"))
        places, worst = np.arange(20 - len(theirs), 20), np.abs(value - theirs).argmax()
        one.plot(places, theirs, "k-", lw=0.8, label="block2")
        one.errorbar(places, value, error, fmt="o", ms=4, label="SA-NNBF")
        row(name, f"{abs(value - theirs)[worst]:.4f}", f"{error[worst]:.4f}")
    save(figure, "h20")


def _for_an_hour(workflow, found):
    table(workflow, "Parameters", "Steps", "Time", "Error (mHa)", "Variance")
    sizes = f"{found['parameters']:,}", found["steps"], f"{found['seconds']:.0f} s"
    row("Two cores", *sizes, error_of(found), f"{found['variance']:.4f}")
    report(f"{workflow}_report", workflow)


def h50():
    # At this size, the default exponent wastes most of an estimate's samples.
    _for_an_hour("h50", run("h50", "h50", seconds=3600, measuring=["sampler.exponent=2"]))


def accurate():
    _for_an_hour("fe2s2_accurate", run("fe2s2_accurate", "fe2s2_accurate"))


def ladder():
    sannbf("ladder", *options("fe2s2"), "--out", OUT / "ladder")
    found, spins = json.loads((OUT / "ladder/ladder.json").read_text()), np.arange(6)
    theirs = np.array([dmrg(f"fe2s2-{s}", fe2s2(), [f"system.spin={2 * s}"], 200, 9)[0] for s in spins])
    table("S", "Energy", "block2, D = 200", "Gap (mHa)", "block2's gap")
    for spin, rung, energy in zip(spins, found["rungs"], theirs, strict=True):
        gap = f"{1e3 * rung['gap']:.2f} ± {1e3 * rung['gap_error']:.2f}"
        row(
            spin,
            "{energy:.5f} ± {energy_error:.5f}".format(**rung),
            f"{energy:.5f}",
            gap,
            f"{1e3 * (energy - theirs[0]):.2f}",
        )
    coupling = WAVENUMBERS * np.polyfit(spins * (spins + 1) / 2, theirs, 1)[0]
    row("J (cm⁻¹)", "", "", f"{WAVENUMBERS * found['j']:.0f} ± {WAVENUMBERS * found['j_error']:.0f}", f"{coupling:.0f}")
    figure, (axes,) = panels(("S (S + 1)", "gap (mHa)"))
    gaps, errors = ([1e3 * rung[name] for rung in found["rungs"]] for name in ("gap", "gap_error"))
    axes.plot(spins * (spins + 1), 1e3 * (theirs - theirs[0]), "k-", lw=0.8, label="block2")
    axes.errorbar(spins * (spins + 1), gaps, errors, fmt="o", label="SA-NNBF")
    save(figure, "ladder")


def excited():
    hamiltonian = problem_of(ROOT / "workflows/h8.toml").prepared.space.hamiltonian
    values, vectors = fci.direct_spin1.kernel(hamiltonian.one_body, hamiltonian.two_body, 8, (4, 4), nroots=16)
    is_singlet = np.array([fci.spin_op.spin_square0(vector, 8, (4, 4))[0] < 0.1 for vector in vectors])
    table("H8 singlet", "Exact energy", "Error (mHa)", "Largest squared overlap", "Time")
    for number, exact in enumerate(values[is_singlet][:3] + hamiltonian.core_energy):
        below = json.dumps([str(OUT / f"h8-{lower}") for lower in range(number)])
        found = run("h8", f"h8-{number}", [f"excited.below={below}"])
        overlap = f"{max(lower['overlap'] for lower in found['excited']):.0e}" if number else ""
        row(number, f"{exact:.6f}", error_of(found, exact), overlap, f"{found['seconds']:.0f} s")


if __name__ == "__main__":
    sections(spin_adaptation, holes, compression, local_energy, burn_in, h20, networks, ladder, excited, h50, accurate)
