"""Large sizes: python benchmarks/scale.py [femoco|solve|growth|memory|fcidump]...

Each measurement runs in processes of its own, which this file starts with `--as NAME ARGUMENTS`.
"""

import cProfile
import json
import pstats
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import SANNBF, fe2s2, on_ranks, problem_of, sections
from peers.meter import resident, seconds
from records import ROOT, row, table

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.run import run_campaign
from sannbf_hpc.campaign.supervisor import Silent
from sannbf_hpc.hamiltonian import fcidump as reader
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.optimize.cholesky import SpreadGram
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.solver.memory import Hardware, plan_memory
from sannbf_hpc.solver.parts import first_state, optimization_of
from sannbf_hpc.store.folder import RunFolder

#: Parts of a step, by the file and the function that does each.
PARTS = {
    "Sampling": ("sampler.py", "draw"),
    "Matrix elements": ("__init__.py", "connect"),
    "Local energies, with those": ("local_energy.py", "__call__"),
    "Jacobian factors": ("backflow.py", "jacobian"),
    "Gram matrix": ("cholesky.py", "add"),
    "Cholesky solve": ("cholesky.py", "solve"),
    "Collectives, with waiting": ("parallel.py", "sum", "concatenate", "broadcast", "gather_objects"),
}
FEMOCO = ["stage=[]", "ansatz.hidden=512", "pretrain.bond_dimension=auto", "spin_function.method=quadrature"]
FEMOCO += ["sampler={restart=false, start='mean-field', thinning=40, burn_in=100}", "optimizer.spin_every=0"]


