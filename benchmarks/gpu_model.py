"""The time of a step on H100s, from the compiled kernels: python benchmarks/gpu_model.py [kernels|step]...

No GPU has checked it. Warp's kernels count by their instructions, both sides of every branch included, and libraries'
matrix products by their operations. Traffic to the card's memory is added to both, though a card would overlap them.
"""

import math
import sys
import tempfile
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import warp as wp
from common import sections
from records import ROOT, row, table

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.interface import DeterminantSum
from sannbf_hpc.kernels.warp import determinants, draws, frozen, inverses, rows
from sannbf_hpc.kernels.warp.matrices import lanes_for, matrices_of, width_for
from sannbf_hpc.optimize.cholesky import gpu_block_size
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.spin.function import quadrature

sys.path.insert(0, str(ROOT))
from tests.kernels import cuda  # noqa: E402

# In a second. The peaks are those of NVIDIA's data sheet for the H100 SXM, and the shares of them are assumptions.
INSTRUCTIONS = 0.5 * 132 * 4 * 1.755e9  # each for 32 lanes
TF32 = 0.7 * 495e12
FLOAT32 = 0.7 * 67e12
BYTES = 0.8 * 3.35e12
LINK = 25e9
# Seconds for each.
LAUNCH, WAIT, MESSAGE, EIGH = 20e-6, 20e-6, 30e-6, 5e-3
#: Of a usual step on one card, by `gpu_counts.py femoco`, and an allowance for the control variate, which it lacks.
LAUNCHES, WAITS = 2020 + 600, 12

IDLE_STEP = 12  # instructions of a warp whose rows are done: the barrier, and the loop's own

ELECTRONS = Sector(76, 58, 55)
HOLES = ELECTRONS.holes()
FORM = DeterminantSum(HOLES, quadrature(HOLES.n_alpha, HOLES.n_beta), 1, True)
TERMS = FORM.spin.terms
DRAWS, MOVES = 1000, 60


class Compiled(NamedTuple):
    code: list[cuda.Instruction]
    registers: int
    stack: int


@cache
def compiled(kernel):
    make_kernels("warp", torch.device("cpu"))
    with tempfile.TemporaryDirectory() as folder:
        binary = cuda.compiled(kernel, folder)
        usage = next(own[1:] for own in cuda.resource_usage(binary) if kernel.key.endswith(own[0]))
        return Compiled(cuda.instructions(binary, kernel), *usage)


def executed(code, *trips):
    """The instructions of one thread, if the longest loop at each depth runs so many times.

    The others are over the two words of a string, or what unrolling has left over.
    """
    left, total = set(code), 0
    for number, loop in enumerate(reversed(cuda.loops(code))):
        if left >= set(loop):
            left -= set(loop)
            total += (trips[0] if trips and number == 0 else 2) * (1 + executed(loop[:-1], *trips[1:]))
    return total + len(left)


def per_thread(kernel, *trips):
    """Warp puts a kernel inside a loop over its grid, which runs once."""
    return executed(compiled(kernel).code, 1, *trips)


def without_loop(kernel):
    """The instructions of a thread that takes the branch around the kernel's one loop."""
    code = compiled(kernel).code
    loop = cuda.loops(code)[0]
    around = [own for own in code[: loop[0].number] if own.target is not None and own.target > loop[-1].number]
    return len(code) - max(own.target - own.number - 1 for own in around)


