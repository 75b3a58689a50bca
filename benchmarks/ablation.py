"""What each adaptive rule gains: python benchmarks/ablation.py [--seeds N] [--systems …] [--rules …] [--table]

Each rule is switched off in turn, and the run gets the same counted work as one with all of them. So the results do
not depend on the machine's load. Each is saved in runs/ablation as it ends: the same command resumes, and several
commands at once share the work. The iron systems need SANNBF_DATA.
"""

import argparse
import json
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import clusters
import numpy as np
import torch
from common import ROOT, chain_atoms, problem_of, row, table

from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.control.work import Work
from sannbf_hpc.errors import DivergedError, InputError
from sannbf_hpc.estimators.summary import summarize
from sannbf_hpc.solver import beginning
from sannbf_hpc.solver.estimation import Subject, estimate
from sannbf_hpc.solver.listener import Listener, Poll
from sannbf_hpc.solver.stages import Stage
from sannbf_hpc.solver.training import Trainer
from sannbf_hpc.store.locks import locked

RULES = (
    "damping", "momentum", "whitening", "locality", "stride", "boost", "trust_region", "pair_freedom", "draws",
    "control_trial", "exponent", "moves", "first_walkers", "average", "lingering", "growth", "projection",
)  # fmt: skip
ALL_ON = "none"


class Case(NamedTuple):
    """`work` is in 10¹² multiply-adds, each about 20 s of one core. `samples` are those of the final estimate.

    Few `walkers` put a system where a larger one would be with the usual number: many steps, of novel samples.
    """

    walkers: int
    work: float
    samples: int


CASES = {
    "fe2s2": Case(1024, 0.9, 32768),
    "dimer": Case(256, 1.4, 16384),
    "h30": Case(256, 1.4, 16384),
    "hubbard4": Case(256, 1.0, 8192),
    "water": Case(512, 0.8, 32768),
    "n2_631g": Case(1024, 1.6, 16384),
    "h24_cube": Case(256, 1.1, 16384),
}


def input_of(system):
    if system == "h30":
        return clusters.hydrogen(system, chain_atoms(30, 2))
    if system == "h24_cube":  # distorted, and three atoms short of 3 × 3 × 3; no constant was tuned on it
        places = 2.9 * np.array(list(np.ndindex(3, 3, 3))[:24]) + 0.15 * np.random.default_rng(7).normal(size=(24, 3))
        return clusters.hydrogen(system, "; ".join(f"H {x:.4f} {y:.4f} {z:.4f}" for x, y, z in places))
    return clusters.SYSTEMS[system][0]()


class WorkClock(Listener):
    """Its time is counted work. A round of the search for a symmetry counts as a step."""

    def __init__(self, problem):
        super().__init__()
        self._problem = problem
        self._spent = self._last_step = 0.0

    def offer(self, stage, saved):
        if saved.value.history:
            record = saved.value.history[-1]
            work = Work.of(saved.value.progress.state(self._problem.ansatz))
            fixed = work.besides_draws(record.moves, record.distinct, record.control > 0)
            self._last_step = record.distinct * (fixed + record.draws * work.amplitude)

    def poll(self):
        self._spent += self._last_step
        return Poll()

    def seconds_spent(self):
        return self._spent


@cache
def prepared(system):
    """The problem and its fit to coupled cluster, which no seed and no rule changes. The stop rule is out of play."""
    keys = ["optimizer.steps=1000000", "optimizer.tolerance=4e-5", f"estimate.samples={CASES[system].samples}"]
    with patch("sannbf_hpc.solver.preparation.survey_states", return_value=Survey()):
        problem = problem_of(input_of(system), keys)
    return problem, beginning._fitted(problem) if problem.choices.ansatz.is_start_correlated else None


