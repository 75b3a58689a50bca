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
from common import ROOT, row, sections, table

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.warp import determinants, draws, inverses, rows
from sannbf_hpc.kernels.warp.matrices import lanes_for, matrices_of, width_for
from sannbf_hpc.optimize.cholesky import gpu_block_size
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.spin.function import exact_terms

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
#: Of a step on one card, by `gpu_counts.py femoco`.
LAUNCHES, WAITS = 2000, 39

ELECTRONS = Sector(76, 58, 55)
HOLES = ELECTRONS.holes()
TERMS = exact_terms(HOLES.n_beta)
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
    """The instructions of one thread, whose loops at each depth run so many times."""
    left, total = set(code), 0
    for loop in reversed(cuda.loops(code)) if trips else ():
        if left >= set(loop):
            left -= set(loop)
            total += trips[0] * (1 + executed(loop[:-1], *trips[1:]))
    return total + len(left)


def elimination(kernel_of, rows, columns, steps):
    """The instructions for one matrix. A step stops at its last column, so its length is read off two widths."""
    width, per_block = width_for(columns), matrices_of(1, rows, columns).per_block
    codes = [compiled(kernel_of(wp.float32, own)).code for own in (width - 16, width)]
    reflections = np.array([len(cuda.reflection(code)) for code in codes])
    mirrors = np.array([len(cuda.step_loop(code)) for code in codes]) - reflections

    def length(counts, left):
        return counts[1] - (counts[1] - counts[0]) * ((width - left) // 4) / 4

    def warps(first_row, last_row):
        return math.ceil(last_row * per_block / 32) - first_row * per_block // 32

    all_warps = lanes_for(width) // 32
    total = all_warps * (len(codes[1]) - len(cuda.step_loop(codes[1])))
    for step in range(steps):
        total += warps(step, step + 1) * length(mirrors, columns - step)
        total += warps(step + 1, rows) * length(reflections, columns - step)
        total += (all_warps - warps(step + 1, rows)) * length(reflections, 0)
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
    return 2 * 3 * hidden * outputs / TF32 + 2 * inner / FLOAT32 + 4 * (outputs + 14 * hidden + 8 * size) / BYTES


def row_seconds():
    """For one sample: its row of H with the control variate, and the inverses for that and for the gradient."""
    runs, order = rows.runs_of(HOLES)
    longest = [own.max() for own in np.array_split(runs[order, 3], range(32, len(runs), 32))]
    quads, size, mean = math.ceil(TERMS / 4), HOLES.particles, np.mean(longest)
    count = len(longest) * executed(compiled(draws.scan).code, mean, quads)
    # At the worst, one draw in ten is certain and has a warp of its own go through its run again, three times.
    count += 4 * len(longest) * executed(compiled(draws.tally).code, 0)
    count += 3 * DRAWS / 10 * executed(compiled(draws.tally).code, mean)
    count += DRAWS / 32 * executed(compiled(draws.draw).code, runs[:, 3].max())
    per_block = matrices_of(1, size, size).per_block
    count += 2 * TERMS * 4 / per_block * executed(compiled(inverses.inverting_kernel(width_for(size))).code, size, size)
    return count / INSTRUCTIONS + (16 * HOLES.connections + 300 * len(runs)) / BYTES


def kernels():
    table("Kernel", "Sizes", "Registers", "Bytes of stack", "Instructions for each multiply-add of a reflection")
    for name, real, sector in (
        ("FeMoco", wp.float32, HOLES),
        ("FeMoco", wp.float64, HOLES),
        ("H50", wp.float64, Sector(50, 25, 25)),
        ("H76", wp.float64, Sector(76, 38, 38)),
    ):
        for kernel, label in (
            (determinants.orbitals_kernel(real, width_for(sector.particles)), "α rows"),
            (determinants.remainders_kernel(real, width_for(sector.n_beta)), "terms"),
        ):
            code, *usage = compiled(kernel)
            step = cuda.reflection(code)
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
    parts = "Network", "Determinants", "Rows of H", "Gram matrix", "Messages", "Repeated by each"
    table("Walkers", "Units", "GPUs", *parts, "A step (ms)")
    for walkers, hidden in sizes:
        outputs, amplitudes = 2 * HOLES.orbitals * HOLES.particles, walkers * (DRAWS + 2 + MOVES + 1)
        factors = outputs + 4 * hidden + 8 * HOLES.orbitals
        parameters = (hidden + 1) * outputs + hidden * (3 * HOLES.orbitals + hidden)
        for ranks in (1, 8, 64):
            blocks = walkers // gpu_block_size(ranks, walkers)
            messages = (4 * walkers * factors + 2 * walkers**2 + 16 * parameters) / LINK + (25 + 3 * blocks) * MESSAGE
            seconds = [
                amplitudes * network_seconds(hidden) / ranks,
                amplitudes * determinant_seconds() / ranks,
                walkers * row_seconds() / ranks,
                (walkers**2 * factors + walkers**3 / 3) / FLOAT32 / min(ranks, max(blocks / 2, 1)),
                (ranks > 1) * messages,
                (LAUNCHES + blocks * (35 + 2 * blocks)) * LAUNCH + WAITS * WAIT + 3 * EIGH,
            ]
            row(walkers, hidden, ranks, *(f"{1e3 * part:.0f}" for part in (*seconds, sum(seconds))))


if __name__ == "__main__":
    sections(kernels, step)
