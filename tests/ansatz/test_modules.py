"""The transformer and users' own modules."""

import dataclasses

import numpy as np
import pytest
import torch
from pyscf import fci
from torch import nn

import sannbf_hpc
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.parallel import World
from tests.systems import chain, ci_vector, ground_state, here, problem_of, pyscf_space, random_state, write_campaign


def perceptron(orbitals, particles):
    return nn.Sequential(nn.Linear(orbitals, 24), nn.Tanh(), nn.Linear(24, orbitals * particles))


class Awkward(nn.Module):
    """Integer input, a branch on it, dropout, tied, frozen and unused parameters, a buffer, and two sets."""

    def __init__(self, orbitals, particles):
        super().__init__()
        self.embedding, self.mixing = nn.Embedding(3, 4), nn.Linear(4 * orbitals, 4 * orbitals)
        self.again, self.unused = self.mixing, nn.Parameter(torch.ones(70))
        self.frozen = nn.Parameter(torch.linspace(1, 2, 4 * orbitals), requires_grad=False)
        self.register_buffer("shift", torch.linspace(0, 1, 4 * orbitals))
        self.out = nn.Sequential(nn.Dropout(), nn.Linear(4 * orbitals, 2 * orbitals * particles))
        self.shape = 2, orbitals, particles

    def forward(self, occupations):
        if occupations.max() > 2:
            raise ValueError
        state = self.mixing(self.embedding(occupations).flatten(1)).tanh() * self.frozen + self.shift
        return self.out(self.again(state).sin()).view(-1, *self.shape)


def state_with(network, backend, **keys):
    hamiltonian = chain(5, spin=1)
    if network == "transformer":
        return random_state(problem_of(hamiltonian, ansatz__network=network, ansatz__backend=backend, **keys))
    torch.manual_seed(0)
    keys |= {"ansatz__network": "custom:1:0", "ansatz__sets": 2 if network is Awkward else 1}
    problem = problem_of(hamiltonian, ansatz__backend=backend, **keys)
    return random_state(dataclasses.replace(problem, module=network(5, 5)))


@pytest.mark.parametrize("network", ["transformer", perceptron, Awkward])
def test_any_network_is_spin_pure_and_its_amplitudes_are_the_plain_sum(network, backend):
    state = state_with(network, backend)
    sector, spin = state.shape.sector, state.form.spin
    state = dataclasses.replace(state, kernels=make_kernels(backend, torch.device("cpu"), workspace=2**16))
    assert fci.spin_op.spin_square0(ci_vector(state, sector), 5, (3, 2))[0] == pytest.approx(0.75, abs=1e-10)
    configurations = pyscf_space(sector)[::9]
    for occupied, sign, log in zip(unpack(configurations, 5), *state.amplitudes(configurations), strict=True):
        outputs = state.module(state.weights, occupied.sum(dim=0)[None])[0] * state.output_scales
        sets = (outputs + state.parameters[-len(outputs) :]).view(state.form.shape).numpy()
        expected = sum(
            weight * np.linalg.det(np.vstack([orbitals[occupied[s]] * spinors[:, s] for s in (0, 1)]))
            for orbitals in sets
            for weight, spinors in zip(spin.coefficients, spin.spinors, strict=True)
        )
        assert float(sign * log.exp()) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("workspace", [2**26, 12 * 8 * 50])
