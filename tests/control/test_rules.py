"""The adaptive rules: what each does to a step, and that the step applies it."""

import dataclasses
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import torch

import sannbf_hpc
from sannbf_hpc.ansatz.jacobian import FactoredJacobian, Factors
from sannbf_hpc.ansatz.shape import split_blocks
from sannbf_hpc.control.confidence import Confidence
from sannbf_hpc.control.damping import Damping
from sannbf_hpc.control.draws import DrawCount
from sannbf_hpc.control.growth import grown, wanted_size, wants_growth
from sannbf_hpc.control.rules import STEP_RULES
from sannbf_hpc.control.sizes import Size
from sannbf_hpc.control.step_size import StepSize
from sannbf_hpc.estimators.history import StepRecord, trace
from sannbf_hpc.estimators.local_energy import DrawPlan, LocalEnergy
from sannbf_hpc.estimators.summary import summarize
from sannbf_hpc.estimators.verdict import Evidence, findings
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.optimize.controls import Controls
from sannbf_hpc.optimize.direction import LastDirection
from sannbf_hpc.optimize.minsr import gram_statistics
from sannbf_hpc.optimize.updates import learning_rate
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.sampling.starts import random_configurations
from sannbf_hpc.solver.parts import first_state, optimization_of, sampler_of
from sannbf_hpc.solver.recipes import RULES
from sannbf_hpc.solver.values import Prepared
from sannbf_hpc.streams import Stream
from tests.campaign.test_run import outcome
from tests.estimators.test_observables import sampled_sums
from tests.systems import (
    chain,
    ci_vector,
    energy_of,
    ground_state,
    problem_of,
    pyscf_space,
    random_state,
    stepped,
    values_of,
    write_campaign,
)

CHAINS = {"sampler__method": "metropolis", "sampler__walkers": 128, "sampler__burn_in": 40}


@pytest.mark.parametrize("width", [20, 200, 5000])
def test_the_novelty_is_the_determinant_over_the_diagonal(width):
    rows = torch.randn(150, width, generator=torch.Generator().manual_seed(0)).double()
    weights = torch.arange(150.0).double().sin().softmax(dim=0)
    diagonal, novelty = gram_statistics(
        World(), FactoredJacobian((Factors(torch.ones(150, 1).double(), rows),)), weights
    )
    gram = (rows @ rows.T * weights.sqrt().outer(weights.sqrt())).numpy()
    assert diagonal == pytest.approx(np.exp(np.log(gram.diagonal()).mean()))
    floored = gram + 1.5e-4 * np.diag(gram.diagonal())
    assert novelty == pytest.approx(np.exp(np.linalg.slogdet(floored)[1] / 150) / diagonal)


def after(steps, problem):
    optimization, history = optimization_of(problem, "test"), []
    progress = optimization.begin(first_state(problem))
    for _ in range(steps):
        progress, record = stepped(optimization, progress)
        history.append(record)
    return optimization, progress, history


@cache
def steps_without(rule):
    """Of a chain whose few walkers are novel, and whose rate is too high, so that every rule has work to do."""
    keys = {
        "ansatz__hidden": 24,
        "sampler__walkers": 48,
        "optimizer__rate": 4.0,
        "local_energy__control_variate": False,
    }
    problem = from_lowest_mean_field(chain(16, orbitals="lowdin"), **keys)
    rules = tuple(own for own in problem.choices.rules if own != rule)
    return after(14, dataclasses.replace(problem, choices=dataclasses.replace(problem.choices, rules=rules)))[1:]


def test_screening_ends_only_when_it_has_lost_twice_running(monkeypatch):
    controlled, plain = DrawPlan(50, None, 0.4), DrawPlan(80)
    best = iter([plain, controlled, plain, plain])
    monkeypatch.setattr(DrawCount, "_best_plan", lambda *_: next(best))
    monkeypatch.setattr(Work, "of", lambda state: SimpleNamespace(breadth=8.0))
    rule = DrawCount(problem_of(chain(4)).choices)
    seen = SimpleNamespace(objective=SimpleNamespace(makes_draws=True), is_measured=True, number=1, state=None)
    seen.draws, controls = controlled, Controls(1.0, 1.0, 0.0, 0.0, controlled, None, 0.5, {})
    plans = [(controls := rule.adapted(controls, seen)).draws for _ in range(4)]
    assert plans == [controlled, controlled, controlled, plain]


def test_every_rule_in_the_table_exists():
    assert {rule.name for rule in STEP_RULES} | {"growth", "projection"} == RULES.keys() and len(RULES) <= 12


@pytest.mark.parametrize("rule", [rule.name for rule in STEP_RULES])
def test_the_step_applies_each_rule_unless_it_is_switched_off(rule):
    (usual, history), (plain, plain_history) = steps_without(None), steps_without(rule)
    assert (usual.average - plain.average).norm() > 1e-6 * usual.average.norm()
    column, sign = {
        "damping": ("damping", 1),
        "step_size": ("rate", -1),
        "momentum": ("momentum", -1),
        "whitening": ("whitening", 1),
        "exponent": ("exponent", 1),
        "moves": ("moves", 1),
    }.get(rule, (None, 0))
    assert not column or sign * (trace(history, column) - trace(plain_history, column)).mean() > 0


