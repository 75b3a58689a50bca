"""What a step would ask of a GPU, counted on a CPU: python benchmarks/gpu_counts.py [fe2s2|femoco|registers|model]...

A launch is a Warp kernel, or a torch operation that is no view and no bare allocation. A wait is an operation that
gives the host a value or a size, or a blocking copy from it. A library call such as a Cholesky factorization counts as
one launch, though it may make several. With --where, the counts come by the function that made them.
"""

import itertools
import math
import re
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch
import warp as wp
from common import ROOT, fe2s2, problem_of, row, sections, table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.warp import blocks, inverses, moves, rows
from sannbf_hpc.optimize import cholesky
from sannbf_hpc.optimize.safeguards import finite_step
from sannbf_hpc.solver.parts import first_state, optimization_of

sys.path.insert(0, str(ROOT))
from tests.kernels.cuda import resource_usage  # noqa: E402

SHOWS_WHERE = "--where" in sys.argv and not sys.argv.remove("--where")
A100_WORKSPACE = 2**33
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
def counting(skipped):
    """`skipped` says of a Warp launch whether to leave it out, and then fills its output itself."""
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
            return operation(*arguments, **(options or {}))

    class Transfers(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if getattr(function, "__name__", "") in TO_OR_FROM_HOST:
                counts.add(counts.waits)
            return function(*arguments, **(options or {}))

    def launch(kernel, threads, inputs, **options):
        counts.add(counts.launches)
        if not skipped(kernel, threads, inputs):
            real_launch(kernel, threads, inputs, **options)

    with patch.object(wp, "launch", launch), Transfers(), Operations():
        yield counts


def step_counts(name, path, keys, backend, steps, skipped=lambda *_: False):
    """The mean over `steps` steps after the first, with the batches and the Gram matrix's blocks of an A100."""
    problem = problem_of(path, keys)
    kernels = make_kernels(backend, torch.device("cpu"), 1, A100_WORKSPACE)
    kernels._most = 2**31
    problem = replace(problem, machine=replace(problem.machine, backend=backend, kernels=kernels))
    optimization = optimization_of(problem, "count")
    with patch.object(cholesky, "block_size", lambda world, count, device: cholesky.gpu_block_size(world.size, count)):
        with counting(skipped):
            progress = finite_step(problem.world, optimization, optimization.begin(first_state(problem)))[0]
        progress = replace(progress, step=200)  # past the start, in which everything is measured more often
        with counting(skipped) as counts:
            for _ in range(steps):
                progress = finite_step(problem.world, optimization, progress)[0]
    sizes = f"{problem.choices.sampler.walkers} walkers, {round(progress.walkers.thinning)} moves"
    row(name, sizes, backend, *(f"{counter.total() / steps:,.0f}" for counter in (counts.launches, counts.waits)))
    for where, launches in (counts.launches + counts.waits).most_common() if SHOWS_WHERE else ():
        row("", "", where, f"{(launches - counts.waits[where]) / steps:.1f}", f"{counts.waits[where] / steps:.1f}")


def fe2s2_step():
    """Fifty steps hold a fit of the guide, a measurement of ⟨S²⟩, and those of the noise."""
    table("System", "Sizes", "Back end", "Launches", "Waits")
    step_counts("[2Fe-2S]", fe2s2(), ["sampler.burn_in=30"], "warp", 10 if SHOWS_WHERE else 50)


def femoco():
    """The paper's sizes with the default method. A CPU would take hours for the work of the rows, which is skipped.

    What is launched and awaited does not depend on those kernels' results.
    """

    def skipped(kernel, threads, inputs):
        if kernel.key.endswith("amplitudes") and inputs[3].shape[0] > 8192:
            inputs[4][0].fill_(1.0), inputs[4][1].fill_(-math.inf)
            return True
        if kernel is rows.scan:
            (inputs[6].control if inputs[4] else inputs[3]).zero_()
        return kernel in (rows.scan, inverses.replace_rows)

    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(
            f'[system]\natoms = "{ROOT}/workflows/femoco_stand_in.xyz"\norbitals = "lowdin"\n'
            "electrons = 113\nspin = 3\n[ansatz]\nhidden = 256\n"
            "[sampler]\nwalkers = 8192\nburn_in = 0\nthinning = 1\n[local_energy]\nsamples = 1000"
        )
        file.flush()
        table("System", "Sizes", "Back end", "Launches", "Waits")
        step_counts("FeMoco's size", Path(file.name), [], "warp", 1, skipped)


def registers():
    """FeMoco's size takes 28 KiB of shared memory in float32. A spilled register would show as stack."""
    make_kernels("warp", torch.device("cpu"))
    modules = [*(kernel.module for kernel in blocks.block_kernels(wp.float32, 28 * 1024)), rows, inverses, moves]
    table("Kernel", "Target", "Registers", "Bytes of stack")
    for module, target in itertools.product(modules, (80, 90)):
        with tempfile.TemporaryDirectory() as folder:
            (binary,) = wp.compile_aot_module(module, arch=target, module_dir=folder, use_ptx=False)
            for name, used, stack in resource_usage(binary):
                row(name, f"sm_{target}", used, stack)


def model():
    """A step of FeMoco's size on A100s, from counted work and assumed speeds. No GPU has checked it."""
    sector, walkers, hidden, draws, moves, terms = Sector(76, 21, 18), 8192, 256, 1000, 60, 10
    size, n_beta, outputs = sector.particles, sector.n_beta, sector.orbitals * sector.particles
    l2, shared, flops, doubles, link = 3e12, 8e12, 12e12, 3e12, 12e9  # a second: bytes, bytes, float32, float64, bytes
    launch, wait, message, eigh = 15e-6, 20e-6, 30e-6, 5e-3
    amplitudes = walkers * (draws + moves + 1)
    reflections = (
        sector.n_alpha * (size + n_beta - sector.n_alpha / 2) * (size - sector.n_alpha / 2) + terms * n_beta**3 / 3
    )
    factors = outputs + 4 * hidden + 8 * sector.orbitals
    parameters = (hidden + 1) * outputs + hidden * (3 * sector.orbitals + hidden)
    table("GPUs", "Network", "Determinants", "Rows of H", "Gram matrix", "Messages", "Repeated by each", "Step (ms)")
    for ranks in (1, 8, 64):
        count = walkers // cholesky.gpu_block_size(ranks, walkers)
        solve_launches = count * (35 + 2 * count)
        parts = [
            amplitudes * 4 * hidden * (size**2 + hidden + size) / l2 / ranks,
            amplitudes * 4 * 5 * reflections / shared / ranks,
            walkers * sector.connections * (5 * 60 + 4 * terms) / doubles / ranks,
            (walkers**2 * factors + walkers**3 / 3) / flops / min(ranks, count / 2),
            (ranks > 1)
            * ((4 * walkers * factors + 2 * walkers**2 + 16 * parameters) / link + (25 + 3 * count) * message),
            (500 + solve_launches) * launch + 25 * wait + 3 * eigh,
        ]
        row(ranks, *(f"{1e3 * part:.0f}" for part in (*parts, sum(parts))))


fe2s2_step.__name__ = "fe2s2"
if __name__ == "__main__":
    sections(fe2s2_step, femoco, registers, model)
