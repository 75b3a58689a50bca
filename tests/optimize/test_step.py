import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch

from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.errors import DivergedError
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.direction import Metric
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.safeguards import ATTEMPTS
from sannbf_hpc.optimize.updates import MinsrAdamW, learning_rate
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import OptimizerKeys
from sannbf_hpc.solver.parts import energy_objective, first_state, optimization_of, sampler_of
from tests.systems import (
    MPIEXEC,
    ROOT,
    chain,
    ci_vector,
    energy_of,
    problem_of,
    pyscf_space,
    random_state,
    stepped,
    without_backflow,
)


def direction_of(optimization, state, shard, energies, prior):
    gradient, choices = optimization.natural_gradient, optimization.choices.optimizer
    fit = gradient.least_squares(state, shard, energies, 1.0)
    last = fit.assessed(torch.zeros_like(state.parameters) if prior is None else prior)
    return gradient.direction(fit, last, 1.0, Metric(choices.damping, choices.whitening))


@pytest.mark.parametrize("samples", [1, 40, 300])
def test_minsr_equals_the_dense_formula(samples):
    generator = torch.Generator().manual_seed(0)
    inputs, gradients, rest = (torch.randn(samples, width, generator=generator).double() for width in (5, 70, 2))
    weights, energies, prior = rest[:, 0].softmax(dim=0), rest[:, 1], torch.arange(350.0).double().sin()
    dense = (inputs[:, :, None] * gradients[:, None]).flatten(1)
    centred, target = (
        weights.sqrt() * (values - (weights @ values.movedim(-1, 0))[..., None]) for values in (dense.T, energies)
    )
    expected = prior + centred @ torch.linalg.solve(
        centred.T @ centred + 1e-3 * torch.eye(samples).double(), target - prior @ centred
    )
    jacobian = FactoredJacobian((Factors(inputs, gradients),))
    found = prior + minsr(World(), jacobian, energies - jacobian.times(prior), weights, 1e-3)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_minsr_in_float32_stays_near_float64_and_finite_where_the_matrix_is_singular():
    problem = problem_of(chain(6), sampler__walkers=300)
    state, sampler, stream = random_state(problem), sampler_of(problem), problem.stream()
    shard = sampler.draw(state, sampler.start(state, stream), stream).shard
    energies = energy_objective(problem)(state, shard, DrawPlan(10), stream).local
    double, single = (
        dataclasses.replace(state, precision=dtype).jacobian(shard.configurations)
        for dtype in (torch.float64, torch.float32)
    )
    exact, rounded = (minsr(World(), jacobian, energies, shard.weights, 1e-2) for jacobian in (double, single))
    assert (rounded - exact).norm() < 0.01 * exact.norm()
    assert minsr(World(), single, energies, shard.weights, 1e-14).isfinite().all()


def test_minsr_in_float32_is_finite_for_many_rows_with_a_large_part_in_common():
    generator = torch.Generator().manual_seed(0)
    inputs, gradients, energies = (torch.randn(2048, width, generator=generator) for width in (30, 30, 1))
    jacobian = FactoredJacobian((Factors(1 + 1e-3 * inputs.float(), 30 + 1e-2 * gradients.float()),))
    weights = torch.full((2048,), 1 / 2048).double()
    assert minsr(World(), jacobian, energies[:, 0].double(), weights, 1e-6).isfinite().all()


@pytest.mark.parametrize("kind", ["sa-nnbf", "nnbf"])
def test_whitening_and_a_shrunken_embedding_change_the_metric_but_not_the_step_of_the_wavefunction(kind):
    """Without damping, every metric fits the samples exactly. The plain Jacobian says what a direction does to them."""
    found = []
    for whiten in (False, True):
        keys = {"ansatz__kind": kind, "ansatz__layers": 2, "sampler__walkers": 12}
        problem = problem_of(chain(6), optimizer__whiten=whiten, optimizer__damping=1e-13, **keys)
        state, optimization, stream = random_state(problem), optimization_of(problem, "test"), problem.stream()
        state = state.with_parameters(torch.cat([0.1 * state.parameters[:9], state.parameters[9:]]))
        shard = optimization.sampler.draw(state, optimization.sampler.start(state, stream), stream).shard
        energies, prior = energy_objective(problem)(state, shard, DrawPlan(10), stream), 1e-2 * state.parameters.cos()
        direction = direction_of(optimization, state, shard, energies, prior)
        change = state.jacobian(shard.configurations).times(direction)
        found.append((direction, change - shard.weights @ change))
    (plain, plain_change), (whitened, whitened_change) = found
    np.testing.assert_allclose(whitened_change, plain_change, atol=1e-5 * float(plain_change.abs().max()))
    assert (whitened - plain).norm() > 0.05 * plain.norm()


