from dataclasses import replace

import numpy as np
import pytest

from sannbf_hpc.control.stopping import stop_reason
from sannbf_hpc.estimators.extrapolation import Extrapolated, after_step, combined, extrapolate
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.lanczos import Step
from sannbf_hpc.estimators.summary import CHAIN_SUMS, Sampling, Summary, summarize
from sannbf_hpc.estimators.verdict import Evidence, findings, step_findings
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import OptimizerKeys, Settings
from sannbf_hpc.solver.defaults import resolved

NOISE = np.random.default_rng(0).normal(size=800) * 1e-3
SAMPLING = Sampling(65536, 512, 128, 0.3, 30000, 3, 0.03, 0)
SOUND = Evidence(Summary(0.0, 1e-4, 1e-3, 1e-3, 1.0, 1e-7, 1e-6, SAMPLING), 1e-3, NOISE, "steps done", 8e-4, 0.1, 1e-4)


def changed(record, changes):
    return replace(record, **{name: value for name, value in changes.items() if hasattr(record, name)})


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"unreached": 0.1}, "collapsed"),
        ({"acceptance": 1e-3, "variance": 0.0}, "frozen"),
        ({"autocorrelation": 100}, "do not mix"),
        ({"effective_samples": 50}, "effective samples"),
        ({"largest_share": 0.8}, "heavy tail"),
        ({"energy_error": 3e-3}, "exceeds chemical accuracy"),
        ({"energies": NOISE + np.linspace(0.02, 0, 800)}, "still falling"),
        ({"energies": NOISE[:5]}, "too few"),
        ({"energies": NOISE + np.linspace(0.02, 0, 800), "stop_reason": "step limit"}, "optimizer.max_steps"),
        ({"energies": NOISE + np.linspace(-0.02, 0, 800)}, "has risen"),
        ({"stop_reason": "ran away"}, "ran away after step 800"),
        ({"upper_bound": -0.01}, "not the lowest state"),
        ({"upper_bound": -0.01, "variance_excess": 0.02}, "simpler method"),
        ({"excess": 0.002}, "variance"),
        ({"fresh_shift": 0.002, "fresh_shift_error": 2e-4}, "started afresh"),
        ({"spin_excess": 0.3}, "not spin-pure"),
    ],
)
def test_each_fault_gives_one_finding_that_names_a_key(changes, words):
    assert findings(SOUND) == [] == findings(replace(SOUND, stop_reason="step limit"))
    summary = replace(changed(SOUND.summary, changes), sampling=changed(SAMPLING, changes))
    (finding,) = findings(replace(changed(SOUND, changes), summary=summary))
    assert words in finding and any(table in finding for table in ("sampler.", "optimizer.", "estimate.", "ansatz."))


def test_an_energy_that_still_falls_is_no_fault_where_little_is_left():
    falling = replace(SOUND, energies=NOISE + np.linspace(0.02, 0, 800), stop_reason="step limit")
    assert findings(replace(falling, excess_error=4e-4)) == [] != findings(replace(falling, excess_error=8e-4))


def test_the_extrapolation_covers_the_truth_where_a_soft_excitation_has_died_out():
    """The exact energy is 0. The hard excitations have the energy 1, and the soft one 0.05."""
    soft = 0.1 * np.exp(-np.arange(400) / 30)
    history = [StepRecord(1e-4 + own, 1e-4 + 0.05 * own, noise=0.0, gap=1.0) for own in soft]
    found = after_step(history, Summary(1e-4, 1e-6, 1e-4, 1e-4, 1.0, 0.0, 0.0, None), Step(1e-5, 1e-6, 9e-5, 1e-6))
    assert -found.error < found.energy < -1e-4


