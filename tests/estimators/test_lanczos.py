"""The sampled Lanczos step, against the same matrices from whole vectors."""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg

from sannbf_hpc.estimators.lanczos import lanczos_step
from sannbf_hpc.solver import lanczos
from sannbf_hpc.solver.values import Piece
from sannbf_hpc.symmetry.permutations import symmetries_of
from sannbf_hpc.symmetry.projection import Projector, projected
from tests.systems import (
    apply_hamiltonian,
    chain,
    ci_vector,
    hubbard_ring,
    problem_of,
    pyscf_space,
    random_state,
    subject_of,
    without_backflow,
)

KEYS = {"sampler__method": "metropolis", "sampler__burn_in": 40, "local_energy__samples": 6}


def exact_matrices(subject):
    """The overlaps and H less the origin, between the state and its residual vectors."""
    hamiltonian = subject.problem.hamiltonian
    span = lanczos.residual_span(subject, lanczos.residual_walkers(subject)[1])[0]
    vector = ci_vector(subject.state, hamiltonian.sector)

    def applied(own):
        return (
            apply_hamiltonian(hamiltonian, own.reshape(vector.shape)) - subject.origin * own.reshape(vector.shape)
        ).ravel()

    factors = span.denominators(pyscf_space(hamiltonian.sector)).numpy().T
    basis = np.vstack([vector.ravel(), factors * applied(vector)])
    return basis @ basis.T, basis @ np.array([applied(own) for own in basis]).T


def sampled_sums(subject, rounds, name="test"):
    return next(islice(lanczos.rounds_after(Piece(subject.origin, {}), subject, name), rounds - 1, None)).sums


def plain(hamiltonian, **keys):
    problem = problem_of(hamiltonian, **KEYS, **keys)
    return subject_of(problem, random_state(problem, 0.03))


def on_a_reflection():
    problem = problem_of(hubbard_ring(6, 6, 4.0), **KEYS)
    group = symmetries_of(problem.hamiltonian)
    numbers = [np.flatnonzero((group.targets == own).all(axis=1))[0] for own in (range(6), [0, 5, 4, 3, 2, 1])]
    state = random_state(problem, 0.03)
    subject = subject_of(problem, state)
    return type(subject)(
        problem,
        projected(state, Projector(group.take(np.array(numbers)), np.ones(2))),
        subject.training,
        subject.visited,
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: plain(chain(6, 1.4, orbitals="lowdin")),
        lambda: plain(chain(6, 1.4, orbitals="lowdin", electrons=7, spin=3)),
        lambda: plain(chain(6, 1.2, spin=2)),
        on_a_reflection,
    ],
    ids=["singlet", "quartet of holes", "canonical triplet", "projected"],
)
def test_the_sampled_matrices_are_unbiased_and_give_the_lowest_energy_of_their_span(make):
    subject = make()
    sums = sampled_sums(subject, 60)
    overlap, hamiltonian = exact_matrices(subject)
    weights = sums["overlap"][:, :1, :1]
    for name, exact in (("overlap", overlap), ("hamiltonian", hamiltonian)):
        mean = sums[name].sum(axis=0) / weights.sum()
        error = np.sqrt(((sums[name] - mean * weights) ** 2).sum(axis=0)) / weights.sum()
        assert (np.abs(mean - exact) < 4.5 * error + 1e-9).all() and (error < 0.1 * np.abs(exact))[1:, 1:].all()

    step = lanczos_step(sums, subject.origin, subject.origin + hamiltonian[0, 0], 0.0)
    lowest = subject.origin + scipy.linalg.eigh(hamiltonian, overlap, eigvals_only=True)[0]
    gain = subject.origin + hamiltonian[0, 0] - lowest
    assert -4 * step.error < step.energy - lowest < 0.15 * gain + 4 * step.error and step.error < 0.1 * gain


def peaked(**keys):
    """Its residual lies on the doubles, which have next to none of its weight."""
    problem = problem_of(chain(6, 0.9, orbitals="canonical"), **KEYS, **keys)
    state = without_backflow(problem)
    noise = state.parameters.new_tensor(np.random.default_rng(0).normal(size=len(state.parameters)))
    return subject_of(problem, state.with_parameters(state.parameters + 1e-3 * noise))


def test_the_residual_of_a_state_that_is_all_but_one_determinant_is_found():
    subject = peaked()
    overlap = exact_matrices(subject)[0]
    weights, squares = sampled_sums(subject, 20)["overlap"][:, [0, 1], [0, 1]].T
    variance = squares.sum() / weights.sum()
    error = np.linalg.norm(squares - variance * weights) / weights.sum()
    assert abs(variance - overlap[1, 1]) < 4 * error < overlap[1, 1] / 2


def test_an_exponent_that_is_set_holds_for_the_step_too():
    assert lanczos.residual_walkers(peaked(sampler__exponent=1.5))[1].exponent == 1.5


def noisy_sums(random, noise):
    """Of a state with two residual vectors, which have the energies 1 and 3 and gain 1.1 mHa."""
    basis = np.array([[1.0, 0.0, 0.0], [0.0, 0.03, 0.025], [0.0, 0.03, 0.01]])
    model = np.array([[0.0, 0.03, 0.025], [0.03, 1.0, 0.0], [0.025, 0.0, 3.0]])
    errors = noise * random.normal(size=(128, 3, 3))
    sums = {
        "overlap": np.tile(basis @ basis.T, (128, 1, 1)),
        "hamiltonian": basis @ model @ basis.T + errors + errors.mT,
    }
    return sums, np.linalg.eigvalsh(model)[0]


@pytest.mark.parametrize("noise", [2e-5, 2e-3, 2e-2])
def test_noise_never_lures_the_bound_below_the_truth(noise):
    random = np.random.default_rng(0)
    deviations, gains = [], []
    for _ in range(40):
        sums, lowest = noisy_sums(random, noise)
        step = lanczos_step(sums, 0.0, 1e-5 * random.normal(), 1e-5)
        deviations.append((step.energy - lowest) / step.error)
        gains.append(step.gain)
    assert min(deviations) > -3.5 and np.mean(deviations) > -3 / 40**0.5
    if noise == 2e-5:  # with more, the coefficients are off, and the bound is rightly higher
        assert np.sum(np.abs(deviations) < 2) >= 34 and min(gains) > 0  # 38 ± 1.3 for an honest error bar
    if noise == 2e-2:
        assert np.count_nonzero(gains) <= 4