def test_a_step_gives_heavy_configurations_their_exact_weights_and_energies():
    hamiltonian = chain(8, 0.8, orbitals="canonical")
    network = {"ansatz__layers": 1, "ansatz__activation": "silu", "ansatz__jastrow": False, "ansatz__pair_rows": False}
    keys = {"sampler__method": "metropolis", "sampler__exponent": 1, "local_energy__samples": 10}
    problem = problem_of(hamiltonian, **keys, **network)
    state, sampler, stream = random_state(problem, 0.002), sampler_of(problem), problem.stream()
    shard, walkers, _ = sampler.draw(state, sampler.start(state, stream), stream)
    first, second = top = shard.amplitudes.largest_first()[:2]
    ratio = (2 * (shard.amplitudes.log[first] - shard.amplitudes.log[second])).exp()
    assert float(shard.weights[first] / shard.weights[second]) == pytest.approx(float(ratio))
    guide = energy_objective(problem).guide(state, walkers.configurations, stream)
    one, other = (energy_objective(problem)(state, shard, DrawPlan(10, guide), stream.child(n)).local for n in range(2))
    exact = energy_objective(problem_of(hamiltonian, local_energy__threshold=0))(
        state, shard, DrawPlan(10), stream
    ).local
    assert float(one[top[0]]) == pytest.approx(float(exact[top[0]]), abs=1e-10) and (one != other).double().mean() > 0.5


@pytest.mark.parametrize("rule", ["spring", "adamw"])
def test_with_strong_damping_the_direction_is_the_gradient_of_the_energy(rule):
    """So neither the preconditioner nor the centring moves the minimum."""
    hamiltonian = chain(4)
    problem = problem_of(hamiltonian, optimizer__rule=rule, optimizer__damping=1e9)
    state, optimization = random_state(problem), optimization_of(problem, "test")
    shard = optimization.sampler.draw(
        state, optimization.sampler.start(state, problem.stream()), problem.stream()
    ).shard
    energies = energy_objective(problem)(state, shard, DrawPlan(10), problem.stream())
    direction = direction_of(optimization, state, shard, energies, None)
    gradient = [
        np.subtract(
            *(
                energy_of(
                    hamiltonian, ci_vector(state.with_parameters(state.parameters + shift * unit), hamiltonian.sector)
                )
                for shift in (1e-5, -1e-5)
            )
        )
        for unit in torch.eye(len(direction)).double()[::7]
    ]
    np.testing.assert_allclose(direction[::7] / direction[::7].norm(), gradient / np.linalg.norm(gradient), atol=1e-5)


def test_heavy_configurations_are_not_clipped():
    problem = problem_of(chain(6), optimizer__damping=1e9, optimizer__rule="adamw")
    state, optimization, stream = random_state(problem), optimization_of(problem, "test"), problem.stream()
    shard = optimization.sampler.draw(state, optimization.sampler.start(state, stream), stream).shard
    weights, local = torch.full_like(shard.weights, 0.1 / (shard.total - 3)), torch.zeros_like(shard.weights)
    weights[:3], local[:3] = 0.3, torch.tensor([1.0, -0.8, -0.2])
    energies = energy_objective(problem)(state, shard, DrawPlan(10), stream)._replace(local=local)
    found = direction_of(optimization, state, dataclasses.replace(shard, weights=weights), energies, None)
    gradient = state.jacobian(shard.configurations).transposed_times(weights * local)
    np.testing.assert_allclose(1e9 * found, gradient, atol=1e-5 * float(gradient.abs().max()))


