"""The local metric, and the freedom of the pair rows."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.control.pair_freedom import PairFreedom
from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.controls import Controls
from sannbf_hpc.optimize.direction import Metric
from sannbf_hpc.optimize.locality import localized
from sannbf_hpc.solver.beginning import first_progress
from sannbf_hpc.solver.parts import optimization_of
from tests.kernels.test_amplitudes import dense
from tests.systems import chain, problem_of

KEYS = {"ansatz__activation": "tanh", "ansatz__jastrow": True, "ansatz__pair_rows": True, "ansatz__hidden": 16}
KEYS |= {"sampler__method": "metropolis", "sampler__walkers": 300, "sampler__burn_in": 40}


def first_fit(pair_freedom=1.0, **keys):
    problem = problem_of(chain(8, 1.2), **KEYS, **keys)
    optimization, stream = optimization_of(problem, "test"), problem.stream()
    progress = first_progress(problem, optimization, print)
    state = problem.ansatz.state(progress.parameters)
    shard = optimization.sampler.draw(state, progress.walkers, stream).shard
    energies = optimization.objective(state, shard, DrawPlan(30), stream)
    gradient = optimization.natural_gradient
    return gradient, gradient.least_squares(state, shard, energies, pair_freedom)


@pytest.mark.parametrize("keys", [{}, {"ansatz__sets": 2, "ansatz__layers": 2}])
def test_the_local_jacobian_is_the_dense_one_in_other_units(keys):
    gradient, fit = first_fit(**keys)
    local = localized(fit.jacobian, fit.state, gradient.affinity, 1.0)
    units = torch.ones_like(fit.state.parameters)
    by_row = split_blocks(fit.state.shape, units)[-1].view(17, -1, 8, 8)
    for orbital in range(8):
        by_row[:, :, orbital] = local.scales[:, orbital, None, None]
    expected, vector = dense(fit.jacobian) * units, fit.state.parameters.cos()
    gram = torch.zeros(len(local) - 5, 5).double()
    local.rows(slice(5, None)).add_gram(local.rows(slice(5)), gram)
    np.testing.assert_allclose(gram, expected[5:] @ expected[:5].T, atol=1e-8)
    np.testing.assert_allclose(local.times(vector), expected @ vector, atol=1e-8)
    np.testing.assert_allclose(local.transposed_times(fit.weights), expected.T @ fit.weights, atol=1e-8)
    np.testing.assert_allclose(local.restored(vector), units * vector)


def test_a_row_learns_most_from_the_units_that_read_its_neighbours_unless_all_orbitals_are_as_near():
    gradient, fit = first_fit()
    scales = localized(fit.jacobian, fit.state, gradient.affinity, 1.0).scales
    assert scales[1, 0] > 1.5 * scales[4, 0] and scales[6, 7] > 1.5 * scales[3, 7]
    assert localized(fit.jacobian, fit.state, torch.ones(8, 8).double(), 1.0) is None


def test_the_local_step_fits_the_samples_with_other_weights():
    gradient, fit = first_fit()
    plain, local = (gradient.solution(fit, Metric(1e-10, 1.0, own)) for own in (0.0, 1.0))
    changes = [fit.jacobian.times(own / fit.units) for own in (plain, local)]
    assert (changes[0] - changes[1]).std() < 0.02 * changes[0].std()
    assert (plain - local).norm() > 0.1 * plain.norm()


@pytest.mark.parametrize("keys", [{"ansatz__kind": "nnbf"}, {"ansatz__network": "transformer"}])
def test_pair_rows_are_refused_where_the_network_cannot_have_them(keys):
    with pytest.raises(InputError, match="ansatz.pair_rows"):
        problem_of(chain(4), ansatz__pair_rows=True, **keys)


@pytest.mark.parametrize("share, sign", [(0.0, -1), (2.0, 1)])
def test_the_pair_rows_are_freed_if_the_last_direction_had_too_little_of_them(share, sign):
    gradient, fit = first_fit(pair_freedom=2.0)
    last = gradient.solution(fit, Metric(1.0))
    wanted = last.clone()
    split_blocks(fit.state.shape, wanted)[-1][:, 64:] *= share
    asking = fit._replace(residuals=fit.effect_of(wanted))
    seen = SimpleNamespace(state=fit.state, fit=asking, last_direction=asking.assessed(last))
    controls = Controls(1.0, 1.0, 0.9, 0.0, draws=None, walkers=None, pair_freedom=1.0, kept={})
    assert sign * np.log(PairFreedom(None).adapted(controls, seen).pair_freedom) > 0.05 * 2  # two standard errors
