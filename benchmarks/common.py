"""What the benchmarks share: commands, and problems built from campaign keys."""

import os
import sys
from pathlib import Path

import numpy as np
from records import row, table

from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.driver import Driver
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.preparing_stages import Couple, FitStarts, Prepare
from sannbf_hpc.solver.stage import Inputs
from sannbf_hpc.solver.stages import RunDmrg, stages_of

SANNBF = [sys.executable, "-m", "sannbf_hpc"]
FE2S2_ENERGY = -116.605609


def on_ranks(count):
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(count)]


def fe2s2():
    if "SANNBF_DATA" not in os.environ:
        sys.exit("Set SANNBF_DATA to the folder that holds fe2s2.fcidump.")
    return Path(os.environ["SANNBF_DATA"], "fe2s2.fcidump").resolve()


def problem_of(path, assignments=(), world=None):
    """On one thread of each rank."""
    world, settings = world or World(), load_settings(path, ["ansatz.starts=1", *assignments])
    world.threads, source = 1, open_source(settings.system)
    stages = stages_of(settings.stages()[0], resolved_stages(settings, source.sector, source.is_delocalized))
    stages = [stage for stage in stages if not isinstance(stage, RunDmrg | FitStarts)]
    driver = Driver(world, stages, Inputs(source.build), Hardware.of(settings)._replace(device="cpu"))
    driver.solve([*driver.of_kind(Prepare), *driver.of_kind(Couple)])
    return driver.problem(stages[-1])


def chain_atoms(count, spacing):
    return "; ".join(f"H 0 0 {spacing * atom}" for atom in range(count))


def in_turns(*sides, repeats=5):
    """The median reading of each side. They take turns, so that a machine whose speed drifts treats all alike."""
    return np.median([[side() for side in sides] for _ in range(repeats)], axis=0)


def verdicts(title, outcomes):
    """Sum up runs that each have an error and a verdict. Return whether a wrong energy was called converged."""
    judged = [(abs(error) < CHEMICAL_ACCURACY, converged) for error, converged in outcomes]
    wrong, alarms = judged.count((False, True)), judged.count((True, False))
    largest = max(abs(error) for error, _ in outcomes)
    table("Systems", "Runs", "Within 1.6 mHa", "Largest error", "Wrong, called converged", "False alarms")
    row(title, len(judged), sum(is_right for is_right, _ in judged), f"{1e3 * largest:.2f}", wrong, alarms)
    return wrong > 0


def sections(*functions):
    """Run those that the command line names, or all."""
    known = {function.__name__: function for function in functions}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"No section {', '.join(unknown)}. There are: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()