def test_an_average_that_is_far_worse_than_the_parameters_starts_again():
    problem = problem_of(chain(4))
    optimization = optimization_of(problem, "test")
    progress = optimization.begin(first_state(problem))
    for _ in range(49):
        progress = stepped(optimization, progress)[0]
    for shift, restarts in ((0.0, False), (1.0, True)):
        average = progress.parameters + shift * progress.average.sin()
        following = stepped(optimization, dataclasses.replace(progress, average=average))[0]
        assert torch.equal(following.average, following.parameters) == restarts


def test_the_papers_rule_is_torchs_adamw():
    parameters = torch.linspace(-1, 1, 9).double().requires_grad_()
    reference, current = (
        torch.optim.AdamW([parameters], lr=0.01, weight_decay=0.1),
        (parameters.detach().clone(), torch.zeros(2, 9).double()),
    )
    for step in range(1, 6):
        parameters.grad = (torch.arange(9.0).double() * step).cos()
        reference.step()
        current = MinsrAdamW(0.9, 1e9, 0.1).apply(*current, parameters.grad, 0.01, step)
    np.testing.assert_allclose(current[0], parameters.detach(), atol=1e-12)


@pytest.mark.parametrize(
    "keys, rates",
    [
        ({"schedule": "paper"}, {1: 1e-3, 3000: 1e-3, 4000: 1e-4, 5000: 1e-5}),
        ({"schedule": "paper", "warmup": 100}, {10: 1e-4, 100: 1e-3, 4000: 1e-4}),
        ({"schedule": "femoco"}, {1000: 5e-4, 2000: 1e-3, 4000: 1e-3, 5000: 5e-4, 13000: 1e-4, 15000: 1e-5}),
    ],
)
def test_schedules_are_the_papers(keys, rates):
    assert {step: learning_rate(OptimizerKeys(rate=1e-3, **keys), step) for step in rates} == pytest.approx(rates)


def test_walkers_on_zero_amplitudes_leave_energy_and_parameters_finite(backend):
    problem = problem_of(
        chain(4, 0.8, orbitals="canonical"),
        ansatz__backend=backend,
        sampler__thinning=1,
        sampler__burn_in=0,
        sampler__walkers=36,
    )
    optimization, state = optimization_of(problem, "test"), without_backflow(problem, np.eye(4)[:, [0, 1, 0, 1]])
    progress = optimization.begin(state)
    walkers = dataclasses.replace(progress.walkers, configurations=pyscf_space(problem.ansatz.shape.sector))
    assert (state.amplitudes(walkers.configurations).sign == 0).sum() == 35
    following, record = stepped(optimization, dataclasses.replace(progress, walkers=walkers))
    assert record.energy == pytest.approx(problem.prepared.space.hamiltonian.first_determinant_energy())
    assert following.parameters.isfinite().all()


@pytest.mark.parametrize("failures", [2, ATTEMPTS])
def test_a_step_that_is_not_finite_is_undone_and_retried_a_bounded_number_of_times(failures):
    problem, calls = problem_of(chain(4)), []

    class Faulty:
        guide, makes_draws = energy_objective(problem).guide, False

        def __call__(self, *arguments):
            calls.append(1)
            energies = energy_objective(problem)(*arguments)
            return energies._replace(local=energies.local * (torch.nan if len(calls) <= failures else 1))

    optimization = optimization_of(problem, "test", Faulty())
    progress = optimization.begin(first_state(problem))
    if failures == ATTEMPTS:
        with pytest.raises(DivergedError, match="optimizer.rate"):
            stepped(optimization, progress)
    else:
        assert stepped(optimization, progress)[0].parameters.isfinite().all()
    assert len(calls) == min(failures + 1, ATTEMPTS)
    assert torch.equal(progress.parameters, first_state(problem).parameters)


@pytest.mark.parametrize("several", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_one_rank_and_several_give_the_same_update(several, tmp_path):
    for ranks in (1, several):
        command = [
            MPIEXEC,
            "-n",
            str(ranks),
            sys.executable,
            "-m",
            "tests.optimize.on_ranks",
            tmp_path / f"{ranks}.npz",
        ]
        subprocess.run(command, cwd=ROOT, check=True, timeout=400)
    one, other = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, several))
    for name in one:
        np.testing.assert_allclose(other[name], one[name], atol=1e-7 * np.abs(one[name]).max(), err_msg=name)
