"""`sannbf selftest`: what each rank has been given, and whether it computes rightly. It writes no file."""

import importlib.metadata
import os
import platform
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from sannbf_hpc import __version__, launcher
from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.parallel import World
from sannbf_hpc.selftest.kernels import kernel_checks
from sannbf_hpc.selftest.systems import driver_of, hubbard_energy, hubbard_ring, problem_on
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.parts import first_state, optimization_of
from sannbf_hpc.store.files import FORMAT

_PACKAGES = ("numpy", "torch", "numba", "warp-lang", "mpi4py", "pyscf")
_TIMED_SITES = 16
_TIMED_STEPS = 3


class Check(NamedTuple):
    """`deviation` is the worst over the ranks; None where the check could not be done, and `failure` says why."""

    name: str
    passed: bool
    deviation: float | None
    tolerance: float
    failure: str | None = None


def selftest(world: World, hardware: Hardware, tell: Callable[[str], None]) -> dict[str, Any]:
    """The report, the same on every rank. `tell` gets each line of it as it becomes known."""
    problem = problem_on(world, hardware, hubbard_ring(_TIMED_SITES, _TIMED_SITES), {"sampler.burn_in": 30})
    machine = problem.machine
    ranks = world.gather_objects(_rank_facts(world, machine.device, machine.backend))
    tell(f"MPI: {world.library or 'none'}; it takes {'device' if world.takes_device_buffers else 'host'} buffers")
    for facts in ranks:
        tell("rank {rank} on {host}: {threads} thread(s) on cores {cores}; {device}; {backend} kernels".format(**facts))
    notes = list(_sharing(ranks))

    checks: list[Check] = []

    def check(name: str, tolerance: float, deviation: Callable[[], float]) -> None:
        checks.append(_checked(world, name, tolerance, deviation))
        found = checks[-1]
        outcome = found.failure or f"off by {found.deviation:.1e}, and may be by {tolerance:.0e}"
        tell(f"{'ok' if found.passed else 'FAILED':8}{name}: {outcome}")

    check("collectives", 0.0, lambda: _collectives(world, machine.device))
    for name, tolerance, deviation in kernel_checks(machine):
        check(name, tolerance, deviation)
    seconds = None
    if all(own.passed for own in checks):  # a rank that failed alone in these would leave the others waiting
        check("energy of a Hubbard ring", CHEMICAL_ACCURACY, lambda: _known_energy(world, hardware))
        optimization = optimization_of(problem, "selftest")
        progress = finite_step(world, optimization, optimization.begin(first_state(problem)))[0]
        began = time.perf_counter()
        for _ in range(_TIMED_STEPS):
            progress = finite_step(world, optimization, progress)[0]
        seconds = max(world.gather_objects((time.perf_counter() - began) / _TIMED_STEPS))
        tell(f"A step of {problem.choices.sampler.walkers} walkers on a ring of {_TIMED_SITES} sites: {seconds:.3f} s")
    for note in notes:
        tell(f"Note: {note}")
    return {
        "format": FORMAT,
        "passed": all(own.passed for own in checks),
        "mpi": world.library,
        "cuda_aware_mpi": world.takes_device_buffers,
        "ranks": ranks,
        "checks": [own._asdict() for own in checks],
        "step_seconds": seconds,
        "notes": notes,
        "versions": {"sannbf-hpc": __version__, "python": platform.python_version(), **dict(_versions())},
    }


def _checked(world: World, name: str, tolerance: float, deviation: Callable[[], float]) -> Check:
    own: float | str
    try:
        own = deviation()
        own = own if np.isfinite(own) else f"rank {world.rank} gave numbers that are not finite"
    except Exception as error:
        own = f"rank {world.rank}: {error!r}"
    outcomes = world.gather_objects(own)
    if failure := next((outcome for outcome in outcomes if isinstance(outcome, str)), None):
        return Check(name, False, None, tolerance, failure)
    worst = max(map(float, outcomes))
    return Check(name, worst <= tolerance, worst, tolerance)


def _rank_facts(world: World, device: torch.device, backend: str) -> dict[str, Any]:
    gpu = None
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        gpu = {"name": card.name, "uuid": str(card.uuid), "gib": round(card.total_memory / 2**30, 1)}
    return {
        "rank": world.rank,
        "host": socket.gethostname(),
        "process": os.getpid(),
        "cores": sorted(launcher.available_cores()),
        "threads": world.threads,
        "memory_gib": round(launcher.host_memory() / 2**30, 1),
        "gpu": gpu,
        "device": "no GPU" if gpu is None else f"{device} ({gpu['name']}, {gpu['gib']} GiB)",
        "backend": backend,
    }


def _sharing(ranks: list[dict[str, Any]]) -> Iterator[str]:
    cards = [facts["gpu"]["uuid"] for facts in ranks if facts["gpu"]]
    if len(set(cards)) < len(cards):
        yield f"{len(cards)} ranks share {len(set(cards))} GPU(s). Start one rank for each."
    for host in sorted({facts["host"] for facts in ranks}):
        own = [facts["cores"] for facts in ranks if facts["host"] == host]
        if len(cores := set().union(*own)) < len(own):
            yield f"{len(own)} ranks share {len(cores)} core(s) of {host}, and will wait for each other."


def _collectives(world: World, device: torch.device) -> float:
    """On the device, with messages that are too long to be sent eagerly and parts of unequal length."""
    length = 2**17

    def part(rank: int, count: int = length) -> torch.Tensor:
        return torch.arange(count, dtype=torch.float64, device=device) * (rank + 1)

    ranks = range(world.size)
    pairs = [
        (world.sum(part(world.rank)), part(0) * sum(rank + 1 for rank in ranks)),
        (world.concatenate(part(world.rank, 999 + world.rank)), torch.cat([part(rank, 999 + rank) for rank in ranks])),
        (world.broadcast(part(world.rank), world.size - 1), part(world.size - 1)),
    ]
    return max(float((found - expected).abs().max()) for found, expected in pairs)


def _known_energy(world: World, hardware: Hardware) -> float:
    """A whole sampled run against exact diagonalization."""
    ring = hubbard_ring(6, 6)
    keys = {"sampler.method": "metropolis", "sampler.walkers": 256, "optimizer.steps": 120, "estimate.samples": 4096}
    driver = driver_of(world, hardware, ring, keys)
    driver.solve()
    return abs(driver.outcome().result.energy - hubbard_energy(ring))


def _versions() -> Iterator[tuple[str, str | None]]:
    for name in _PACKAGES:
        try:
            yield name, importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            yield name, None
