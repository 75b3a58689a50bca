"""The symmetries of the integrals, and states that are projected on them."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pyscf import fci

import sannbf_hpc
from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.control.projection import symmetry_search
from sannbf_hpc.estimators.local_energy import DrawPlan, LocalEnergy
from sannbf_hpc.estimators.summary import Summary
from sannbf_hpc.estimators.verdict import Evidence, findings
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.kernels import make_kernels
from sannbf_hpc.kernels.bits import pack, unpack
from sannbf_hpc.kernels.interface import Symmetries
from sannbf_hpc.optimize.minsr import minsr
from sannbf_hpc.optimize.safeguards import Fallback
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.listener import Listener
from sannbf_hpc.solver.parts import optimization_of
from sannbf_hpc.solver.training import Trainer
from sannbf_hpc.solver.values import Training
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.permutations import Permutations, symmetries_of
from sannbf_hpc.symmetry.projection import Projected, Projector
from sannbf_hpc.symmetry.search import SymmetrySearch
from sannbf_hpc.symmetry.subgroups import TRIVIAL, Operators
from tests.campaign.test_run import outcome
from tests.systems import (
    CPU,
    apply_hamiltonian,
    chain,
    ci_vector,
    electron_counts,
    energy_of,
    hubbard_ring,
    problem_of,
    pyscf_space,
    random_hamiltonian,
    random_state,
    values_of,
    write_fcidump,
)

SMOOTH = {"ansatz__activation": "tanh", "ansatz__jastrow": True, "ansatz__pair_rows": True}


def matrix_of(permutations, number):
    size = permutations.targets.shape[1]
    matrix = np.zeros((size, size))
    matrix[permutations.targets[number], np.arange(size)] = permutations.signs[number]
    return matrix


def scrambled(hamiltonian):
    """With its orbitals in a random order and of random signs, as a localization leaves them."""
    random, size = np.random.default_rng(3), hamiltonian.sector.orbitals
    return rotated(hamiltonian, np.eye(size)[random.permutation(size)] * random.choice([-1, 1], size))


def groups_in(operators):
    found, newest = set(), {TRIVIAL}
    while newest:
        newest = {own for group in newest for own in operators.extensions(group)} - found
        found |= newest
    return sorted(found, key=lambda group: (len(group), group))


def projector_of(operators, group):
    numbers, characters = operators.split(group)
    return Projector(operators.permutations.take(numbers), characters)


def projected_state(order, electrons=5, **keys):
    problem = problem_of(scrambled(hubbard_ring(6, electrons)), **SMOOTH, **keys)
    operators = Operators(symmetries_of(problem.hamiltonian), electrons)
    group = [group for group in groups_in(operators) if len(group) == order][-1]
    return problem, Projected.of(random_state(problem), projector_of(operators, group))


@pytest.mark.parametrize(
    "make, order",
    [
        (lambda: hubbard_ring(6, 6), 12),
        (lambda: hubbard_ring(7, 5), 14),
        (lambda: chain(6, orbitals="lowdin"), 2),
        (lambda: random_hamiltonian(5, 2, 2), 1),
    ],
    ids=["hexagon", "heptagon", "chain", "random"],
)
def test_all_symmetries_are_found_whatever_the_orbitals_order_and_signs(make, order):
    hamiltonian = scrambled(make())
    found = symmetries_of(hamiltonian)
    assert len(found) == order and (matrix_of(found, 0) == np.eye(hamiltonian.sector.orbitals)).all()
    for number in range(order):
        image = rotated(hamiltonian, matrix_of(found, number))
        np.testing.assert_allclose(image.one_body, hamiltonian.one_body, atol=1e-8)
        np.testing.assert_allclose(image.two_body, hamiltonian.two_body, atol=1e-8)


def test_one_integral_of_four_orbitals_breaks_a_symmetry():
    ring = hubbard_ring(7, 6)
    two_body = ring.two_body.copy()
    one, other = ring.pairs[0, 1], ring.pairs[3, 6]
    two_body[one, other] = two_body[other, one] = 0.01
    assert len(symmetries_of(dataclasses.replace(ring, two_body=two_body))) == 1


def test_the_search_ends_among_equal_and_uncoupled_orbitals():
    atoms = dataclasses.replace(hubbard_ring(14, 14), one_body=np.zeros((14, 14)))
    found = symmetries_of(atoms)
    assert 1 < len(found) <= 512
    assert all(1 < len(group) <= 16 for group in Operators(found, 14).extensions(TRIVIAL))


@pytest.mark.parametrize("size", [1, 7, 8, 9, 64, 65, 130])
def test_permuted_strings_have_the_signs_of_their_creators(size, backend):
    random = np.random.default_rng(size)
    moves = Permutations(np.array([random.permutation(size) for _ in range(3)]), random.choice([-1, 1], (3, size)))
    occupied = random.random((5, 2, size)) < 0.5
    symmetries = Symmetries(moves.targets, moves.signs, np.array([1.0, -0.5, 2.0]))
    images, factors = make_kernels(backend, CPU).images(symmetries, pack(torch.tensor(occupied)))
    images, signs = images.unflatten(0, (5, 3)), factors.numpy() / symmetries.characters
    for number in range(3):
        matrix = matrix_of(moves, number)
        moved = occupied @ np.abs(matrix).T > 0
        np.testing.assert_array_equal(unpack(images[:, number], size), moved)
        for sample, pairs in enumerate(zip(moved, occupied, strict=True)):
            minors = [np.linalg.det(matrix[new][:, old]) for new, old in zip(*pairs, strict=True)]
            assert signs[sample, number] == np.prod(minors)


@pytest.mark.parametrize("electrons", [4, 5])
def test_every_group_gives_a_projector_that_commutes_with_the_hamiltonian_and_keeps_the_spin(electrons):
    hamiltonian = scrambled(hubbard_ring(6, electrons))
    sector, counts = hamiltonian.sector, electron_counts(hamiltonian.sector)
    state = random_state(problem_of(hamiltonian, **SMOOTH))
    operators = Operators(symmetries_of(hamiltonian), electrons)
    groups = groups_in(operators)
    assert [len(group) for group in groups].count(6) == 4  # the rotations, with the momenta 0, ±1, ±2 and 3
    for group in groups:
        projector = projector_of(operators, group)

        def applied(vector, projector=projector):
            moves = (matrix_of(projector.group, number) for number in range(len(projector)))
            images = [fci.addons.transform_ci(vector, counts, move) for move in moves]
            return np.tensordot(projector.characters, images, 1) / (projector.characters**2).sum()

        vector = ci_vector(Projected.of(state, projector), sector)
        wanted = applied(ci_vector(state, sector))
        np.testing.assert_allclose(vector, wanted / np.linalg.norm(wanted), atol=1e-10)
        product = apply_hamiltonian(hamiltonian, vector)
        np.testing.assert_allclose(applied(product), product, atol=1e-9)
        assert fci.spin_op.spin_square0(vector, 6, counts)[0] == pytest.approx(sector.spin_squared, abs=1e-9)


@pytest.mark.parametrize("order", [2, 6])
def test_the_step_of_a_projected_state_is_that_of_its_finite_differences(order):
    """The two orders have the output layer's Gram matrix from its factors, and from the layer written out."""
    problem, state = projected_state(order)
    space = pyscf_space(problem.hamiltonian.sector)
    samples = space[state.amplitudes(space).largest_first()[:140]]
    shifts = 1e-6 * torch.eye(len(state.parameters)).double()
    logs = [
        torch.stack([state.with_parameters(state.parameters + side * own).amplitudes(samples).log for own in shifts])
        for side in (1, -1)
    ]
    rows = ((logs[0] - logs[1]) / 2e-6).T
    weights, residuals = torch.arange(140.0).double().sin().softmax(dim=0), torch.arange(140.0).double().cos()
    centred = (rows - weights @ rows) * weights.sqrt()[:, None]
    wanted = centred.T @ torch.linalg.solve(centred @ centred.T + 0.1 * torch.eye(140), weights.sqrt() * residuals)
    jacobian = state.jacobian(samples)
    np.testing.assert_allclose(minsr(World(), jacobian, residuals, weights, 0.1), wanted, atol=1e-6)
    found = jacobian.times(wanted)
    np.testing.assert_allclose(found - weights @ found, centred @ wanted / weights.sqrt(), atol=1e-6)


