"""The tasks of gpu.py, which starts each as: python benchmarks/gpu_tasks.py DEVICE FOLDER KIND [WORD]... BACKEND"""

import itertools
import json
import shutil
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch

import sannbf_hpc
from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.campaign.keeper import Keeper
from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.campaign.publish import adopt
from sannbf_hpc.campaign.run import run_submitted_stage
from sannbf_hpc.campaign.supervisor import Silent
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.optimize.direction import NaturalGradient
from sannbf_hpc.optimize.objectives import Energy
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import ChainSampler
from sannbf_hpc.selftest import selftest
from sannbf_hpc.selftest.kernels import kernel_checks
from sannbf_hpc.selftest.systems import dense_hamiltonian, hubbard_energy, hubbard_ring, problem_on
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.solver.listener import Listener
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.parts import first_state, optimization_of
from sannbf_hpc.store.folder import RunFolder


class Size(NamedTuple):
    orbitals: int
    electrons: int
    spin: int
    walkers: int
    hidden: int
    draws: int


SIZES = {
    "tiny": Size(8, 8, 0, 64, 8, 8),
    "fe2s2": Size(20, 30, 0, 8192, 64, 100),
    "cluster": Size(36, 54, 0, 8192, 128, 300),
    "femoco": Size(76, 113, 3, 8192, 256, 1000),
}
HOST_WALKERS = 256  # a CPU would take minutes for a card's batch
TIMED_STEPS = 3
STOPPED_AT = 10
PARTS = {
    "moves": (ChainSampler, "draw"),
    "local energies": (Energy, "__call__"),
    "gradients": (NaturalGradient, "least_squares"),
    "solve": (NaturalGradient, "direction"),
}


def run_selftest(hardware):
    report = selftest(World(), hardware, print)
    return report["passed"], report


def check_kernels(hardware):
    """The selftest without its whole run, which the sanitizer would slow a hundredfold."""
    machine = problem_on(World(), hardware, hubbard_ring(6, 6), {}).machine
    failed = []
    with patch.object(Backflow, "is_replayable", False):  # a graph needs torch's allocator, which memcheck goes without
        for name, tolerance, deviation in kernel_checks(machine):
            print(name, flush=True)
            failed += [] if deviation() <= tolerance else [name]
    return not failed, {"failed": failed}


def solve(hardware, folder):
    """By chains, with a Lanczos step. A signal stops it once."""
    ring = hubbard_ring(*[10 if hardware.device == "cuda" else 6] * 2)
    keys = {"device": hardware.device, "ansatz.backend": hardware.backend, "sampler.method": "metropolis"}
    if hardware.device == "cpu":
        keys |= {"sampler.walkers": 128, "optimizer.steps": 100, "estimate.samples": 2048}
    shutil.rmtree(folder, ignore_errors=True)
    real_step, steps = Optimization.step, []

    def step(self, progress, *rest):
        steps.append(progress.step)
        if len(steps) == STOPPED_AT:
            signal.raise_signal(signal.SIGTERM)
        return real_step(self, progress, *rest)

    def run():
        return sannbf_hpc.run_arrays(ring.one_body, ring.two_body, ring.sector.particles, folder, settings=keys).result

    with patch.object(Optimization, "step", step):
        with suppress(Interrupted):
            run()
        made = len(steps)
        result = run()
    exact = hubbard_energy(ring)
    errors = {"error": result["energy"] - exact, "lanczos_error": result["lanczos"]["energy"] - exact}
    has_resumed = made < len(steps) and steps[made] == steps[made - 1] + 1
    is_right = max(map(abs, errors.values())) < CHEMICAL_ACCURACY
    return has_resumed and is_right, {"has_resumed": has_resumed, "steps": result["steps"], **errors}


def time_step(hardware, size):
    """With random integrals, none of which vanishes, and as many moves as there are particles."""
    walkers = size.walkers if hardware.device == "cuda" else min(size.walkers, HOST_WALKERS)
    keys = {"sampler.method": "metropolis", "sampler.walkers": walkers, "sampler.burn_in": 0}
    keys |= {"sampler.thinning": min(size.electrons, 2 * size.orbitals - size.electrons)}
    keys |= {"ansatz.hidden": size.hidden, "local_energy.samples": size.draws, "optimizer.spin_every": 0}
    problem = problem_on(World(), hardware, dense_hamiltonian(*size[:3]), keys)
    optimization = optimization_of(problem, "timing")
    progress = finite_step(problem.world, optimization, optimization.begin(first_state(problem)))[0]
    progress = replace(progress, step=201)  # past the start, in which everything is measured more often
    seconds = Counter()

    def now():
        if hardware.device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    def timed(name, function):
        def call(*arguments):
            began = now()
            found = function(*arguments)
            seconds[name] += (now() - began) / TIMED_STEPS
            return found

        return call

    with ExitStack() as stack, problem.machine.working():
        for name, (owner, method) in PARTS.items():
            stack.enter_context(patch.object(owner, method, timed(name, getattr(owner, method))))
        for _ in range(TIMED_STEPS):
            progress = timed("step", finite_step)(problem.world, optimization, progress)[0]
    seconds["rest"] = seconds.pop("step") - seconds.total()
    return True, {"walkers": walkers, "parts": seconds}


def run_cluster(hardware, folder, name, minutes):
    """The minutes are the card's. The stages before any sampling are CPU jobs under `submit`, and are not counted."""
    import clusters  # which needs PySCF

    title, make, exact = clusters.SYSTEMS[name]
    folder = RunFolder(folder)
    plan = checked_plan(load_settings(make(), []), folder, None)[0]
    adopt(folder, plan)
    for stage in itertools.takewhile(lambda stage: not stage.work.samples, plan.stages):
        run_submitted_stage(World(), folder, stage.label, 1, None, Silent())
    began = time.perf_counter()
    with patch.object(Keeper, "seconds_spent", Listener.seconds_spent):
        keys = {"device": hardware.device, "ansatz.backend": hardware.backend, "optimizer.minutes": float(minutes)}
        result = sannbf_hpc.run(make(), folder.path, keys).result
    ansatz, sampler = result["settings"]["ansatz"], result["settings"]["sampler"]
    cells = {
        "System": title,
        "Time": f"{time.perf_counter() - began:.0f} s",
        **clusters.energy_cells(result, exact),
        "Steps": result["steps"],
        "Last sizes": f"{ansatz['sets']} × {ansatz['hidden']} units, {sampler['walkers']} walkers",
    }
    return True, {"cells": cells}


def main(device, folder, *words):
    kind, backend = words[0], words[-1]
    hardware = Hardware("cpu" if backend == "numba" else device, backend)
    work = {
        "selftest": lambda: run_selftest(hardware),
        "memcheck": lambda: check_kernels(hardware),
        "racecheck": lambda: check_kernels(hardware),
        "solve": lambda: solve(hardware, Path(folder, "solve")),
        "run": lambda: run_cluster(hardware, Path(folder, words[1]), *words[1:3]),
        "step": lambda: time_step(hardware, SIZES[words[1]]),
    }
    has_passed, found = work[kind]()
    name = torch.cuda.get_device_name() if hardware.device == "cuda" else f"{World().threads} threads of its host"
    Path(folder, "-".join(words) + ".json").write_text(json.dumps({"hardware": name, **found}))
    return not has_passed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