@pytest.mark.parametrize(
    "energies, variance, reason",
    [
        (NOISE, 1e-4, "converged"),
        (NOISE + np.linspace(0.02, 0, 800), 1e-4, "step limit"),
        (3 * NOISE, 1e-2, "step limit"),
    ],
    ids=["flat", "falling", "flat within its noise, with a large variance"],
)
def test_the_stopping_rule(energies, variance, reason):
    history = [StepRecord(energy, variance, noise=0.0, gap=1.0) for energy in energies]
    choices = resolved(Settings(optimizer=OptimizerKeys(max_steps=800)), Sector(4, 2, 2)).optimizer
    assert stop_reason(choices, history) == reason
    assert stop_reason(choices, history, upper_bound=-0.002) == "step limit"
    sharp = replace(choices, tolerance=1e-9)
    assert stop_reason(sharp, history) == "step limit"
    relenting = replace(sharp, late_tolerance=choices.tolerance)
    assert (stop_reason(relenting, history[:400]), stop_reason(relenting, history)) == (None, reason)


@pytest.mark.parametrize("slope", [1.15, 3.0, 10.0])
def test_extrapolation_follows_a_history_that_is_steeper_than_second_order(slope):
    """The exact energy is zero, and half of the variance as drawn is noise."""
    variances = 0.1 / np.arange(1, 801)
    rows = zip(slope * variances + NOISE / 10, variances, strict=True)
    history = [StepRecord(energy, 2 * variance, noise=variance, gap=1.0) for energy, variance in rows]
    found = extrapolate(history, Summary(slope * 1e-4, 1e-6, 1e-4, 1e-4, 1.0, 0.0, 0.0, None))
    assert abs(found.energy) < 0.15 * slope * 1e-4 < found.error < slope * 1e-4


def test_two_estimates_are_weighted_and_their_disagreement_widens_the_error():
    assert combined(Extrapolated(0.0, 3.0), Extrapolated(2.5, 4.0)) == pytest.approx((0.9, 2.4))
    assert combined(Extrapolated(0.0, 3.0), Extrapolated(25, 4.0)) == pytest.approx((9, 12))


@pytest.mark.parametrize("spoilt", ["noise_w_e2", "w_e2"])
def test_one_wild_sample_neither_hides_the_variance_nor_moves_the_extrapolation(spoilt):
    """A second draw near a node once outweighed the whole scatter, and an energy 5 mHa high passed as exact."""
    sums = {name: np.zeros(1024) for name in (*CHAIN_SUMS, "heavy_expected", "heavy_visits")}
    for name, value in {"w": 1, "spin_w": 1, "noise_w": 1, "w_e2": 0.007, "w_e2_d": 0.007, "noise_w_e2": 0.003}.items():
        sums[name] += value
    calm = extrapolate([], summarize(sums, 0.0, 1e-6, 2))
    sums[spoilt][5] += 26.0
    summary = summarize(sums, 0.0, 1e-6, 2)
    found = extrapolate([], summary)
    assert summary.variance >= 0.004 - 1e-12 and found.energy == pytest.approx(calm.energy) and calm.energy < -0.004
    assert (found.error > 2 * calm.error) == (spoilt == "w_e2")


@pytest.mark.parametrize(
    "excess, excess_error, gain, is_converged",
    [(4.77e-3, 2.08e-3, 3.18e-3, False), (5.2e-3, 0.25e-3, 4.5e-3, True), (1.5e-3, 1.2e-3, 0.7e-3, True)],
    ids=["H50, which was 7.6 mHa too high", "water", "a network that is converged by itself"],
)
def test_a_lanczos_step_is_converged_only_if_what_it_leaves_is_small_within_its_error(
    excess, excess_error, gain, is_converged
):
    summary = Summary(0.0, 5e-4, 6e-3, 6e-3, 1.0, 0.0, 0.0, None)
    evidence = Evidence(summary, excess, np.zeros(1), "converged", 1e-3, np.inf, 1e-3, excess_error=excess_error)
    assert (not step_findings(evidence, gain, 7e-4)) == is_converged