@pytest.mark.parametrize("backend", ["numba", "torch", "warp"])
def test_without_backflow_the_control_variate_of_a_projected_state_leaves_no_noise(backend):
    problem, state = projected_state(6, ansatz__backend=backend)
    parameters = state.parameters.clone()
    last = parameters[: -state.shape.jastrow_size][-np.prod(state.shape.blocks[-1]) :].view(state.shape.blocks[-1])
    last[:-1] = 0
    last[:, state.shape.outputs :] = 0
    parameters[-state.shape.jastrow_size : -6] = 0  # its linear part stays, and weighs the images differently
    state, space = state.with_parameters(parameters), pyscf_space(problem.hamiltonian.sector)
    vector = values_of(state.amplitudes(space))
    heaviest = np.argsort(-np.abs(vector))[:40]
    exact = apply_hamiltonian(problem.hamiltonian, vector.reshape(20, 15)).ravel()[heaviest] / vector[heaviest]
    batch = state, space[heaviest], state.amplitudes(space[heaviest]), torch.full([40], 0.3).double()
    for control, is_exact in ((1.0, True), (None, False)):
        drawn = LocalEnergy(problem.excitations, 0.0, np.inf, DrawPlan(2, None, control))(*batch).local
        assert np.allclose(drawn, exact, atol=1e-3) == is_exact