def test_keys_that_are_set_stay_as_they_are_and_a_set_damping_keeps_the_trust_region():
    keys = {"optimizer__damping": 0.02, "optimizer__momentum": 0.5, "optimizer__whiten": False, "sampler__thinning": 3}
    keys |= {"sampler__exponent": 1.9, "local_energy__samples": 7, "local_energy__control_variate": False}
    problem = problem_of(chain(9, 1.1), optimizer__rate=30.0, **CHAINS, **keys)
    history = after(21, problem)[2]
    for column, value in {
        "damping": 0.02,
        "momentum": 0.5,
        "whitening": 0,
        "exponent": 1.9,
        "moves": 3,
        "draws": 7,
    }.items():
        assert set(trace(history, column)) == {value}, column
    assert np.isnan(trace(history, "control")).all()
    assert all(row.rate * row.change <= 0.03 for row in history)
    assert history[-1].rate < learning_rate(problem.choices.optimizer, 21) / 2


@pytest.mark.parametrize(
    "signal, exponent, confidence", [(0.0, 1.2, 0.25), (1.0, 1.2, 30), (0.18, 1.2, 4), (np.nan, 1.2, 1), (1.0, 1.0, 1)]
)
def test_a_signal_lowers_the_damping_and_its_lack_lowers_the_rate(signal, exponent, confidence):
    draw = SimpleNamespace(walkers=Walkers(None, exponent))
    seen = SimpleNamespace(draw=draw, last_direction=LastDirection(None, None, 1e-6, signal), scheduled=1)
    controls = Controls(1.0, 1e-3, 0.9, 0.0, None, None, 1.0, kept={"diagonal": 2.0, "novelty": 0.5})
    for _ in range(400):
        controls = Confidence(None).adapted(controls, seen)
    controls = StepSize(None).adapted(Damping(None).adapted(controls, seen), seen)
    assert controls.rate == pytest.approx(min(confidence, 1))
    assert controls.damping == pytest.approx(9 * 2.0 * 0.5**2 / (1 - 0.5) / max(confidence, 1), rel=1e-3)


def test_growth_keeps_the_state_its_average_and_its_direction():
    problem = problem_of(chain(6), ansatz__jastrow=True, ansatz__layers=2, ansatz__activation="tanh", **CHAINS)
    progress, space = after(15, problem)[1], pyscf_space(problem.hamiltonian.sector)
    wider = grown(problem.ansatz, progress, Size(16, 128, 1), Stream(0))
    for vector in (lambda own: own.parameters, lambda own: own.average, lambda own: own.parameters - own.memory[0]):
        old, new = (problem.ansatz.state(vector(own), own.hidden).amplitudes(space) for own in (progress, wider))
        np.testing.assert_allclose(values_of(new), values_of(old), rtol=1e-9)


def test_new_sets_all_but_keep_the_state_and_then_take_part_in_it():
    problem = problem_of(chain(6, 1.5), ansatz__jastrow=True, ansatz__pair_rows=True, **CHAINS)
    (optimization, progress, _), sector = after(40, problem), problem.hamiltonian.sector
    larger = grown(problem.ansatz, progress, Size(8, 128, 2), Stream(0))
    old, new = (ci_vector(own.averaged_state(problem.ansatz), sector) for own in (progress, larger))
    assert np.linalg.norm(new - old) < 5e-3
    first_orbitals = []
    for _ in range(30):
        state = larger.state(problem.ansatz)
        first_orbitals.append(split_blocks(state.shape, state.parameters)[-1].view(9, 2, 2, 6, 6)[:, :, 1, :, 0].norm())
        larger = stepped(optimization, larger)[0]
    trained = ci_vector(larger.averaged_state(problem.ansatz), sector)
    assert first_orbitals[-1] > 5 * first_orbitals[0]
    assert energy_of(problem.hamiltonian, trained) < energy_of(problem.hamiltonian, old)


@pytest.mark.parametrize(
    "variance, fall, wanted",
    [(0.01, 0.0, (128, 512)), (0.01, 0.03, None), (1e-4, 0.0, None)],
    ids=["stuck", "falling", "done"],
)
def test_a_run_grows_only_if_it_is_stuck_far_from_the_end(variance, fall, wanted):
    problem = problem_of(chain(6), ansatz__hidden="auto", sampler__method="metropolis", sampler__burn_in=0)
    progress = dataclasses.replace(after(0, problem)[1], step=400)
    history = [StepRecord(energy, variance, noise=0.0, gap=1.0) for energy in np.linspace(fall, 0, 400)]
    assert wants_growth(problem.choices, progress, history) == bool(wanted)
    if wanted:
        assert wanted_size(problem.choices, progress) == (*wanted, 1)
        progress = dataclasses.replace(progress, hidden=128)
        assert wanted_size(problem.choices, progress) == (128, 1024, 1)
        among_rivals = dataclasses.replace(
            problem.choices, ansatz=dataclasses.replace(problem.choices.ansatz, most_sets=2)
        )
        assert wanted_size(among_rivals, progress.keeping(novelty=0.3)) == (128, 1024, 1)
        assert wanted_size(among_rivals, progress.keeping(novelty=0.01)) == (128, 512, 2)


