"""The cost and the noise of a local energy, on a run's state: python benchmarks/screening.py FOLDER [DRAWS...]

On one core, with the guide alone, with the control variate too, and screened. FOLDER is one of clusters.py, or an
absolute path.
"""

import sys
import time

import numpy as np
import torch
from records import RUNS, row, table

from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.run import driver_for
from sannbf_hpc.campaign.supervisor import Silent, Supervisor
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.kernels.interface import Draws, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.streams import Stream

SAMPLES = 256


def measured(subject, draws):
    """Milliseconds for a sample, and the weighted mean and the median of the noise, at the control's best multiple."""
    state, walkers = subject.state, subject.training.progress.walkers.resized(SAMPLES)
    amplitudes = state.amplitudes(walkers.configurations)
    terms, seconds = [], []
    for uniform in Stream(0).uniform(torch.arange(SAMPLES), 3):
        began = time.perf_counter()
        terms.append(subject.problem.excitations.local_terms(state, walkers.configurations, amplitudes, draws, uniform))
        seconds.append(time.perf_counter() - began)
    _, sums, controls = map(torch.stack, zip(*terms, strict=True))
    weights = ((2 - walkers.exponent) * amplitudes.log).softmax(dim=0)
    noise = min(((sums + multiple * controls).var(dim=0) for multiple in np.linspace(0, 1, 11)), key=weights.dot)
    return f"{1e3 * min(seconds) / SAMPLES:.1f}", f"{float(weights @ noise):.2g}", f"{float(noise.median()):.2g}"


if __name__ == "__main__":
    world, folder = World(), RunFolder(RUNS / "clusters" / sys.argv[1])
    world.threads = 1
    subject = driver_for(world, folder, stored_plan(folder), Silent(), Supervisor(world)).trained()[0]
    selection = Selection(np.inf, subject.training.progress.draws.guide)
    kinds = {"guided": (False, 1), "controlled": (True, 1), "screened": (True, Work.of(subject.state).breadth)}
    table("Draws", "Kind", "ms", "Noise (hartree²)", "Its median")
    for count in map(int, sys.argv[2:] or (100, 300)):
        for name, kind in kinds.items():
            row(count, name, *measured(subject, Draws(selection, count, *kind)))