def test_characters_that_a_symmetry_makes_degenerate_are_no_rivals():
    """A square's two mirrors through its corners have four characters, and a rotation swaps two of them."""
    operators = Operators(symmetries_of(scrambled(hubbard_ring(4, 3))), 3)
    rivals = [len(operators.characters_like(group)) for group in groups_in(operators) if len(group) == 4]
    assert sorted(rivals) == [2] * 7 + [3] * 4  # with the rotations' three momenta, 0, ±1 and 2


def searched(problem, state, excess):
    optimization = optimization_of(problem, "test")
    operators = Operators(symmetries_of(problem.hamiltonian), problem.hamiltonian.sector.particles)
    progress = optimization.begin(state, optimization.sampler.start(state, optimization.stream))
    search = symmetry_search(optimization, operators, progress, excess, lambda: None)
    return operators, search.best(Stream(0))


def test_the_search_finds_the_best_projection_and_its_gain():
    hamiltonian = scrambled(hubbard_ring(6, 6))
    problem = problem_of(hamiltonian, sampler__method="metropolis", sampler__walkers=256, **SMOOTH)
    state = random_state(problem, 0.03)

    def energy(projector):
        return energy_of(hamiltonian, ci_vector(Projected.of(state, projector), hamiltonian.sector))

    operators, gain = searched(problem, state, 0.01)
    before = energy(projector_of(operators, TRIVIAL))
    assert abs(before - energy(gain.projector) - gain.energy) < 4 * gain.error < gain.energy / 2  # standard errors
    assert energy(gain.projector) == min(energy(projector_of(operators, own)) for own in groups_in(operators))
    assert gain.projector.doubt == 0 and searched(problem, state, 10 * gain.energy)[1] is None


def test_a_symmetry_that_hardly_leads_is_doubted_and_the_verdict_says_so(monkeypatch):
    monkeypatch.setattr("sannbf_hpc.symmetry.search._WORTH_PROJECTING", 0.0)  # however much is left
    hamiltonian = hubbard_ring(7, 6)
    problem = problem_of(hamiltonian, sampler__method="metropolis", sampler__walkers=128, **SMOOTH)
    state = random_state(problem, 0.03)
    operators, sure = searched(problem, state, 0.0)
    momenta = [projector_of(operators, group) for group in groups_in(operators) if len(group) == 7]
    energies = [energy_of(hamiltonian, ci_vector(Projected.of(state, own), hamiltonian.sector)) for own in momenta]
    lead = np.diff(np.sort(energies))[0]
    excess = 6 * sure.energy
    doubt = searched(problem, state, excess)[1].projector.doubt
    assert 0 < excess - lead < doubt < excess - lead + 8 * sure.error  # it adds two errors of a difference

    summary = Summary(0.0, 1e-5, 1e-9, 1e-9, 1.0, 0.0, 1e-6, None)
    for own, count in ((doubt, 1), (0.0, 0)):
        found = findings(Evidence(summary, 0.0, np.zeros(1), "converged", 1e-3, np.inf, 1e-3, symmetry_doubt=own))
        assert len(found) == count and all("too close to rule out" in finding for finding in found)


@pytest.fixture
def stalling(monkeypatch):
    """Every run stalls at step 6, and takes any projection that gains."""
    for name, value in (("projection._FIRST_SEARCH", 6), ("stall._CHECK_EVERY", 6), ("stall._SLOW", np.inf)):
        monkeypatch.setattr(f"sannbf_hpc.control.{name}", value)
    monkeypatch.setattr("sannbf_hpc.symmetry.search._WORTH_PROJECTING", 0.0)
    for module in ("defaults", "recipes"):
        monkeypatch.setattr(f"sannbf_hpc.solver.{module}.SMALL_SPACE", 0)