def elimination(kernel_of, rows, columns, steps):
    """The instructions for one matrix."""
    width, per_block = width_for(columns), matrices_of(1, rows, columns).per_block
    code = compiled(kernel_of(wp.float32, width)).code
    by_quads = cuda.step_loops(code)
    assert len(by_quads) == width // 4

    def warps(first_row, last_row):
        return math.ceil(last_row * per_block / 32) - first_row * per_block // 32

    all_warps = lanes_for(width) // 32
    total = all_warps * (len(code) - sum(map(len, by_quads)))
    for step in range(steps):
        loop = by_quads[(columns - step - 1) // 4]
        reflection = len(cuda.reflection(loop))
        total += warps(step, step + 1) * (len(loop) - reflection) + warps(step + 1, rows) * reflection
        total += (all_warps - warps(step + 1, rows)) * IDLE_STEP
    return total / per_block


def determinant_seconds():
    """For one amplitude."""
    size, n_beta = HOLES.particles, HOLES.n_beta
    count = elimination(determinants.orbitals_kernel, size + n_beta, size, HOLES.n_alpha)
    count += TERMS * elimination(determinants.remainders_kernel, n_beta, n_beta, n_beta)
    count += 60 * (HOLES.n_alpha + TERMS * n_beta + HOLES.orbitals) / 32  # `add_terms`, generously
    return count / INSTRUCTIONS + 4 * (size**2 + 4 * n_beta**2 + 2 * TERMS * n_beta) / BYTES


def network_seconds(hidden):
    """For one amplitude, with two layers and pair rows."""
    size = HOLES.orbitals
    outputs = 2 * size * (HOLES.particles + -HOLES.particles % 4)
    inner = 2 * size * (hidden + size) + hidden**2
    return 2 * 3 * hidden * outputs / TF32 + 2 * inner / FLOAT32 + 4 * (outputs + 12 * hidden + 8 * size) / BYTES


def row_seconds():
    """For one sample: its row of H with the control variate, and the inverses for that and for the gradient."""
    runs, order = rows.runs_of(HOLES)
    longest = [own.max() for own in np.array_split(runs[order, 3], range(32, len(runs), 32))]
    bundles, size, mean = math.ceil(TERMS / frozen.BUNDLE), HOLES.particles, np.mean(longest)
    count = len(longest) * per_thread(draws.scan, bundles, mean)
    # Three tallies, as if one draw in ten were certain and made a whole warp go through its runs again.
    count += 3 * len(longest) * without_loop(draws.tally) + 3 * DRAWS / 10 * per_thread(draws.tally, mean)
    count += DRAWS / 32 * per_thread(draws.draw, runs[:, 3].max())
    count += bundles * size * HOLES.orbitals * per_thread(frozen.gather_bundles)
    per_block = matrices_of(1, size, size).per_block
    inversion = per_thread(inverses.inverting_kernel(width_for(size)), size, size / 4)  # its search is unrolled by four
    count += 2 * TERMS * inversion * lanes_for(width_for(size)) / 32 / per_block
    # A run's sums are written once, and read by the tallies, their totals and `add_up`.
    traffic = 8 * HOLES.connections + 208 * len(runs) + 2 * frozen.frozen_bytes(FORM)
    return count / INSTRUCTIONS + traffic / BYTES


def kernels():
    table(
        "Kernel", "Sizes", "Registers", "Bytes of stack", "Instructions for each multiply-add of the first reflection"
    )
    for name, real, sector in (
        ("FeMoco", wp.float32, HOLES),
        ("FeMoco", wp.float64, HOLES),
        ("H50", wp.float64, Sector(50, 25, 25)),
        ("H76", wp.float64, Sector(76, 38, 38)),
    ):
        for kernel_of, columns, label in (
            (determinants.orbitals_kernel, sector.particles, "α rows"),
            (determinants.remainders_kernel, sector.n_beta, "terms"),
        ):
            code, *usage = compiled(kernel_of(real, width_for(columns)))
            step = cuda.reflection(cuda.step_loops(code)[(columns - 1) // 4])
            row(label, f"{name}, {real.__name__}", *usage, f"{len(step) / cuda.multiply_adds(step):.2f}")
        if real is wp.float64:
            row("inverses", name, *compiled(inverses.inverting_kernel(width_for(sector.particles)))[1:], "")
    row("rows of H", "any", *compiled(draws.scan)[1:], "")


def step():
    """FeMoco's size. The defaults start with one size, and may grow to another."""
    usual = resolved_stages(settings_without_system({}), ELECTRONS)[0]
    sizes = [
        (8192, 256),
        (usual.sampler.walkers, usual.ansatz.hidden),
        (usual.sampler.most_walkers, usual.ansatz.widest),
    ]
    parts = "Network", "Determinants", "Rows of H", "The solve", "Messages", "Repeated by each"
    table("Walkers", "Units", "GPUs", *parts, "A step (ms)")
    for walkers, hidden in sizes:
        outputs, amplitudes = 2 * HOLES.orbitals * HOLES.particles, walkers * (DRAWS + 2 + MOVES + 1)
        factors = outputs + 4 * hidden + 8 * HOLES.orbitals
        parameters = (hidden + 1) * outputs + hidden * (3 * HOLES.orbitals + hidden)
        passes = 10 * walkers * parameters  # operations of the Jacobian, the whitening and the update
        for ranks in (1, 8, 64):
            blocks = walkers // gpu_block_size(ranks, walkers)
            messages = (4 * walkers * factors + 2 * walkers**2 + 16 * parameters) / LINK + (25 + 3 * blocks) * MESSAGE
            seconds = [
                amplitudes * network_seconds(hidden) / ranks,
                amplitudes * determinant_seconds() / ranks,
                walkers * row_seconds() / ranks,
                ((walkers**2 * factors + walkers**3 / 3) / min(ranks, max(blocks / 2, 1)) + passes / ranks) / FLOAT32,
                (ranks > 1) * messages,
                (LAUNCHES + blocks * (35 + 2 * blocks)) * LAUNCH + WAITS * WAIT + 3 * EIGH,
            ]
            row(walkers, hidden, ranks, *(f"{1e3 * part:.0f}" for part in (*seconds, sum(seconds))))


if __name__ == "__main__":
    sections(kernels, step)
