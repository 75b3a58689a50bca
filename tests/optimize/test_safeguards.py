"""A run whose energy runs away goes back to a sound state."""

import dataclasses

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.optimize.safeguards import MOST_SETBACKS, has_run_away
from sannbf_hpc.optimize.step import Optimization
from tests.campaign.test_run import outcome
from tests.systems import chain, ground_state, here, write_campaign

NOISE = np.random.default_rng(0).normal(size=207) * 1e-3


@pytest.mark.parametrize(
    "usual_variance, last, ran_away",
    [
        (0.17, [(0.3, 15.0), (0.4, 23.0), (0.3, 16.0), (0.11, 7.0)], True),
        (0.17, [(30.0, 600.0), (0.0, 0.2), (30.0, 600.0), (30.0, 600.0)], False),
        (0.17, [(-0.3, 15.0)] * 4, False),
        (1e-8, [(0.1, 0.01)] * 4, False),
        (5.0, [(0.6, 15.0)] * 4, False),
    ],
    ids=["as on Cr2", "outliers", "a way down", "an excited state leaves the one below", "always noisy"],
)
def test_what_counts_as_running_away(usual_variance, last, ran_away):
    trace = [(energy, usual_variance) for energy in NOISE] + last
    assert has_run_away([StepRecord(energy, variance, distinct=500) for energy, variance in trace]) == ran_away


def spoil_after_step_60(monkeypatch, times):
    """The parameters turn to noise and the energy soars, until the run has gone back so many times."""
    real_step = Optimization.step

    def step(optimization, progress, *given):
        following, record = real_step(optimization, progress, *given)
        if following.step <= 60 or progress.setbacks >= times:
            return following, record
        noise = (1e3 * following.parameters).sin()
        return dataclasses.replace(following, parameters=noise, average=noise), record._replace(energy=9, variance=99)

    monkeypatch.setattr(Optimization, "step", step)


@pytest.mark.parametrize("length", [{"optimizer.steps": 150}, {}], ids=["fixed steps", "until converged"])
def test_a_run_goes_back_and_still_reaches_the_exact_energy(length, tmp_path, monkeypatch):
    spoil_after_step_60(monkeypatch, 1)
    run = sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 4), tmp_path / "out", length)
    assert run.energy == pytest.approx(ground_state(chain(4, 1.3))[0], abs=1e-4)
    assert run.result["converged"] and "ran away 1 time" in run.result["notes"][0]
    assert max(float(row["variance"]) for row in outcome(run.folder)[1]) < 1


def test_the_sound_state_is_in_the_checkpoint_and_a_resumed_run_repeats_bit_for_bit(tmp_path, monkeypatch):
    spoil_after_step_60(monkeypatch, 1)
    campaign = write_campaign(tmp_path / "c.toml", 4)
    for out, lengths in (("whole", [90]), ("broken", [62, 90])):
        for steps in lengths:
            sannbf_hpc.run(campaign, tmp_path / out, {"optimizer.steps": steps})
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


def test_a_run_that_keeps_running_away_ends_flagged_on_a_sound_state_and_more_steps_do_not_hide_it(
    tmp_path, monkeypatch
):
    spoil_after_step_60(monkeypatch, MOST_SETBACKS + 1)
    campaign = write_campaign(tmp_path / "c.toml", 4)
    for steps in (100, 200):
        assert "ran away" in here("run", campaign, "--out", tmp_path / "out", f"--set=optimizer.steps={steps}").stdout
        run = sannbf_hpc.load(tmp_path / "out")
        assert not run.result["converged"] and run.result["steps"] < 60
        assert run.energy == pytest.approx(ground_state(chain(4, 1.3))[0], abs=5e-3)
