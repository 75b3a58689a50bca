import numpy as np
import pytest
import torch
from pyscf import fci

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ansatz.start import starting_parameters, widened
from sannbf_hpc.ansatz.state import determinant_form
from sannbf_hpc.estimators.spin import local_spin_squared
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.spin.compression import compress
from sannbf_hpc.spin.function import SpinFunction, quadrature
from sannbf_hpc.streams import Stream
from tests.systems import AWKWARD, CPU, ci_vector, plain_amplitudes, pyscf_space, values_of


def state_of(sizes, backend, form="quadrature", precision=torch.float64, spin=None, **shape):
    sector = Sector(*sizes)
    shape["pair_rows"] = shape.get("pair_rows", False) and form != "nnbf"
    shape = Shape(sector, form != "nnbf", **({"hidden": 11} | shape))
    spin = spin or quadrature(sector.n_alpha, sector.n_beta, flips=sector.spin // 2 if form == "flipped" else 0)
    if form == "spinors":
        spin = SpinFunction(spin.coefficients, spin.spinors)
    parameters = torch.tensor(starting_parameters(shape, None, np.random.default_rng(1)))
    if shape.jastrow:
        parameters[-shape.jastrow_size :] = 0.1 * torch.arange(shape.jastrow_size).double().sin() / sector.orbitals
    return Backflow(shape, determinant_form(shape, spin), make_kernels(backend, CPU, threads=2), precision, parameters)


def some_configurations(state, count):
    return random_configurations(state.shape.sector, torch.arange(count), Stream(2))


def dense(jacobian):
    return torch.cat([(inputs[:, :, None] * gradients[:, None]).flatten(1) for inputs, gradients in jacobian.layers], 1)


@pytest.mark.parametrize("form", ["quadrature", "flipped", "spinors", "nnbf"])
@pytest.mark.parametrize("sizes", [*AWKWARD, (18, 11, 7), (128, 3, 2), (130, 2, 2)], ids=str)
def test_amplitudes_equal_the_plain_equations(sizes, form, backend):
    state = state_of(sizes, backend, form)
    configurations = some_configurations(state, 19)[torch.arange(37) % 19]
    expected = plain_amplitudes(state, state.parameters, configurations).numpy()
    np.testing.assert_allclose(values_of(state.amplitudes(configurations)), expected, rtol=1e-7)
    assert len(state.amplitudes(configurations[:0]).log) == 0


@pytest.mark.parametrize("form", ["quadrature", "nnbf"])
@pytest.mark.parametrize("sizes", AWKWARD[1:], ids=str)
def test_bounded_layers_pair_rows_and_the_jastrow_factor_equal_the_plain_equations(sizes, form, backend):
    state = state_of(sizes, backend, form, activation="tanh", jastrow=True, layers=2, pair_rows=True)
    configurations = some_configurations(state, 19)
    expected = plain_amplitudes(state, state.parameters, configurations).numpy()
    np.testing.assert_allclose(values_of(state.amplitudes(configurations)), expected, rtol=1e-7)


@pytest.mark.parametrize("precision, tolerance", [(torch.float64, 1e-9), (torch.float32, 1e-4)])
@pytest.mark.parametrize("sets", range(1, 12))
def test_every_width_of_the_output_rows_is_computed_whole(sets, precision, tolerance):
    state = state_of((7, 2, 2), "numba", precision=precision, sets=sets)
    configurations = some_configurations(state, 23)
    expected = plain_amplitudes(state, state.parameters, configurations).numpy()
    np.testing.assert_allclose(
        values_of(state.amplitudes(configurations)), expected, atol=tolerance * abs(expected).max()
    )


@pytest.mark.parametrize("form", ["quadrature", "flipped", "spinors", "nnbf"])
@pytest.mark.parametrize(
    "sizes, shape",
    [((6, 3, 3), {}), ((8, 6, 2), {}), ((7, 4, 1), {"sets": 2, "layers": 2}), ((5, 3, 0), {}), ((65, 2, 2), {})]
    + [((6, 3, 2), {"activation": "tanh", "jastrow": True, "layers": 2, "sets": 2, "pair_rows": True})],
)
def test_factored_jacobian_equals_autograd(sizes, shape, form, backend):
    state = state_of(sizes, backend, form, **shape)
    configurations = some_configurations(state, 7)
    plain = lambda parameters: plain_amplitudes(state, parameters, configurations)  # noqa: E731
    expected = torch.autograd.functional.jacobian(lambda parameters: plain(parameters).abs().log(), state.parameters)
    jacobian, vector, weights = state.jacobian(configurations), state.parameters.cos(), torch.arange(7.0).double()
    np.testing.assert_allclose(values_of(state.amplitudes(configurations)), plain(state.parameters), rtol=1e-8)
    gram = torch.zeros(7, 7).double()
    jacobian.add_gram(jacobian, gram)
    for found, wanted in (
        (dense(jacobian), expected),
        (gram, expected @ expected.T),
        (jacobian.times(vector), expected @ vector),
        (jacobian.transposed_times(weights), expected.T @ weights),
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-8 * float(wanted.abs().max()))


@pytest.mark.parametrize("precision, tolerance", [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("sizes", [(6, 3, 3), (7, 4, 3), (8, 5, 3), (8, 6, 1)], ids=str)
@pytest.mark.parametrize("form", ["quadrature", "flipped"])
def test_random_parameters_give_a_spin_eigenfunction(form, sizes, precision, tolerance, backend):
    state = state_of(sizes, backend, form, precision, sets=2, jastrow=True, pair_rows=True)
    sector, space = state.shape.sector, pyscf_space(state.shape.sector)
    vector = ci_vector(state, sector)
    measured = vector.ravel() ** 2 @ local_spin_squared(state, sector, space, state.amplitudes(space), 2**22).numpy()
    assert fci.spin_op.spin_square0(vector, sizes[0], sizes[1:])[0] == pytest.approx(sector.spin_squared, abs=tolerance)
    assert measured == pytest.approx(sector.spin_squared, abs=tolerance)


@pytest.mark.parametrize("path", ["+-+-+-", "++-+-+-"])
def test_another_coupling_path_gives_the_same_total_spin(path, backend):
    sizes = (7, path.count("+"), path.count("-"))
    state = state_of(sizes, backend, spin=compress(path, 1e-7))
    measured = fci.spin_op.spin_square0(ci_vector(state, state.shape.sector), 7, sizes[1:])[0]
    assert measured == pytest.approx(state.shape.sector.spin_squared, abs=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_amplitudes_far_outside_float32_keep_their_sign_and_log(scale, backend):
    state = state_of((50, 25, 25), backend, hidden=8)
    configurations, parameters = some_configurations(state, 20), state.parameters.clone()
    parameters[-9 * 2500 :] *= scale
    single = Backflow(state.shape, state.form, state.kernels, torch.float32, parameters).amplitudes(configurations)
    expected = state.amplitudes(configurations)
    assert (single.sign == expected.sign).all()
    assert (single.log - 50 * np.log(scale) - expected.log).abs().median() < 1e-3


@pytest.mark.parametrize("form", ["quadrature", "spinors", "nnbf"])
def test_exact_zeros_leave_values_and_gradients_finite(form, backend):
    state, identity = state_of((4, 2, 2), backend, form), np.eye(4)
    parameters = starting_parameters(
        state.shape, MeanField(0, identity[:, :2], identity[:, :2]), np.random.default_rng(0)
    )
    inputs, outputs = state.shape.blocks[-1]
    parameters[-inputs * outputs : -outputs] = 0
    state, space = state.with_parameters(torch.tensor(parameters)), pyscf_space(state.shape.sector)
    values = values_of(state.amplitudes(space))
    assert abs(values[0]) > 0.1 and not values[1:].any()
    assert dense(state.jacobian(space)).isfinite().all()


def test_a_singular_term_still_adds_to_the_gradient(backend):
    """Term 0 of this matrix has determinant zero, and Ψ has not."""
    state = state_of((2, 1, 1), backend, spin=quadrature(1, 1, terms=2))
    node, configuration = state.form.spin.nodes[0], torch.tensor([[[1], [2]]])
    orbitals = torch.tensor([[[[1.0, 1.0], [1 - node, -node]]]], requires_grad=True)
    (a, b), (c, d) = orbitals[0, 0]
    value = sum(
        w * (a * d * (1 - u) + b * c * u)
        for w, u in zip(state.form.spin.coefficients, state.form.spin.nodes, strict=True)
    )
    found = state.kernels.orbital_gradient(orbitals.detach(), state.form, configuration)
    np.testing.assert_allclose(found, torch.autograd.grad(value.abs().log(), orbitals)[0], rtol=1e-9)


@pytest.mark.parametrize("form", ["quadrature", "nnbf"])
@pytest.mark.parametrize("layers", [1, 2])
def test_widening_keeps_the_state_and_the_new_units_can_learn(form, layers, backend):
    narrow, wide = (
        state_of((6, 3, 2), backend, form, hidden=hidden, layers=layers, jastrow=True, pair_rows=True)
        for hidden in (5, 19)
    )
    parameters = widened(narrow.shape, narrow.parameters.numpy(), wide.shape, np.random.default_rng(3))
    wide, space = wide.with_parameters(torch.tensor(parameters)), pyscf_space(narrow.shape.sector)
    np.testing.assert_allclose(values_of(wide.amplitudes(space)), values_of(narrow.amplitudes(space)), rtol=1e-9)
    assert (wide.jacobian(space).layers[-2].inputs[:, 5:19].std(dim=0) > 1e-3).all()


@pytest.mark.parametrize(
    "sector, spin_adapted, counts",
    [
        (Sector(20, 5, 5), True, {32: 8562, 64: 16914, 128: 33618}),
        (Sector(20, 15, 15), True, {32: 21762, 64: 42914, 128: 85218}),
        (Sector(20, 5, 5), False, {16: 7456, 32: 14512, 64: 28624}),
        (Sector(20, 15, 15), False, {16: 21056, 32: 40912, 64: 80624}),
        (Sector(76, 21, 18), True, {256: 820382, 512: 1637790}),
        (Sector(76, 21, 18), False, {256: 1562664}),
    ],
)
def test_parameter_counts_are_the_papers_without_its_overall_scale(sector, spin_adapted, counts):
    assert {hidden: Shape(sector, spin_adapted, hidden).parameters + spin_adapted for hidden in counts} == counts