@pytest.mark.parametrize("seconds, steps, images", [(12, 8, 1), (40, 29, 8)])
def test_a_budget_begins_no_late_search_and_leaves_a_projected_state_its_estimate(
    seconds, steps, images, stalling, tmp_path, monkeypatch
):
    """The clock counts a second for each step. Three are for closing, and a tenth or else eight for the estimate."""
    made, real_step = [], Optimization.step
    monkeypatch.setattr(Optimization, "step", lambda *given: made.append(1) or real_step(*given))
    for module in ("solver.listener", "campaign.run"):
        monkeypatch.setattr(f"sannbf_hpc.{module}.time", SimpleNamespace(monotonic=lambda: 1.0 + len(made)))
    keys = {"sampler.burn_in": 20, "sampler.walkers": 128, "estimate.samples": 256, "ansatz.hidden": 12}
    path = write_fcidump(tmp_path / "ring.fcidump", hubbard_ring(8, 6))
    run = sannbf_hpc.run(path, tmp_path / "out", keys | {"optimizer.minutes": (seconds - 0.01) / 60})
    assert run.result["steps"] == steps and int(outcome(run.folder)[1][-1]["images"]) == images


def test_a_stalled_run_is_projected_and_resumes_and_serves_as_a_lower_state(stalling, tmp_path):
    hamiltonian = hubbard_ring(8, 6)
    path = write_fcidump(tmp_path / "ring.fcidump", hamiltonian)
    keys = {"sampler.burn_in": 20, "sampler.walkers": 128, "estimate.samples": 2048, "ansatz.hidden": 12}
    for out, lengths in (("whole", [10]), ("broken", [5, 8, 10])):
        for steps in lengths:
            run = sannbf_hpc.run(path, tmp_path / out, keys | {"optimizer.steps": steps})
            progress = run._subjects[0].training.progress
            assert steps != 8 or torch.equal(progress.average, progress.parameters)  # it holds nothing from before
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")
    images = [int(row["images"]) for row in outcome(run.folder)[1]]
    assert images[:6] == [1] * 6 and images[6] > 1 and any("projected" in note for note in run.result["notes"])
    vector = ci_vector(run._subjects[0].state, hamiltonian.sector)
    assert abs(run.energy - energy_of(hamiltonian, vector)) < 4 * run.energy_error  # four standard errors

    above = sannbf_hpc.run(path, tmp_path / "above", keys | {"optimizer.steps": 7, "excited.below": str(run.folder)})
    assert len(above._subjects[0].problem.below[0].projector) == images[-1]
    plain = sannbf_hpc.run(path, tmp_path / "plain", keys | {"optimizer.steps": 7, "ansatz.symmetrize": False})
    assert {row["images"] for own in (above, plain) for row in outcome(own.folder)[1]} == {"1"}


def test_a_later_stage_keeps_the_projector_only_for_integrals_that_have_its_symmetry():
    problem, state = projected_state(6, optimizer__steps=1, sampler__method="metropolis", sampler__walkers=32)
    progress = dataclasses.replace(optimization_of(problem, "test").begin(state.base), projector=state.projector)
    earlier = Training(progress, [], Fallback.at(progress), "")
    tilted = dataclasses.replace(problem.hamiltonian, one_body=problem.hamiltonian.one_body + np.diag(np.arange(6) / 9))
    for hamiltonian, images in ((problem.hamiltonian, 6), (tilted, 1)):
        later = problem_of(hamiltonian, optimizer__steps=1, sampler__method="metropolis", sampler__walkers=32, **SMOOTH)
        listener = Listener()
        Trainer(later, "optimize2", listener, earlier, np.inf).run()
        assert listener.require("optimize2").value.history[0].images == images


def test_the_doubt_about_a_symmetry_widens_the_error_of_the_extrapolation(stalling, tmp_path, monkeypatch):
    monkeypatch.setattr("sannbf_hpc.solver.preparation.survey_states", lambda *_: Survey())
    keys = {"sampler.burn_in": 20, "sampler.walkers": 128, "estimate.samples": 256, "optimizer.steps": 7}
    path = write_fcidump(tmp_path / "ring.fcidump", hubbard_ring(8, 6))
    errors = []
    for doubt in (0.0, 2.0):
        monkeypatch.setattr(SymmetrySearch, "_doubt", lambda *_, doubt=doubt: doubt)
        run = sannbf_hpc.run(path, tmp_path / str(doubt), keys | {"ansatz.hidden": 12, "estimate.lanczos": False})
        errors.append(run.result["extrapolated"]["error"])
    assert errors[1] == pytest.approx(np.hypot(errors[0], 2.0))
