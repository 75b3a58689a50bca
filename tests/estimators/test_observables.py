import dataclasses

import numpy as np
import pytest
from pyscf import fci

from sannbf_hpc.estimators.error_bars import energy_fall, weighted_mean
from sannbf_hpc.estimators.summary import summarize
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.solver.estimation import chain_measurement, exact_sums
from sannbf_hpc.solver.parts import observables_of
from sannbf_hpc.streams import Stream
from tests.systems import (
    chain,
    ci_vector,
    electron_counts,
    energy_of,
    full_two_body,
    problem_of,
    pyscf_space,
    random_state,
    subject_of,
)

OBSERVABLES = ["spin_correlation", "group_spin_correlation", "renyi2", "rdm1", "rdm2"]
OBSERVABLES += ["natural_occupations", "spin_density"]
GROUPS = {"left": [0, 1], "right": [2, 4]}
CASES = [
    (4, 0, "electron", "sa-nnbf"),
    (6, 2, "hole", "sa-nnbf"),
    (5, 1, "hole", "nnbf"),
    (5, 1, "electron", "sa-nnbf"),
]


def exact_observables(vector, sector):
    size, counts = sector.orbitals, electron_counts(sector)
    alpha, beta = fci.direct_spin1.make_rdm1s(vector, size, counts)
    one, two = fci.direct_spin1.make_rdm12(vector, size, counts)
    spins = np.diag(0.75 * one.diagonal()) - np.einsum("ijji->ij", two) / 2 - np.einsum("iijj->ij", two) / 4
    members = np.array([np.isin(range(size), group) for group in GROUPS.values()])

    # The state on sites, in the order α0 β0 α1 β1 …, where a cut is a reshape.
    up, down = unpack(pyscf_space(sector), size).long().numpy().swapaxes(0, 1)
    on_sites = np.zeros(4**size)
    on_sites[(up + 2 * down) @ 4 ** np.arange(size)[::-1]] = vector.ravel() * (-1.0) ** (
        down * (counts[0] - up.cumsum(1))
    ).sum(1)
    purities = [(np.linalg.svd(on_sites.reshape(4**cut, -1), compute_uv=False) ** 4).sum() for cut in range(1, size)]
    return {
        "rdm1": one, "rdm2": two, "spin_correlation": spins, "group_spin_correlation": members @ spins @ members.T,
        "natural_occupations": np.linalg.eigvalsh(one)[::-1], "spin_density": (alpha - beta).diagonal(),
        "renyi2": -np.log(purities),
    }  # fmt: skip


def sampled_sums(problem, state, rounds, trained=None):
    measurement, walkers = chain_measurement(subject_of(problem, state, trained), 0.0)
    for number in range(rounds):
        walkers = measurement.round(walkers, number, problem.stream(number))
    return measurement.sums()


def case(electrons, spin, representation, kind, **keys):
    hamiltonian = chain(5, electrons=electrons, spin=spin)
    keys = {"estimate__observables": list(OBSERVABLES), "estimate__groups": GROUPS} | keys
    problem = problem_of(hamiltonian, ansatz__representation=representation, ansatz__kind=kind, **keys)
    state = random_state(problem)
    return hamiltonian, problem, state, ci_vector(state, hamiltonian.sector, representation == "hole")


@pytest.mark.parametrize("electrons, spin, representation, kind", CASES)
def test_sums_over_the_whole_space_are_exact(electrons, spin, representation, kind, backend):
    hamiltonian, problem, state, vector = case(electrons, spin, representation, kind, ansatz__backend=backend)
    sums = exact_sums(subject_of(problem, state), -1.0)
    summary, found = summarize(sums, -1.0, 0, 2), observables_of(problem).results(sums, 0)
    for name, expected in exact_observables(vector, hamiltonian.sector).items():
        np.testing.assert_allclose(found[name].value, expected, atol=1e-10, err_msg=name)
    assert summary.energy == pytest.approx(energy_of(hamiltonian, vector), abs=1e-10)
    spin_squared = fci.spin_op.spin_square0(vector, 5, electron_counts(hamiltonian.sector))[0]
    assert summary.spin_excess + hamiltonian.sector.spin_squared == pytest.approx(spin_squared, abs=1e-10)
    from_densities = (
        np.vdot(hamiltonian.one_body, found["rdm1"].value)
        + np.vdot(full_two_body(hamiltonian), found["rdm2"].value) / 2
    )
    assert hamiltonian.core_energy + from_densities == pytest.approx(summary.energy, abs=1e-10)


@pytest.mark.parametrize(
    "electrons, spin, representation, kind, backend",
    [(*c, b) for c, b in zip(CASES, ["numba", "torch"] * 2, strict=True)],
)
def test_sampled_values_lie_within_their_error_bars(electrons, spin, representation, kind, backend):
    keys = {"sampler__burn_in": 40, "sampler__walkers": 1024, "local_energy__samples": 5, "ansatz__backend": backend}
    hamiltonian, problem, state, vector = case(electrons, spin, representation, kind, **keys)
    sums = sampled_sums(problem, state, 6)
    summary, found = summarize(sums, 0.0, 1e-11, 2), observables_of(problem).results(sums, 1e-11)
    assert abs(summary.energy - energy_of(hamiltonian, vector)) < 4 * summary.energy_error < 0.1  # four standard errors
    for name, expected in exact_observables(vector, hamiltonian.sector).items():
        deviations = np.abs(found[name].value - expected) / found[name].error
        assert deviations.max() < 5 and np.median(found[name].error) < 0.05, name  # five, for up to 625 entries


