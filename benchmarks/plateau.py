"""Error against work, at several sizes: python benchmarks/plateau.py SYSTEM[:WORK] [VARIANT[+VARIANT]...]

One run of each variant is read at a 64th, a 16th, a quarter and all of its counted work, in 10¹² multiply-adds. Each is
saved in runs/CODE/plateau as it ends, and the same command resumes. The iron systems need SANNBF_DATA. The variant
`planned` has the sizes that the program plans for that work, and the others keep theirs.
"""

import json
import sys
from dataclasses import replace

import ablation
import clusters
import numpy as np
import torch
from records import RUNS, row, table

from sannbf_hpc.estimators.error_bars import error_of_mean
from sannbf_hpc.solver.defaults import UPDATE_RULES, rules_for

OUT = RUNS / "plateau"
SHARES = 1 / 64, 1 / 16, 1 / 4, 1
VARIANTS = "usual", "walkers=4096", "hidden=256", "sets=4", "adamw", "planned"


class Marking(ablation.WorkClock):
    """Notes the work that was done by each step."""

    def __init__(self, problem):
        super().__init__(problem)
        self.marks = []

    def note(self, text):
        print(text, file=sys.stderr)

    def poll(self):
        found = super().poll()
        self.marks.append(self.seconds_spent())
        return found


def varied(choices, variant):
    name, _, value = variant.partition("=")
    if name == "walkers":
        return replace(choices, sampler=replace(choices.sampler, walkers=int(value), most_walkers=int(value)))
    if name in ("hidden", "sets", "layers"):
        return replace(choices, ansatz=replace(choices.ansatz, **{name: int(value)}))
    if name == "adamw":
        rules = rules_for((), chains=True, spring=False, perceptron=True, energy=True)
        optimizer = replace(choices.optimizer, rule=name, **UPDATE_RULES[name])
        return replace(choices, optimizer=optimizer, rules=tuple(own for own in choices.rules if own in rules))
    if name == "planned":
        return replace(ablation.with_budget(choices), rules=(*choices.rules, "growth"))
    return replace(choices, seed=int(value)) if name == "seed" else choices


def measured(system, work, variant):
    problem = ablation.prepared(system)
    choices = problem.choices
    choices = replace(choices, rules=tuple(own for own in choices.rules if own not in ("growth", "projection")))
    for part in variant.split("+"):
        choices = varied(choices, part)
    problem = replace(problem, choices=choices)
    clock = Marking(problem)
    ablation.train(problem, clock, work)
    history = clock.require("optimize1").value.history
    columns = {name: [getattr(step, name) for step in history] for name in ("energy", "variance", "noise", "seconds")}
    return columns | {"work": clock.marks[: len(history)]}


def cell(run, work, exact):
    """The mean of the steps in the last half of so much work."""
    marks = np.array(run["work"])
    energies = np.array(run["energy"])[(marks > work / 2) & (marks <= work * 1.01)]
    if len(energies) < 2:
        return ""
    return f"{1e3 * (energies.mean() - exact):.2f} ± {1e3 * error_of_mean(energies):.2f}"


if __name__ == "__main__":
    system, _, work = sys.argv[1].partition(":")
    work = float(work or 16)
    torch.set_num_threads(1)
    for folder in (OUT, clusters.OUT):
        folder.mkdir(parents=True, exist_ok=True)
    exact = (system in clusters.SYSTEMS and clusters.SYSTEMS[system].exact) or 0.0
    table(system, *(f"{share * work:g}" for share in SHARES), "Steps", "Seconds")
    for variant in sys.argv[2:] or VARIANTS:
        path = OUT / f"{system}-{work:g}-{variant}.json"
        if not path.exists():
            path.write_text(json.dumps(measured(system, work, variant)))
        run = json.loads(path.read_text())
        cells = (cell(run, 1e12 * share * work, exact) for share in SHARES)
        row(variant, *cells, len(run["energy"]), f"{run['seconds'][-1]:.0f}")
