"""The trial of where a state drifts, on a mixture of two close states."""

import dataclasses

import numpy as np
import pytest

from sannbf_hpc.control.trial import Trial, wants_trial
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.solver.parts import energy_objective, optimization_of
from sannbf_hpc.streams import Stream
from tests.systems import chain, ci_vector, energy_of, ground_state, problem_of, stepped, without_backflow


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_a_leap_unmixes_what_many_steps_have_left(method):
    """Far-apart atoms, with their spins coupled in the wrong pairs."""
    hamiltonian = chain(4, 2.6, orbitals="lowdin")
    problem = problem_of(
        hamiltonian, ansatz__hidden=16, sampler__method=method, sampler__walkers=128, optimizer__rate=0.02
    )
    optimization = optimization_of(problem, "test")
    orbitals = np.eye(4)[:, [0, 3, 1, 2]] + 0.1 * np.random.default_rng(0).normal(size=(4, 4))
    stages = [optimization.begin(without_backflow(problem, orbitals))]
    for _ in range(100):
        progress, last = stepped(optimization, stages[-1])
        stages.append(progress)

    def excess(own):
        return energy_of(hamiltonian, ci_vector(own.averaged_state(problem.ansatz), hamiltonian.sector)) - exact

    exact = ground_state(hamiltonian)[0]
    trial = Trial(problem.world, optimization, energy_objective(problem).local_energy, progress, last, lambda: None)
    leap = trial.leap(stages[70], Stream(0))
    settled = progress
    for _ in range(96):  # as many as a scout and a landing take
        settled = stepped(optimization, settled)[0]
    assert excess(leap.progress) < excess(progress) - 3 * leap.error and leap.progress.step == 100
    assert method != "exact" or excess(leap.progress) < excess(settled) / 3
    assert abs(excess(progress) - excess(leap.progress) - leap.gain) < 4 * leap.error + 1e-9
    assert dataclasses.replace(trial, present=leap.progress).leap(leap.progress, Stream(1)) is None


def test_a_trial_is_due_when_the_energy_has_settled_since_the_last_leap_until_one_is_fruitless():
    problem = problem_of(chain(4))
    progress = optimization_of(problem, "test").begin(without_backflow(problem))
    flat = [StepRecord(-2.0, 1e-4, gap=1.0)] * 200
    falling = [row._replace(energy=-1e-4 * step, variance=1e-3) for step, row in enumerate(flat)]
    assert wants_trial(problem.choices, progress, flat) and not wants_trial(problem.choices, progress, falling)
    assert not wants_trial(problem.choices, progress.keeping(leapt_at=125), flat)
    assert wants_trial(problem.choices, progress.keeping(leapt_at=200), falling + flat)
    assert not wants_trial(problem.choices, progress.keeping(tried_at=100), flat)
    assert not wants_trial(problem.choices, progress, [row._replace(variance=1e-9) for row in flat])
