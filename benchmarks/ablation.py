"""What each adaptive rule gains: python benchmarks/ablation.py [--seeds N] [--systems …] [--rules …] [--table]

Each rule is switched off in turn, and the run gets the same counted work as one with all of them. So the results do
not depend on the machine's load. Each is saved in runs/CODE/ablation as it ends: the same command resumes, and several
commands at once share the work. The iron systems need SANNBF_DATA.
"""

import argparse
import itertools
import json
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import clusters
import numpy as np
import torch
from common import chain_atoms, problem_of
from records import RUNS, row, table

from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.control.sizes import Means
from sannbf_hpc.errors import DivergedError, InputError
from sannbf_hpc.estimators.summary import summarize
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.optimize.controls import Rule
from sannbf_hpc.settings.choices import NO_STEP_LIMIT
from sannbf_hpc.solver import parts
from sannbf_hpc.solver.beginning import fit_of
from sannbf_hpc.solver.estimation import Subject, estimate
from sannbf_hpc.solver.listener import Listener, Poll
from sannbf_hpc.solver.recipes import RULES
from sannbf_hpc.solver.training import Trainer
from sannbf_hpc.store.locks import locked

ALL_ON = "none"


class Case(NamedTuple):
    """`work` is in 10¹² multiply-adds, each about 20 s of one core. `samples` are those of the final estimate.

    Few `walkers` put a system where a larger one would be with the usual number: many steps, of novel samples.
    The `kind` "summed" has no chains, which most rules need, and its energy no error bar. A "budgeted" run knows its
    work beforehand, and so plans its sizes.
    """

    walkers: int
    work: float
    samples: int
    kind: str = "usual"


CASES = {
    "fe2s2": Case(1024, 0.9, 32768),
    "dimer": Case(256, 1.4, 16384),
    "h30": Case(256, 1.4, 16384),
    "hubbard4": Case(256, 1.0, 8192),
    "water": Case(512, 0.8, 32768),
    "n2_631g": Case(1024, 1.6, 16384),
    "h24_cube": Case(256, 1.1, 16384),
    "h11_ring": Case(256, 1.2, 16384),
    "h12_cube": Case(256, 2.5, 32768),
    "n2_valence": Case(512, 0.3, 16384, "summed"),
    "h8_cube": Case(512, 0.3, 16384, "summed"),
    "fe2s2_long": Case(1024, 12.0, 65536, "budgeted"),
    "h14_cube_long": Case(256, 6.0, 65536, "budgeted"),
}
USUAL = [system for system, case in CASES.items() if case.kind == "usual"]


def input_of(system):
    system = system.removesuffix("_long")
    if system == "h11_ring":  # with a hole, which the mean field pins to one place. Its steps are cheap, so it stalls
        angles = 2 * np.pi * np.arange(11) / 11
        atoms = "; ".join(f"H {2.6 * np.cos(angle):.9f} {2.6 * np.sin(angle):.9f} 0" for angle in angles)
        return clusters.molecule(system, atoms, "charge = 1")
    if system == "h30":
        return clusters.hydrogen(system, chain_atoms(30, 2))
    if system == "n2_valence":
        return clusters.molecule(system, "N 0 0 0; N 0 0 1.6", "frozen = 2")
    if system.endswith("_cube"):  # parts of a distorted 3 × 3 × 3; no constant was tuned on them
        places = 2.9 * np.array(list(np.ndindex(3, 3, 3))[:24]) + 0.15 * np.random.default_rng(7).normal(size=(24, 3))
        atoms = "; ".join(f"H {x:.4f} {y:.4f} {z:.4f}" for x, y, z in places[: int(system[1:].removesuffix("_cube"))])
        return clusters.hydrogen(system, atoms)
    return clusters.SYSTEMS[system].make()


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
            self._last_step = record.distinct * (fixed + record.draws * work.draw(record.control > 0))

    def poll(self):
        self._spent += self._last_step
        return Poll()

    def seconds_spent(self):
        return self._spent


def with_budget(choices):
    """Any seconds have the sizes planned, and `train` says for how much work."""
    return replace(choices, optimizer=replace(choices.optimizer, steps=NO_STEP_LIMIT, seconds=1.0))


def train(problem, clock, work):
    with patch("sannbf_hpc.solver.training.means_of", lambda _, left: Means(left, 1.0, 1, 0)):  # its time is work
        Trainer(problem, "optimize1", clock, None, 1e12 * work).run()


@cache
def prepared(system):
    """The problem with its fit to coupled cluster, which no seed and no rule changes. The stop rule is out of play."""
    keys = ["optimizer.steps=1000000", "optimizer.tolerance=4e-5"]
    keys += [f"estimate.samples={CASES[system].samples}"] if system in CASES else []
    with patch("sannbf_hpc.solver.preparation.survey_states", return_value=Survey()):
        problem = problem_of(input_of(system), keys)
    return replace(problem, stored_fit=cache(lambda: fit_of(problem)))


@dataclass(frozen=True)
class Watched:
    """A rule that adds its name to `acted` once it has changed a step."""

    rule: Rule
    acted: set

    @property
    def columns(self):
        return self.rule.columns

    def adapted(self, controls, seen):
        after = self.rule.adapted(controls, seen)
        if numbers_of(after) != numbers_of(controls):
            self.acted.add(self.rule.name)
        return after


def numbers_of(controls):
    own = [value for value in vars(controls).values() if isinstance(value, float)]
    return [*own, controls.draws.count, controls.draws.control, controls.walkers.exponent, controls.walkers.thinning]