def apart(function, ranks, *arguments):
    """What the function returns on each rank."""
    command = [*on_ranks(ranks), sys.executable, __file__, "--as", function.__name__, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def _counted(collective, received, *arguments):
    result = collective(*arguments)
    received.append(result.nbytes)
    return result


def _steps(world, path, keys, count):
    """Seconds a step, whole and by part; the bytes that a rank receives in one; and the peak of memory."""
    problem = problem_of(Path(path), keys, world)
    optimization, profile = optimization_of(problem, "bench"), cProfile.Profile()
    progress, received = optimization.begin(first_state(problem)), []
    # A step of a few walkers loads the kernels, and fits the guide, which few steps do.
    few = optimization.step(replace(progress, walkers=progress.walkers.resized(16)), problem.stream())[0]
    progress = replace(progress, step=1, draws=few.draws, kept=few.kept)
    for name in ("sum", "concatenate", "broadcast"):
        setattr(world, name, partial(_counted, getattr(world, name), received))
    began = time.perf_counter()
    for _ in range(count):
        progress, record = profile.runcall(optimization.step, progress, problem.stream(progress.step))
    times, totals = {"A step": (time.perf_counter() - began) / count}, pstats.Stats(profile).stats
    for part, (file, *names) in PARTS.items():
        times[part] = sum(t[3] for (at, _, name), t in totals.items() if at.endswith(file) and name in names) / count
    predicted = plan_memory(problem.choices, problem.prepared.space.hamiltonian.sector, Hardware(), world.size).peak
    sizes = {"parameters": problem.ansatz.shape.parameters, "distinct": record.distinct, "bytes": sum(received) / count}
    return {"times": times, "peak": resident("VmHWM"), "predicted": predicted} | sizes


def femoco():
    ranks = apart(_steps, 2, str(ROOT / "workflows/femoco_stand_in.toml"), FEMOCO, 1)
    table(
        "FeMoco's shape: {parameters:,} parameters, {distinct} distinct samples".format(**ranks[0]), "Rank 0", "Rank 1"
    )
    for part in ranks[0]["times"]:
        row(part, *(f"{rank['times'][part]:.1f} s" for rank in ranks))
    for name, key in (("Peak memory", "peak"), ("Predicted", "predicted")):
        row(name, *(f"{rank[key] / 1e9:.2f} GB" for rank in ranks))
    _model(ranks)


def _model(ranks, bandwidth=1e9):
    """Work is shared evenly, but the lowest of the Gram matrix's 32 blocks of rows has a sixteenth of it."""
    work = {part: sum(rank["times"][part] for rank in ranks) for part in PARTS}
    even = work["Sampling"] + work["Local energies, with those"] + work["Jacobian factors"]
    messages = ranks[0]["bytes"] / bandwidth
    table(
        "Model: ranks",
        "Samples",
        "Gram matrix and solve",
        f"{ranks[0]['bytes'] / 1e6:.0f} MB at 1 GB/s",
        "A step",
        "Efficiency",
    )
    for count in (8, 32, 128, 512):
        parts = even / count, (work["Gram matrix"] + work["Cholesky solve"]) / min(count, 16), messages
        efficiency = (even + work["Gram matrix"] + work["Cholesky solve"]) / count / sum(parts)
        row(count, *(f"{part:.2f} s" for part in (*parts, sum(parts))), f"{efficiency:.0%}")


def _solve(world, count):
    world.claim_device("cpu")
    random = np.random.default_rng(0)
    inputs, gradients, right = (torch.tensor(random.normal(size=(count, width))) for width in (20, 60, 1))
    jacobian = FactoredJacobian((Factors(inputs / count**0.5, gradients),))
    before, began = resident(), time.perf_counter()
    if world.size == 1:
        matrix = (jacobian.layers[0].inputs @ jacobian.layers[0].inputs.T).mul_(gradients @ gradients.T)
        matrix.diagonal().add_(1e-3)
        solution, held = torch.cholesky_solve(right, torch.linalg.cholesky(matrix)), matrix.nbytes
    else:
        gram = SpreadGram(world, count, torch.float64, right.device)
        gram.add(jacobian)
        solution, held = gram.solve(1e-3, right), gram.nbytes
    return time.perf_counter() - began, held, resident("VmHWM") - before, solution.flatten().tolist()


def solve():
    table("Solve of 16,384 samples, float64", "Time", "Matrix on a rank", "Memory added", "From the direct solve")
    direct = None
    for ranks in (1, 2, 4):
        *figures, solutions = zip(*apart(_solve, ranks, 16384), strict=True)
        (taken, held, added), direct = map(max, figures), direct or solutions[0]
        difference = np.abs(np.subtract(solutions, direct)).max() / np.abs(direct).max()
        name = f"{ranks} ranks" if ranks > 1 else "Direct, by LAPACK"
        row(name, f"{taken:.0f} s", f"{held / 1e6:.0f} MB", f"{added / 1e6:.0f} MB", f"{difference:.0e}")


def _chain(folder, atoms):
    path = Path(folder, f"h{atoms}.toml")
    path.write_text('[system]\nunit = "bohr"\natoms = "' + "; ".join(f"H 0 0 {2 * n}" for n in range(atoms)) + '"\n')
    return str(path)


def growth():
    table("Chain, h = 64, 200 draws", "Walkers", "Parameters", "A step", *PARTS, "Peak memory", "Predicted")
    keys = ["ansatz={hidden=64, layers=1}", "local_energy.samples=200", "sampler={thinning=10, burn_in=50}"]
    for atoms, walkers in ((10, 256), (20, 256), (40, 256), (70, 256), (100, 256), (20, 2560)):
        with tempfile.TemporaryDirectory() as folder:
            given = [*keys, f"sampler.walkers={walkers}", "optimizer.spin_every=0"]
            (found,) = apart(_steps, 1, _chain(folder, atoms), given, 5 if atoms < 40 else 1)
        times, memory = found["times"].values(), (f"{found[key] / 1e9:.2f} GB" for key in ("peak", "predicted"))
        row(f"H{atoms}", walkers, f"{found['parameters']:,}", *(f"{value:.3g} s" for value in times), *memory)


def _whole_run(world, path, keys, out):
    """How often this rank read an FCIDUMP, and its peak of memory."""
    profile, folder = cProfile.Profile(), RunFolder(Path(out))
    profile.runcall(run_campaign, world, load_settings(Path(path), keys), folder, Silent())
    reads = sum(t[0] for (_, _, name), t in pstats.Stats(profile).stats.items() if name == "read_fcidump")
    return reads, resident("VmHWM"), stored_plan(folder).description


def memory():
    table("A whole run of two steps", "`inspect`", "Peak", "Difference")
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, path, keys) in enumerate(
            (
                ("[2Fe-2S]", fe2s2(), []),
                ("[2Fe-2S], 12,000 walkers", fe2s2(), ["sampler.walkers=12000", "sampler.burn_in=50"]),
                ("[2Fe-2S], h = 8192", fe2s2(), ["ansatz.hidden=8192", "ansatz.layers=1", "sampler.burn_in=20"]),
                ("[2Fe-2S], transformer", fe2s2(), ["ansatz.network=transformer", "sampler.burn_in=20"]),
                (
                    "[2Fe-2S], torch back end, rdm2",
                    fe2s2(),
                    ["ansatz.backend=torch", "estimate={observables='rdm2', samples=512}"],
                ),
                ("Cr2", fe2s2().with_name("cr2.fcidump"), ["sampler.burn_in=20"]),
                ("H12, listed", _chain(folder, 12), ["sampler.method=exact", "ansatz.hidden=8"]),
            )
        ):
            keys = ["optimizer.steps=2", "estimate.samples=16", *keys]
            command = [*SANNBF, "inspect", path, "--json", *(f"--set={key}" for key in keys)]
            predicted = json.loads(subprocess.check_output(command))["memory_bytes"]
            ((_, peak, _),) = apart(_whole_run, 1, str(path), keys, f"{folder}/{number}")
            row(name, f"{predicted / 1e9:.2f} GB", f"{peak / 1e9:.2f} GB", f"{predicted / peak - 1:+.0%}")