def test_observables_are_mapped_back_from_rotated_orbitals():
    hamiltonian = chain(5, electrons=6, spin=2)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    names = [name for name in OBSERVABLES if name != "renyi2"]
    problem = problem_of(
        rotated(hamiltonian, rotation), rotation=rotation, estimate__observables=names, estimate__groups=GROUPS
    )
    state = random_state(problem)
    vector = fci.addons.transform_ci(ci_vector(state, hamiltonian.sector, True), (4, 2), rotation.T)
    sums = exact_sums(subject_of(problem, state), 0.0)
    assert summarize(sums, 0, 0, 2).energy == pytest.approx(energy_of(hamiltonian, vector), abs=1e-10)
    expected = exact_observables(vector, hamiltonian.sector)
    for name, found in observables_of(problem).results(sums, 0).items():
        np.testing.assert_allclose(found.value, expected[name], atol=1e-10, err_msg=name)


@pytest.mark.parametrize("electrons, spin, representation", [(4, 0, "electron"), (6, 2, "hole")])
def test_drawn_spin_correlations_in_other_orbitals_lie_within_their_error_bars(electrons, spin, representation):
    hamiltonian = chain(5, 1.6, electrons=electrons, spin=spin)
    rotation = np.linalg.qr(np.eye(5) + 0.3 * np.random.default_rng(0).normal(size=(5, 5)))[0]
    keys = {"sampler__burn_in": 40, "sampler__walkers": 2048, "ansatz__representation": representation}
    problem = problem_of(rotated(hamiltonian, rotation), rotation=rotation, estimate__groups=GROUPS, **keys)
    orbitals = dataclasses.replace(problem.choices.orbitals, may_localize=True)
    estimate = dataclasses.replace(problem.choices.estimate, observables=("spin_correlation",))
    problem = dataclasses.replace(
        problem, choices=dataclasses.replace(problem.choices, orbitals=orbitals, estimate=estimate)
    )
    state, counts = random_state(problem, 0.05), electron_counts(hamiltonian.sector)
    vector = fci.addons.transform_ci(ci_vector(state, hamiltonian.sector, representation == "hole"), counts, rotation.T)
    sums, expected = sampled_sums(problem, state, 10), exact_observables(vector, hamiltonian.sector)
    assert "two_body" not in sums
    for name, (value, error) in observables_of(problem).results(sums, 1e-11).items():
        assert (np.abs(value - expected[name]) < 4.5 * error).all() and error.max() < 0.05  # 4.5 standard errors


def test_a_sharply_peaked_state_gives_exact_values_over_several_seeds():
    hamiltonian, energies, spins = chain(6, 0.7, orbitals="canonical"), [], []
    keys = {"sampler__burn_in": 100, "sampler__walkers": 256, "sampler__exponent": 1.0, "local_energy__samples": 10}
    parameters = random_state(problem_of(hamiltonian), 0.02).parameters
    for seed in range(12):
        problem = problem_of(hamiltonian, seed=seed, estimate__observables=["spin_correlation"], **keys)
        state = problem.ansatz.state(parameters)
        vector, sums = ci_vector(state, hamiltonian.sector), sampled_sums(problem, state, 4)
        assert vector.max() ** 2 > 0.8 and sums["heavy_visits"].sum() > 100
        summary, (value, error) = (
            summarize(sums, 0, 0, 2),
            observables_of(problem).results(sums, 1e-11)["spin_correlation"],
        )
        energies.append((summary.energy - energy_of(hamiltonian, vector)) / summary.energy_error)
        spins.append((value - exact_observables(vector, hamiltonian.sector)["spin_correlation"])[2, 3] / error[2, 3])
    for deviations in (energies, spins):
        assert abs(np.mean(deviations)) < 4 / 12**0.5 and 0.4 < np.std(deviations) < 1.8  # four standard errors


def test_the_error_bar_sees_autocorrelation_and_weights():
    random, deviations = np.random.default_rng(0), []
    for _ in range(400):
        values = random.normal(size=(100, 1)) + 0.1 * random.normal(size=(100, 30))  # each chain hardly moves
        weights = np.exp(0.5 * values)  # moves the mean of a unit normal to about 0.5
        mean, error = weighted_mean((weights * values).sum(axis=1), weights.sum(axis=1))
        deviations.append((mean - 0.505) / error)
    assert abs(np.mean(np.abs(deviations) < 2) - 0.954) < 4 * (0.954 * 0.046 / 400) ** 0.5  # four standard errors


def test_a_fall_is_told_from_noise():
    noise = Stream(0).generator().normal(size=2000) * 1e-3
    fall, error = energy_fall(noise)
    assert abs(fall) < 4 * error < 4e-4
    fall, error = energy_fall(noise + 1 / np.arange(1, 2001))
    assert abs(fall - np.log(2) / 1000) < 4 * error


def test_an_estimate_resumes_from_sums_with_another_heavy_set():
    _, problem, state, _ = case(*CASES[0], sampler__burn_in=10, sampler__walkers=256, estimate__observables=[])
    stored = sampled_sums(problem, state, 1)
    assert len(stored["heavy_visits"]) > 2
    stored |= {name: stored[name][:2] for name in ("heavy_visits", "heavy_expected")}
    measurement, _ = chain_measurement(subject_of(problem, state), 0.0)
    measurement.restore(stored)
    np.testing.assert_array_equal(measurement.sums()["w_e"], stored["w_e"])