def measured(system, rule, seed):
    case = CASES[system]
    problem, fit = prepared(system)
    choices = problem.choices
    growth = choices.sampler.most_walkers // choices.sampler.walkers
    choices = replace(
        choices,
        seed=seed,
        sampler=replace(choices.sampler, walkers=case.walkers, most_walkers=growth * case.walkers),
        optimizer=replace(choices.optimizer, without=tuple(rule.split("+"))),
    )
    problem = replace(problem, choices=choices)
    clock = WorkClock(problem)
    try:
        with patch.object(beginning, "_fitted", return_value=fit):
            Trainer(problem, Stage("optimize1", (), choices), clock, None, 1e12 * case.work).run()
    except DivergedError:
        return {"energy": None}
    saved = clock.require("optimize1")
    estimate(Subject.trained(problem, saved.value), "estimate1", clock)
    piece = clock.require("estimate1").value
    summary = summarize(piece.sums, piece.origin, 0.0, problem.hamiltonian.sector.particles)
    return {
        "energy": summary.energy,
        "error": summary.energy_error,
        "variance": summary.typical_variance,
        "seconds": saved.seconds,
        "steps": saved.value.progress.step,
        "last": saved.value.history[-1].columns(),
    }


def run_missing(folder, systems, rules, seeds):
    """Seed by seed, so that a table can be had at any time."""
    for seed in range(1, seeds + 1):
        for system in systems:
            for rule in rules:
                own = folder / f"{system}-{rule}-{seed}"
                with suppress(InputError), locked(own, patience=0):  # another command is at it
                    if not (own / "result.json").exists():
                        (own / "result.json").write_text(json.dumps(measured(system, rule, seed)))


def results_of(folder, system, rule, name):
    found = [json.loads(path.read_text()).get(name) for path in sorted(folder.glob(f"{system}-{rule}-*/result.json"))]
    return np.array(found, float)


def scatter_of(groups):
    """The standard deviation between seeds. It is pooled by the median, so that a run that goes wild does not set it."""
    differences = [abs(one - other) for own in groups for number, one in enumerate(own) for other in own[:number]]
    return np.nanmedian(differences) / 0.954 if differences else np.nan  # the median of |a − b| for normal a and b


def print_table(folder, systems, rules, name="energy"):
    """The rise without each rule: of the energy in mHa, or of the variance in %. Bold is beyond two standard errors."""
    scaled = (lambda values: 1e3 * values) if name == "energy" else (lambda values: 100 * np.log(values))
    found = {system: {rule: scaled(results_of(folder, system, rule, name)) for rule in rules} for system in systems}
    scatters = {system: scatter_of(found[system].values()) for system in systems}

    def cell(system, rule):
        own, base = found[system][rule], found[system][ALL_ON]
        if not len(own) or not len(base):
            return ""
        if np.isnan(own).any():
            return "**diverges**"
        if np.array_equal(own, base[: len(own)]):
            return "–"
        rise = own.mean() - base.mean()
        error = scatters[system] * np.sqrt(1 / len(own) + 1 / len(base))
        return f"**{rise:+.2f}**" if abs(rise) > 2 * error else f"{rise:+.2f}"

    table(f"Rise of the {name} without", *systems)
    for rule in rules[1:]:
        row(rule, *(cell(system, rule) for system in systems))
    row("Scatter between seeds", *(f"{scatters[system]:.2f}" for system in systems))
    row("Runs", *(sum(map(len, found[system].values())) for system in systems))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--systems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rules", nargs="*", default=RULES, help="a+b switches both off at once")
    parser.add_argument("--out", type=Path, default=ROOT / "runs" / "ablation")
    parser.add_argument("--table", action="store_true", help="only print what has been measured")
    arguments = parser.parse_args()
    wanted = arguments.out, arguments.systems, [ALL_ON, *arguments.rules]
    if not arguments.table:
        torch.set_num_threads(1)
        clusters.OUT.mkdir(parents=True, exist_ok=True)
        run_missing(*wanted, arguments.seeds)
    print_table(*wanted)
    print_table(*wanted, "variance")
