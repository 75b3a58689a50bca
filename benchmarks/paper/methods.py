"""The paper's studies of its own methods: spin compression, the local energy, and burn-in."""

import math
from dataclasses import replace

import numpy as np
import torch
from paper.runs import OUT, panels, run, save
from peers.meter import seconds
from records import row, table

from sannbf_hpc.campaign.lower import finished_plan
from sannbf_hpc.campaign.run import driver_for
from sannbf_hpc.campaign.supervisor import Silent, Supervisor
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.kernels.interface import Chains, Moves
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.estimation import trained_state
from sannbf_hpc.solver.parts import energy_objective
from sannbf_hpc.solver.stages import Optimize
from sannbf_hpc.spin.compression import compress, loss_of
from sannbf_hpc.spin.function import exact_terms, quadrature
from sannbf_hpc.spin.paths import simplest_path
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.streams import Stream


def compression():
    """Every fit starts from random spinors, as the paper's do."""
    figure, (by_terms, by_size) = panels(("terms at N = 50", "loss"), ("N", "terms for a loss below 1e-7"))
    path, counts = simplest_path(25, 25), (2, 4, 6, 8, 10, 12)
    losses = {
        "Fitted, projected": [loss_of(compress(path, 1e-7, terms, True, True), path) for terms in counts],
        "Fitted, unprojected": [loss_of(compress(path, 1e-7, terms, False, True), path, False) for terms in counts],
        "Quadrature": [loss_of(quadrature(25, 25, terms), path) for terms in counts],
    }
    table("Loss at N = 50, by terms", *map(str, counts))
    for name, values in losses.items():
        row(name, *(f"{value:.1e}" for value in values))
        by_terms.semilogy(counts, np.maximum(values, 1e-16), "o-", label=name)

    halves = (5, 10, 15, 20, 25, 30)
    terms = {
        "Quadrature": [
            next(r for r in range(1, n) if loss_of(quadrature(n, n, r), simplest_path(n, n)) < 1e-7) for n in halves
        ],
        "Quadrature, exact": [exact_terms(n) for n in halves],
        "The exact complex form that the paper cites": [n + 1 for n in halves],
    }
    table("Terms for a loss below 1e-7, by N", *(str(2 * n) for n in halves))
    for name, values in terms.items():
        row(name, *values)
        by_size.plot(2 * np.array(halves), values, "o-", label=name)
    save(figure, "compression")


def _stored_fe2s2():
    result, folder, world = run("fe2s2", "fe2s2"), RunFolder(OUT / "fe2s2"), World()
    plan, world.threads = finished_plan(folder), 1
    driver, stage = driver_for(world, folder, plan, Silent(), Supervisor(world)), plan.of_kind(Optimize)[-1].work
    problem, training = driver.problem(stage), driver.listener.require(stage.name).value
    return problem, trained_state(problem, training), training.progress.walkers, result


def _chains(state, configurations):
    return Chains(torch.arange(len(configurations)), configurations, state.amplitudes(configurations))


def _walk(problem, state, chains, moves, shares, label):
    return problem.excitations.advance(state, chains, Moves(moves, 2.0, shares, Stream(0).child(label)))[0]


def local_energy():
    """Against the exact sum on the same 512 samples of |Ψ|², with 16,000 draws of each in all."""
    problem, state, walkers, _ = _stored_fe2s2()
    chains = _chains(state, walkers.resized(512).configurations)
    chains = _walk(problem, state, chains, 300, (0.55, 0.15, 0.3), "settle")
    guide = energy_objective(problem).guide(state, chains.configurations, Stream(1))

    def measured(selection, draws, repeats):
        threshold, plan, values = selection[0], DrawPlan(draws, selection[1]), []
        estimator = replace(energy_objective(problem).local_energy, threshold=threshold, plan=plan)

        def once(offsets):
            values.append(estimator(state, chains.configurations, chains.amplitudes, offsets).local)

        times = [
            seconds(lambda o=offsets: once(o)) for offsets in Stream(2).child(draws).uniform(chains.numbers, repeats)
        ]
        return torch.stack(values), np.median(times)

    exact, whole_cost = measured((0.0, None), 1, 3)
    figure, (axes,) = panels(("cost, next to the exact sum", "noise of one local energy (mHa)"))
    table("Threshold", "Draws", "Bias (mHa)", "Noise of a sample (mHa)", "Cost, of the exact sum's")
    cases = {f"{threshold:g}": (threshold, None) for threshold in (1e-1, 1e-2, 1e-3)}
    for name, selection in (cases | {"none, guided (our default)": (math.inf, guide)}).items():
        points = []
        for draws in (100, 300, 1000):
            values, cost = measured(selection, draws, 16_000 // draws)
            differences = 1e3 * (values - exact[0])
            points.append((cost / whole_cost, float(differences.std())))
            bias = f"{differences.mean():.2f} ± {points[-1][1] / differences.numel() ** 0.5:.2f}"
            row(name, draws, bias, f"{points[-1][1]:.0f}", f"{points[-1][0]:.2f}")
        axes.loglog(*zip(*points, strict=True), "o-", label=f"threshold {name}")
    save(figure, "local_energy")


def burn_in():
    """8192 walkers on |Ψ|² from uniformly random configurations, against the run's own estimate."""
    problem, state, walkers, result = _stored_fe2s2()
    numbers, marks = torch.arange(8192), (30, 100, 300, 1000, 2500)
    energy = energy_objective(problem)
    estimator = replace(energy.local_energy, plan=DrawPlan(222, energy.guide(state, walkers.configurations, Stream(1))))
    figure, (axes,) = panels(("moves", "energy above the run's (mHa)"))
    table("Energy above the run's (mHa), after so many moves", *map(str, marks))
    for name, shares in (("Single moves, as in the paper", (1.0, 0.0, 0.0)), ("Our moves", (0.55, 0.15, 0.3))):
        chains, points = _chains(state, random_configurations(state.shape.sector, numbers, Stream(3))), []
        for moves in np.diff(marks, prepend=0).tolist():
            chains = _walk(problem, state, chains, moves, shares, moves)
            local = estimator(
                state, chains.configurations, chains.amplitudes, Stream(moves).uniform(numbers, 1)[0]
            ).local
            points.append((1e3 * float(local.mean() - result["energy"]), 1e3 * float(local.std()) / len(local) ** 0.5))
        row(name, *(f"{mean:.1f} ± {error:.1f}" for mean, error in points))
        axes.errorbar(marks, *zip(*points, strict=True), fmt="o-", label=name)
    axes.set(xscale="log")
    save(figure, "burn_in")