def measured(system, rule, seed):
    case = CASES[system]
    problem = prepared(system)
    choices = problem.choices
    growth = choices.sampler.most_walkers // choices.sampler.walkers
    choices = replace(
        choices,
        seed=seed,
        sampler=replace(choices.sampler, walkers=case.walkers, most_walkers=growth * case.walkers),
        rules=tuple(own for own in choices.rules if own not in rule.split("+")),
    )
    if case.kind == "budgeted":
        choices = with_budget(choices)
    problem = replace(problem, choices=choices)
    clock = WorkClock(problem)
    acted = set()
    watched = tuple(Watched(own, acted) for own in parts.rules_of(choices))
    try:
        with patch.object(parts, "rules_of", return_value=watched):
            train(problem, clock, case.work)
    except DivergedError:
        return {"energy": None}
    saved = clock.require("optimize1")
    estimate(Subject.trained(problem, saved.value), "estimate1", clock)
    piece = clock.require("estimate1").value
    summary = summarize(piece.sums, piece.origin, 0.0, problem.hamiltonian.sector.particles)
    first, last = saved.value.history[0], saved.value.history[-1]
    has_grown = (first.hidden, first.walkers) != (last.hidden, last.walkers) or "grown_at" in saved.value.progress.kept
    acted |= {"growth"} if has_grown else set()
    acted |= {"projection"} if last.images > 1 else set()
    return {
        "acted": sorted(acted),
        "energy": summary.energy,
        "error": summary.energy_error,
        "variance": summary.typical_variance,
        "seconds": saved.seconds,
        "steps": saved.value.progress.step,
        "last": last.columns(),
    }


def run_missing(folder, systems, rules, seeds):
    """Seed by seed, so that a table can be had at any time."""
    for seed in range(1, seeds + 1):
        for system in systems:
            for rule in rules:
                own = folder / f"{system}-{rule}-{seed}"
                with suppress(InputError), locked(own, patience=0):  # another command is at it
                    if not (own / "result.json").exists():
                        result = if_idle(folder, system, rule, seed) or measured(system, rule, seed)
                        (own / "result.json").write_text(json.dumps(result))


def if_idle(folder, system, rule, seed):
    """The result with all rules, if this one never acted in that run."""
    path = folder / f"{system}-{ALL_ON}-{seed}" / "result.json"
    result = json.loads(path.read_text()) if path.exists() else {}
    return result if "acted" in result and not set(rule.split("+")) & set(result["acted"]) else None


def results_of(folder, system, rule, name):
    """By seed."""
    paths = folder.glob(f"{system}-{rule}-*/result.json")
    return {path.parent.name.rpartition("-")[2]: json.loads(path.read_text()).get(name) or np.nan for path in paths}


def scatter_of(groups):
    """The standard deviation between seeds. The median pools it, so that a run that goes wild does not set it."""
    differences = {abs(one - other) for own in groups for one, other in itertools.combinations(own.values(), 2)}
    return np.nanmedian(list(differences)) / 0.954 if differences else np.nan  # that of |a − b| for normal a and b


def print_table(folder, systems, rules, name="energy"):
    """The rise without each rule: of the energy in mHa, or of the variance in %. Bold is beyond two standard errors."""
    scaled = (lambda value: 1e3 * value) if name == "energy" else (lambda value: 100 * np.log(value))
    found = {system: {} for system in systems}
    for system, rule in itertools.product(systems, rules):
        found[system][rule] = {seed: scaled(own) for seed, own in results_of(folder, system, rule, name).items()}
    scatters = {system: scatter_of(found[system].values()) for system in systems}
    for system in systems if name == "energy" else ():  # a few seeds may agree better than their error bars allow
        errors = list(results_of(folder, system, ALL_ON, "error").values())
        scatters[system] = np.fmax(scatters[system], 1e3 * np.median(errors))

    def decimals(system):
        return 3 if CASES[system].kind == "summed" and name == "energy" else 1

    def cell(system, rule):
        own, base = found[system][rule], found[system][ALL_ON]
        if not own or not base:
            return ""
        if own.items() <= base.items():
            return "–"
        rise = np.mean(list(own.values())) - np.mean(list(base.values()))
        error = scatters[system] * np.sqrt(1 / len(own) + 1 / len(base))
        shown = f"{rise:+.{decimals(system)}f}"
        return "**diverges**" if np.isnan(rise) else f"**{shown}**" if abs(rise) > 2 * error else shown

    table(f"Rise of the {name} without", *systems)
    for rule in rules[1:]:
        row(rule, *(cell(system, rule) for system in systems))
    row("Scatter between seeds", *(f"{scatters[system]:.{decimals(system) + 1}f}" for system in systems))
    row("Seeds with all rules", *(len(found[system][ALL_ON]) for system in systems))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--systems", nargs="+", choices=CASES, default=USUAL)
    parser.add_argument("--rules", nargs="*", default=list(RULES), help="a+b switches both off at once")
    parser.add_argument("--out", type=Path, default=RUNS / "ablation")
    parser.add_argument("--table", action="store_true", help="only print what has been measured")
    arguments = parser.parse_args()
    wanted = arguments.out, arguments.systems, [ALL_ON, *arguments.rules]
    if not arguments.table:
        torch.set_num_threads(1)
        clusters.OUT.mkdir(parents=True, exist_ok=True)
        run_missing(*wanted, arguments.seeds)
    print_table(*wanted)
    print_table(*wanted, "variance")
