"""What a job has to work with, by a quick measurement of its ranks' speed."""

import math
import time

import torch

from sannbf_hpc.control.sizes import Means
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.parts import first_state
from sannbf_hpc.solver.problem import Problem

_AMPLITUDES = {"cpu": 1024, "cuda": 2**18}  # at once, as in a step
_TRIES = 3  # the first may include compilation


def means_of(problem: Problem, seconds: float) -> Means:
    """All ranks call it, and get the same: the least of their `seconds`, and each at the speed of the slowest."""
    world = problem.world
    speed = math.nan if seconds == math.inf else _speed(problem)
    times, speeds, threads = zip(*world.gather_objects((seconds, speed, world.threads)), strict=True)
    gpus = world.size * (problem.machine.device.type != "cpu")
    return Means(min(times), world.size * min(speeds), sum(threads), gpus)


def _speed(problem: Problem) -> float:
    """Return this rank's counted work in a second, while the others work too."""
    state = first_state(problem)
    device = problem.machine.device
    numbers = torch.arange(_AMPLITUDES[device.type], device=device)
    configurations = random_configurations(state.shape.sector, numbers, problem.stream("speed"))
    durations = []
    for _ in range(_TRIES):
        began = time.perf_counter()
        state.in_all_irreps(configurations).sign.sum().item()  # which waits for a GPU
        durations.append(time.perf_counter() - began)
    return len(numbers) * Work.of(state).amplitude / min(durations)