@pytest.mark.parametrize("network", ["transformer", Awkward])
def test_minsr_by_parts_equals_the_dense_formula_from_finite_differences(network, workspace):
    state = state_with(network, "numba", ansatz__hidden=4, ansatz__layers=2)
    configurations = pyscf_space(state.shape.sector)[3::8][:12]
    dense = (
        torch.stack(
            [
                torch.sub(
                    *(
                        state.with_parameters(state.parameters + h * unit).amplitudes(configurations).log
                        for h in (1e-6, -1e-6)
                    )
                )
                for unit in torch.eye(len(state.parameters)).double()
            ],
            dim=1,
        )
        / 2e-6
    )
    state.kernels.workspace = workspace
    jacobian = state.jacobian(configurations)
    assert max(part.layers[0].gradients.nbytes for part in jacobian.parts(12)) <= workspace
    weights, energies = torch.arange(12.0).double().cos().softmax(dim=0), torch.arange(12.0).double().sin()
    prior = torch.arange(len(state.parameters)).double().sin() / 100
    centred = weights.sqrt()[:, None] * (dense - weights @ dense)
    target = weights.sqrt() * (energies - weights @ energies) - centred @ prior
    expected = prior + centred.T @ torch.linalg.solve(centred @ centred.T + 0.01 * torch.eye(12), target)
    found = prior + minsr(World(), jacobian, energies - jacobian.times(prior), weights, 0.01)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_transformer_solves_a_chain_from_the_command_line(tmp_path):
    campaign = write_campaign(tmp_path / "c.toml", 4, 'ansatz = { network = "transformer", layers = 2, sets = 2 }')
    here("run", campaign, "--out", tmp_path / "out", "--set", "optimizer.steps=60")
    run = sannbf_hpc.load(tmp_path / "out")
    assert 0 < run.energy - ground_state(chain(4, 1.3))[0] + 1e-5 < 1e-3
    assert run.result["parameters"] == len(run._subjects[0].state.parameters)


def test_a_users_module_is_optimized_resumed_and_loaded_and_itself_left_alone(tmp_path):
    campaign, out, module = write_campaign(tmp_path / "c.toml", 4), tmp_path / "out", perceptron(4, 4)
    before = [value.clone() for value in module.parameters()]
    sannbf_hpc.run(campaign, out, {"optimizer.steps": 30}, module)
    run = sannbf_hpc.run(campaign, out, {"optimizer.steps": 80}, perceptron)
    energy, vector = ground_state(chain(4, 1.3))
    assert 0 < run.energy - energy + 1e-5 < 1e-3 and run.result["steps"] == 80
    assert all(map(torch.equal, before, module.parameters())) and module.training

    occupied = unpack(pyscf_space(chain(4).sector), 4).numpy()
    sign, log = sannbf_hpc.load(out, perceptron(4, 4)).amplitudes(occupied[:, 0], occupied[:, 1])
    assert abs(sign * np.exp(log) @ vector.ravel()) / np.linalg.norm(np.exp(log)) > 0.995
    assert sannbf_hpc.load(out).energy == run.energy
    with pytest.raises(sannbf_hpc.InputError, match="not the one that made this run"):
        sannbf_hpc.load(out, Awkward)
    assert "give the module as `network`" in here("estimate", out, status=2).output


@pytest.mark.parametrize("particles, representation", [(5, "electron"), (3, "hole")])
def test_the_modules_size_decides_between_electrons_and_holes(particles, representation, tmp_path):
    settings = {"system.electrons": 5, "optimizer.steps": 1}
    run = sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 4), tmp_path / "out", settings, Awkward(4, particles))
    assert run.result["settings"]["ansatz"].items() >= {"representation": representation, "sets": 2}.items()


class LooksAtTheBatch(nn.Linear):
    def forward(self, occupations):
        return super().forward(occupations - occupations.mean(dim=0))


@pytest.mark.parametrize(
    "network, cause",
    [
        (perceptron(4, 3), "K = 4 and N = 4"),
        (perceptron(5, 4), r"fails on occupations \[B, 4\]"),
        (LooksAtTheBatch(4, 16), "rest of the batch"),
        (nn.Tanh(), "no parameters"),
        ("perceptron", "must be a torch.nn.Module"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_before_anything_is_written(network, cause, tmp_path):
    with pytest.raises(sannbf_hpc.InputError, match=cause):
        sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 4), tmp_path / "out", network=network)
    assert not (tmp_path / "out").exists()
