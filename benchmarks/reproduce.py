"""The paper's results on two ranks: python benchmarks/reproduce.py SECTION...

Tables are printed. Runs and figures go to runs/CODE/paper, and a finished run is not made again.
"""

from common import sections
from paper.methods import burn_in, compression, local_energy
from paper.runs import error_of, report, run
from records import row, table

EQUAL_SECONDS = 30
#: A network that does not grow, and has none of the parts that NNBF lacks.
PLAIN = "ansatz={hidden=64, sets=1, correlated_start=false, pair_rows=false}"


def spin_adaptation():
    table("System", "Ansatz", "Parameters", "Steps", "Error (mHa)", "⟨S²⟩")
    for workflow, matching_width in (("h12", 42), ("fe2s2", 43)):
        pure = run(workflow, workflow, [PLAIN])
        keys = [
            f"ansatz={{kind='nnbf', hidden={matching_width}, layers={pure['settings']['ansatz']['layers']}}}",
            f"sampler.walkers={pure['settings']['sampler']['walkers']}",
            f"optimizer={{steps={pure['steps']}, spin_every=10}}",
        ]
        for found in (pure, run(workflow, f"{workflow}_nnbf", keys)):
            spin = f"{round(found['s2'], 6) + 0.0:.3f} ± {found['s2_error']:.3f}"
            sizes = f"{found['parameters']:,}", found["steps"]
            row(workflow, found["settings"]["ansatz"]["kind"], *sizes, error_of(found), spin)
        report(f"spin_adaptation_{workflow}", workflow, f"{workflow}_nnbf")


def holes():
    """The paper's comparison is at equal width and steps. Holes are also quicker, which equal time shows."""
    cases = {"10 holes": [], "30 electrons": ["ansatz.representation=electron"]}
    fixed = [PLAIN, "optimizer.steps=150"]
    table("[2Fe-2S], two layers of 64", "Limit", "Parameters", "Steps", "Time", "Error (mHa)")
    for limit, keys, seconds in (("150 steps", fixed, None), (f"{EQUAL_SECONDS} s", fixed[:1], EQUAL_SECONDS)):
        for label, own in cases.items():
            found = run("fe2s2", f"holes_{label}_{limit}".replace(" ", "_"), [*keys, *own], seconds)
            row(label, limit, f"{found['parameters']:,}", found["steps"], f"{found['seconds']:.0f} s", error_of(found))


if __name__ == "__main__":
    sections(spin_adaptation, holes, compression, local_energy, burn_in)
