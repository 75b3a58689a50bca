"""Our kernels beside NetKet's, on one core: PEERS_PYTHON=… python benchmarks/kernels.py

Each comparison first checks that both sides give the same values, which also takes compiling out of the times.
"""

import contextlib
import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import fe2s2, in_turns, problem_of, sections
from peers.meter import extra_bytes, seconds
from records import ROOT, row, table

from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import Selection
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.parts import energy_objective, first_state, sampler_of
from sannbf_hpc.streams import Stream

DAMPING, DRAWS = 1e-3, 1000


def product_rate(dtype):
    """FLOP/s of a large matrix product, by the better of numpy's and torch's BLAS."""
    matrix = torch.ones(1000, 1000, dtype=dtype)
    return 2e9 / min(in_turns(*(lambda m=m: seconds(lambda: m @ m) for m in (matrix, matrix.numpy()))))


def compare(name, ours, theirs, count, unit, flops=None, dtype=torch.float64, repeats=3):
    """`theirs` times itself. `flops` is the arithmetic that our method needs."""
    mine, peer, rate = in_turns(lambda: seconds(ours), theirs, lambda: product_rate(dtype), repeats=repeats)
    scale = {"µs": 1e6, "ms": 1e3, "s": 1}[unit] / count
    share = f"{flops / mine / rate:.0%} of {rate / 1e9:.0f} GFLOP/s" if flops else ""
    row(name, f"{mine * scale:.3g} {unit}", f"{peer * scale:.3g} {unit}", f"{peer / mine:.1f}×", share)


def determinant_flops(form):
    """As Gaussian elimination would need; our reflections take twice that."""
    size, n_alpha, n_beta = form.sector.particles, form.sector.n_alpha, form.sector.n_beta
    if form.spin.nodes is None:
        return form.spin.terms * 2 * size**3 / 3
    once = sum(2 * (size + n_beta - step - 1) * (size - step) for step in range(n_alpha))
    return once + form.spin.terms * (2 * n_beta**3 / 3 + 2 * n_beta**2)


def local_energy_flops(problem, state, configurations):
    """Each distinct input of the batch needs its occupied rows, and each distinct determinant its sum."""
    form, kernels = state.form, state.kernels
    offsets = torch.full((len(configurations),), 0.5).double()
    rows = problem.excitations.connect(
        configurations, Selection(problem.choices.local_energy.threshold), DRAWS, offsets
    )
    distinct = kernels.distinct(rows.target).rows
    bits = unpack(kernels.distinct(form.network_input(distinct)).rows, form.sector.orbitals)
    outputs = int((bits[:, 0] if form.spin_adapted else bits).sum()) * form.sector.particles
    return state.shape.hidden * (2 * outputs + int(bits.sum())) + len(distinct) * determinant_flops(form)


def sampled(assignments, count):
    """A problem, its first state, and so many distinct samples of it."""
    problem = problem_of(fe2s2(), [*assignments, f"sampler.walkers={4 * count}"])
    state = first_state(problem)
    walkers = sampler_of(problem).start(state, problem.stream()).configurations
    return problem, state, state.kernels.distinct(walkers).rows[:count]


def local_energies(problem, state, configurations, seed=0):
    uniform = Stream(seed).uniform(torch.arange(len(configurations)), 1)[0]
    local_energy = replace(energy_objective(problem).local_energy, plan=DrawPlan(DRAWS))
    return local_energy(state, configurations, state.amplitudes(configurations), uniform).local


def hole_integrals(problem):
    holes = problem.prepared.space.hamiltonian.for_holes()
    return holes.one_body, holes.two_body[holes.pairs][..., holes.pairs], holes.core_energy


@contextlib.contextmanager
def netket_worker(**arrays):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **arrays)
        command = [os.environ["PEERS_PYTHON"], ROOT / "benchmarks/peers/netket_worker.py", folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:

            def reading(meter, task):
                print(meter, task, file=worker.stdin, flush=True)
                return next(float(line.split()[1]) for line in worker.stdout if line.startswith("reading"))

            def values(task):
                reading("seconds", task)
                return np.load(Path(folder, f"{task}.npy"))

            yield reading, values


def netket():
    keys = ["ansatz={kind='nnbf', hidden=64, precision='float64'}", "local_energy.threshold=0", "sampler.exponent=2"]
    keys += ["ansatz={activation='silu', jastrow=false}"]
    problem, state, samples = sampled(keys, 1024)
    few, (one_body, two_body, core) = samples[:64], hole_integrals(problem)
    energies, weights = torch.arange(1024.0).double().sin(), torch.full((1024,), 1 / 1024).double()
    first, second = split_blocks(state.shape, state.parameters)

    def ours():
        return minsr(World(), state.jacobian(samples), energies, weights, DAMPING)

    with netket_worker(
        one_body=one_body, two_body=two_body, core=core, counts=[5, 5], first=first, second=second, exact=len(few),
        samples=unpack(samples, 20).flatten(1), energies=energies, damping=DAMPING,
    ) as (reading, values):  # fmt: skip
        np.testing.assert_allclose(local_energies(problem, state, few), values("energies"), atol=1e-7, rtol=0)
        compare(
            "[2Fe-2S] exact local energy of NNBF, a sample; NetKet", lambda: local_energies(problem, state, few),
            lambda: reading("seconds", "energies"), len(few), "ms", local_energy_flops(problem, state, few),
        )  # fmt: skip
        methods = ("minsr", "minsr_on_the_fly")
        for method in methods:
            np.testing.assert_allclose(ours(), values(method), atol=1e-6 * float(ours().abs().max()))
        best = min(methods, key=lambda method: reading("seconds", method))
        features = sum(map(sum, state.shape.blocks))
        compare(
            f"MinSR, 1024 samples and {state.shape.parameters:,} parameters; NetKet's quicker way", ours,
            lambda: reading("seconds", best), 1, "s", 1024**2 * (features + 1024 / 3), repeats=5,
        )  # fmt: skip
        mine, theirs = extra_bytes(ours), min(reading("extra_bytes", method) for method in methods)
        row(
            "Memory that this adds; NetKet's leaner way",
            f"{mine / 1e6:.0f} MB",
            f"{theirs / 1e6:.0f} MB",
            f"{theirs / mine:.1f}×",
            "",
        )


if __name__ == "__main__":
    for thread in os.listdir("/proc/self/task"):  # the peers' processes inherit this one core
        os.sched_setaffinity(int(thread), {max(os.sched_getaffinity(0))})
    torch.manual_seed(0)
    table("Work; peer", "Ours", "Peer", "Ratio", "Our share of the matrix-product rate")
    sections(netket)