def test_a_run_that_grows_and_adapts_resumes_bit_for_bit(tmp_path, monkeypatch):
    for name, value in (("growth._FIRST_CHECK", 12), ("stall._CHECK_EVERY", 12), ("stall._SLOW", np.inf)):
        monkeypatch.setattr(f"sannbf_hpc.control.{name}", value)
    campaign = write_campaign(tmp_path / "c.toml", 9)
    keys = {"sampler.burn_in": 20, "estimate.samples": 512, "optimizer.tolerance": 1e-9}
    for out, lengths in (("whole", [26]), ("broken", [7, 15, 26])):
        for steps in lengths:
            run = sannbf_hpc.run(campaign, tmp_path / out, keys | {"optimizer.steps": steps})
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")
    assert [outcome(run.folder)[1][-1][name] for name in ("hidden", "walkers")] == ["128", "1024"]
    assert run.result["parameters"] == len(run._subjects[0].state.parameters)


def test_fresh_walkers_show_weight_that_those_of_the_training_never_saw():
    """Exchanges alone keep a chain's charges, so walkers that were trained on ions never leave them."""
    keys = {"sampler__moves": "exchange", "sampler__exponent": 2, "sampler__burn_in": 30}
    problem = problem_of(chain(14, 2.0), **keys)
    problem = dataclasses.replace(
        problem, prepared=Prepared(problem.prepared.space, lowest_mean_field(problem.hamiltonian))
    )
    state = random_state(problem, 0.02)
    neutral = sampler_of(problem).start(state, Stream(1))
    ions = random_configurations(problem.hamiltonian.sector, torch.arange(512), Stream(2))
    for trained, is_flagged in ((neutral, False), (dataclasses.replace(neutral, configurations=ions), True)):
        summary = summarize(sampled_sums(problem, state, 8, trained), 0.0, 0.0, 14)
        found = findings(Evidence(summary, 0.0, np.zeros(1), "converged", 1e-3, np.inf, 1e-3))
        assert any("started afresh" in finding for finding in found) == is_flagged


def test_a_sampled_chain_of_ten_atoms_reaches_the_exact_energy_and_extrapolates_to_it(tmp_path):
    run = sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 10), tmp_path / "out", {"estimate.samples": 16384})
    exact, result = ground_state(chain(10, 1.3, orbitals="canonical"))[0], run.result
    assert result["settings"]["ansatz"]["jastrow"] and result["settings"]["sampler"]["method"] == "metropolis"
    assert -4 * run.energy_error < run.energy - exact < 8e-4 and result["converged"]  # four standard errors
    assert abs(result["extrapolated"]["energy"] - exact) < 2 * result["extrapolated"]["error"] < 1e-3


def from_lowest_mean_field(hamiltonian, **keys):
    problem = problem_of(hamiltonian, **CHAINS | keys)
    return dataclasses.replace(problem, prepared=Prepared(problem.prepared.space, lowest_mean_field(hamiltonian)))


def test_a_walkers_local_energy_is_new_at_each_step_even_where_the_novelty_is_low():
    problem = from_lowest_mean_field(chain(12, 1.3, orbitals="lowdin"), ansatz__hidden=8, sampler__walkers=512)
    optimization, progress, history = after(20, problem)
    state, sampler = progress.state(optimization.ansatz), optimization.sampler
    local_energy, unused = LocalEnergy(sampler.excitations, 0.0, 0.0), torch.zeros(512).double()
    places = [progress.walkers.configurations, sampler.draw(state, progress.walkers, Stream(0)).walkers.configurations]
    energies = [local_energy(state, own, state.amplitudes(own), unused).local for own in places]
    assert history[-1].of_rules["novelty"] < 0.05
    assert scipy.stats.spearmanr(*energies).statistic < 0.1 + 3 / np.sqrt(512)  # three standard errors


@pytest.mark.parametrize("atoms, is_raised", [(8, False), (20, True)])
def test_the_walkers_of_a_large_system_start_where_they_would_have_got_to(atoms, is_raised):
    problem = from_lowest_mean_field(chain(atoms, orbitals="lowdin"), ansatz__hidden=24)
    walkers = optimization_of(problem, "test").begin(first_state(problem)).walkers
    assert (walkers.exponent > 1.5 and walkers.thinning > 20) if is_raised else walkers.exponent < 1.25