def fcidump():
    hamiltonian = open_source(load_settings(ROOT / "workflows/femoco_stand_in.toml").system).build().hamiltonian
    (p, q), (left, right) = np.tril_indices(76), np.tril_indices(len(hamiltonian.two_body))
    two = np.column_stack([hamiltonian.two_body[left, right], p[left] + 1, q[left] + 1, p[right] + 1, q[right] + 1])
    one = np.column_stack([hamiltonian.one_body[p, q], p + 1, q + 1, 0 * p, 0 * p])
    lines = np.vstack([two, one, [hamiltonian.core_energy, 0, 0, 0, 0]])
    with tempfile.TemporaryDirectory() as folder:
        path, header = Path(folder, "FCIDUMP"), "&FCI NORB=76, NELEC=113, MS2=3 &END"
        np.savetxt(path, lines, "%23.16e %4d %4d %4d %4d", header=header, comments="")
        taken = seconds(lambda: reader.read_fcidump(path))
        keys = ["optimizer.steps=0", "estimate.samples=16", "sampler={walkers=16, burn_in=0}", "ansatz.hidden=8"]
        ranks = apart(_whole_run, 2, str(path), [*keys, "local_energy={samples=10, guided=false}"], f"{folder}/run")
    table("Lines of an FCIDUMP", "Read in", "Reads by each of two ranks", "Their peaks")
    row(
        f"{len(lines):,}",
        f"{taken:.1f} s",
        [rank[0] for rank in ranks],
        ", ".join(f"{r[1] / 1e9:.2f} GB" for r in ranks),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--as"]:
        launched = World.launched()
        found = launched.gather_objects(globals()[sys.argv[2]](launched, *json.loads(sys.argv[3])))
        if launched.is_rank_zero:
            print(json.dumps(found))
    else:
        sections(fcidump, memory, growth, solve, femoco)
