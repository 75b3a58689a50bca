"""What a step would ask of a GPU, counted on a CPU: python benchmarks/gpu_counts.py [projected|femoco]...

A launch is a Warp kernel, or a torch operation that is no view and no bare allocation. A wait is an operation that
gives the host a value or a size, or a blocking copy from it. A library call such as a Cholesky factorization counts as
one launch, though it may make several. With --where, the counts come by the function that made them.
"""

import math
import re
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import warp as wp
from common import problem_of, sections
from records import ROOT, row, table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.warp import WarpKernels, draws, frozen, inverses, rows
from sannbf_hpc.optimize import cholesky
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.solver.parts import first_state, optimization_of
from sannbf_hpc.symmetry.permutations import Permutations
from sannbf_hpc.symmetry.projection import Projector

SHOWS_WHERE = "--where" in sys.argv and not sys.argv.remove("--where")
GPU_WORKSPACE = 2**33
IS_DRY = False  # whether kernels and matrix products are only counted
FREE = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh", "scalar_tensor", "set_"}
WAITING = {"_local_scalar_dense", "nonzero", "bincount", "_unique2", "unique_dim", "_linalg_eigh", "equal"}
TO_OR_FROM_HOST = {"tolist", "cpu", "tensor", "new_tensor", "as_tensor"}


class Counts:
    def __init__(self):
        self.launches, self.waits = Counter(), Counter()

    def add(self, counter):
        frame = sys._getframe()
        while frame.f_back and not re.search(r"sannbf_hpc/(?!kernels/warp/runtime)", frame.f_code.co_filename):
            frame = frame.f_back
        counter[frame.f_code.co_qualname] += 1


@contextmanager
def counting():
    counts, real_launch = Counts(), wp.launch

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            name = operation.overloadpacket.__name__
            is_masked = name.startswith("index") and isinstance(arguments[1], list)
            is_masked = is_masked and any(index is not None and index.dtype == torch.bool for index in arguments[1])
            if name in WAITING or is_masked:
                counts.add(counts.waits)
            if not operation.is_view and name not in FREE and name != "_local_scalar_dense":
                counts.add(counts.launches)
            if IS_DRY and name == "addmm":
                return arguments[1].new_empty(len(arguments[1]), arguments[2].shape[1])
            return operation(*arguments, **(options or {}))

    class Transfers(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if getattr(function, "__name__", "") in TO_OR_FROM_HOST:
                counts.add(counts.waits)
            return function(*arguments, **(options or {}))

    def launch(kernel, threads, inputs, **options):
        counts.add(counts.launches)
        if not IS_DRY:
            real_launch(kernel, threads, inputs, **options)

    with patch.object(wp, "launch", launch), Transfers(), Operations():
        yield counts


def step_counts(name, path, keys, steps, projector=None):
    """The mean over `steps` steps after the first, with a GPU's batches and its blocks of the Gram matrix."""
    problem = problem_of(path, keys)
    kernels = make_kernels("warp", torch.device("cpu"), 1, GPU_WORKSPACE)
    problem = replace(problem, machine=replace(problem.machine, backend="warp", kernels=kernels))
    optimization = optimization_of(problem, "count")
    with patch.object(cholesky, "block_size", lambda world, count, device: cholesky.gpu_block_size(world.size, count)):
        with counting():
            progress = replace(optimization.begin(first_state(problem)), projector=projector)
            progress = finite_step(problem.world, optimization, progress)[0]
        progress = replace(progress, step=201)  # past the start, and just after a fit of the guide
        with counting() as counts:
            for _ in range(steps):
                progress = finite_step(problem.world, optimization, progress)[0]
    sizes = f"{problem.choices.sampler.walkers} walkers, {round(progress.walkers.thinning)} moves"
    row(name, sizes, *(f"{counter.total() / steps:,.0f}" for counter in (counts.launches, counts.waits)))
    for where, launches in (counts.launches + counts.waits).most_common() if SHOWS_WHERE else ():
        row("", where, f"{(launches - counts.waits[where]) / steps:.1f}", f"{counts.waits[where] / steps:.1f}")


@contextmanager
def campaign(text):
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(text)
        file.flush()
        yield Path(file.name)


def projected():
    """A ring of twelve hydrogen atoms, plain and projected on four of its rotations."""
    angles = np.arange(12) * np.pi / 6
    atoms = "; ".join(f"H {3 * math.cos(angle)} {3 * math.sin(angle)} 0" for angle in angles)
    rotations = Permutations((np.arange(12) + 3 * np.arange(4)[:, None]) % 12, np.ones((4, 12), int))
    keys = ["sampler.burn_in=30", "sampler.walkers=128", "sampler.thinning=20"]
    table("System", "Sizes", "Launches", "Waits")
    with campaign(f'[system]\natoms = "{atoms}"\norbitals = "lowdin"') as path:
        step_counts("H12 ring", path, keys, 10)
        step_counts("The same, projected", path, keys, 10, Projector(rotations, np.ones(4)))


def femoco():
    """The paper's sizes with the default method. A CPU would take hours for the rows, inverses and amplitudes.

    Those kernels are counted and not run: what is launched and awaited does not depend on their results.
    """
    amplitudes, launch = WarpKernels.amplitudes, wp.launch

    def unworked(kernels, network, form, configurations):
        with patch.object(sys.modules[__name__], "IS_DRY", True):
            found = amplitudes(kernels, network, form, configurations)
        found.sign.numpy()[:], found.log.numpy()[:] = 1.0, 0.0
        return found

    def without_rows(kernel, threads, inputs, **options):
        if kernel is inverses.inverting_kernel(48):
            inputs[-2].zero_(), inputs[-1].fill_(1.0)
        elif kernel in (rows.fill_fock, draws.scan, draws.add_up, draws.draw, inverses.differentiate):
            inputs[-1].zero_()
        elif kernel not in (draws.tally, frozen.gather_bundles):
            launch(kernel, threads, inputs, **options)

    text = (
        f'[system]\natoms = "{ROOT}/workflows/femoco_stand_in.xyz"\norbitals = "lowdin"\nelectrons = 113\nspin = 3\n'
        "[ansatz]\nhidden = 256\n[sampler]\nwalkers = 8192\nburn_in = 0\nthinning = 60\n[local_energy]\nsamples = 1000"
    )
    table("System", "Sizes", "Launches", "Waits")
    with (
        campaign(text) as path,
        patch.object(WarpKernels, "amplitudes", unworked),
        patch.object(wp, "launch", without_rows),
    ):
        step_counts("FeMoco's size", path, [], 1)


if __name__ == "__main__":
    sections(projected, femoco)
