"""The time of a [2Fe-2S] local energy on one core: SANNBF_DATA=DIR python benchmarks/local_energy.py

h = 128, float64, threshold 1e-3 and 1000 draws, over the distinct samples of 1024 walkers.
"""

import os
import sys
import time
from pathlib import Path

from sannbf_hpc.campaign.defaults import resolved_stages
from sannbf_hpc.campaign.problem import Problem
from sannbf_hpc.hamiltonian.mean_field import lowest_mean_field
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.parallel import World
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.spin.function import quadrature

BASE = ["ansatz.hidden=128", "ansatz.precision=float64", "sampler.walkers=1024", "sampler.exponent=2"]
CASES = {
    "threshold 1e-3, 1000 draws": ["local_energy={threshold=1e-3, samples=1000, guided=false}"],
    "exact sum": ["local_energy.threshold=0"],
    "default draws, float32": ["ansatz.precision=float32"],
}

if "SANNBF_DATA" not in os.environ:
    sys.exit("Set SANNBF_DATA to the folder that holds fe2s2.fcidump.")
path, world = Path(os.environ["SANNBF_DATA"], "fe2s2.fcidump"), World()
world.threads = 1
device, space = world.claim_device("cpu"), open_source(load_settings(path).system).build()
mean_field = lowest_mean_field(space.hamiltonian)
for name, assignments in CASES.items():
    settings = resolved_stages(load_settings(path, BASE + assignments), space.hamiltonian.sector)[0]
    problem = Problem(world, device, settings, space, mean_field, quadrature(5, 5))
    state, sampler, stream, times = problem.first_state(), problem.sampler(), problem.stream(), []
    shard, walkers, _ = sampler.draw(state, sampler.start(state, stream), stream)
    guide = problem.energy.guide(state, walkers.configurations, stream)
    for _ in range(1 if name == "exact sum" else 3):
        start = time.perf_counter()
        problem.energy(state, shard, guide, stream)
        times.append(time.perf_counter() - start)
    print(f"{name:28} {1e3 * min(times) / shard.total:6.2f} ms a sample, over {shard.total}")
