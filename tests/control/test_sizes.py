import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sannbf_hpc
from sannbf_hpc.ansatz import start
from sannbf_hpc.campaign.keeper import Keeper
from sannbf_hpc.control import growth
from sannbf_hpc.control.sizes import Means, Size, Sizing
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.hamiltonian.integrals import sector_of
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver import training
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.listener import Listener, Poll
from sannbf_hpc.solver.means import means_of
from sannbf_hpc.solver.memory import shape_of
from tests.campaign.test_run import outcome
from tests.systems import chain, ci_vector, here, problem_of, random_state, write_campaign

FEMOCO = sector_of(54, 54, 0)


def planned(means, keys=None, sector=FEMOCO, fits=lambda size: True):
    choices = resolved(settings_without_system(keys or {}), sector)
    sizing = Sizing(choices, shape_of(choices.ansatz, sector), 14, 1, fits)
    return sizing, sizing.planned(means, Size(choices.ansatz.hidden, choices.sampler.walkers, choices.ansatz.sets))


@given(st.floats(1, 1e9), st.floats(1, 100))
def test_more_work_never_buys_a_smaller_network_and_every_parameter_has_its_samples(seconds, factor):
    (sizing, less), (_, more) = (planned(Means(own, 7e10, 2, 0)) for own in (seconds, factor * seconds))
    assert sizing.parameters(more) >= sizing.parameters(less)
    samples = sizing.samples(Means(seconds, 7e10, 2, 0), less._replace(walkers=256))
    assert less.sets == 1 or samples >= 3 * sizing.parameters(less)
    assert less.walkers <= 256 or samples >= (800 if less.walkers > 1024 else 200) * less.walkers


def test_the_sizes_follow_the_machine_the_keys_and_the_memory():
    endless = Means(1e9, 1e14, 8, 8)
    assert planned(Means(math.inf, math.nan, 64, 0))[1] == Size(96, 1024, 1)
    assert planned(Means(math.inf, math.nan, 8, 2))[1] == Size(96, 8192, 1)
    assert planned(Means(math.inf, math.nan, 8, 1), sector=sector_of(20, 30, 0))[1].walkers == 4096
    assert [planned(Means(seconds, 7e10, 2, 0))[1] for seconds in (600, 0)] == [Size(96, 256, 1), Size(96, 16, 1)]
    assert planned(Means(600, 2e12, 64, 0))[1].walkers == 4096
    assert planned(endless)[1]._replace(walkers=0) == Size(384, 0, 16)
    assert planned(endless, {"sampler.walkers": 100, "ansatz.sets": 2})[1] == Size(96, 100, 2)
    assert planned(endless, {"ansatz.hidden": 50})[1]._replace(walkers=0) == Size(50, 0, 16)
    assert planned(endless, fits=lambda size: size.walkers <= 2048 and size.sets <= 2)[1] == Size(96, 2048, 2)


def test_split_sets_change_the_state_only_in_second_order(monkeypatch):
    problem = problem_of(chain(6), ansatz__jastrow=True, ansatz__pair_rows=True, ansatz__sets=2)
    state, changes = random_state(problem), []
    for size in (0.2, 0.1):
        monkeypatch.setattr(start, "_SPLIT", size)
        parameters = start.with_sets_split(state.shape, state.parameters.numpy(), np.random.default_rng(0))
        split = problem.ansatz.state(torch.from_numpy(parameters), None, 4)
        changes.append(np.linalg.norm(ci_vector(split, state.shape.sector) - ci_vector(state, state.shape.sector)))
    assert changes[0] < 0.02 and changes[0] / changes[1] == pytest.approx(4, rel=0.02)


def test_the_speed_is_measured_only_for_a_budget():
    problem = problem_of(chain(6))
    assert math.isnan(means_of(problem, math.inf).speed)
    assert means_of(problem, 5.0)._replace(speed=0) == Means(5.0, 0, 1, 0) and means_of(problem, 5.0).speed > 0


KEYS = {
    "optimizer.minutes": 60, "sampler.method": "metropolis", "ansatz.hidden": 4, "ansatz.starts": 1,
    "ansatz.correlated_start": False, "ansatz.symmetrize": False, "sampler.burn_in": 20, "estimate.samples": 512,
    "estimate.lanczos": False, "local_energy.samples": 10,
}  # fmt: skip


def test_a_run_grows_as_planned_and_keeps_its_plan_when_it_resumes_at_another_speed(tmp_path, monkeypatch):
    campaign, speeds = write_campaign(tmp_path / "c.toml", 8), iter([3e7] * 4 + [1.0])
    monkeypatch.setattr(training, "means_of", lambda problem, seconds: Means(3600, next(speeds), 1, 0))
    monkeypatch.setattr(growth, "has_stalled", lambda *_: True)
    monkeypatch.setattr(training, "stop_reason", lambda _, history, *rest: "steps done" if len(history) > 24 else None)
    whole = sannbf_hpc.run(campaign, tmp_path / "whole", KEYS).result
    assert whole["settings"]["ansatz"]["sets"] == 4 and whole["settings"]["sampler"]["walkers"] == 256

    polls = iter(range(10**6))
    monkeypatch.setattr(Keeper, "poll", lambda self: Poll(True, Interrupted("")) if next(polls) == 4 else Poll())
    with pytest.raises(Interrupted):
        sannbf_hpc.run(campaign, tmp_path / "broken", KEYS)
    sannbf_hpc.run(campaign, tmp_path / "broken", KEYS)
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("is_late, has_stalled, sets", [(False, True, 2), (True, True, 1), (False, False, 1)])
def test_a_network_grows_only_after_a_stall_and_never_too_late_to_pay(is_late, has_stalled, sets, monkeypatch):
    monkeypatch.setattr(growth, "has_stalled", lambda *_: has_stalled)
    problem = problem_of(chain(8), **{key.replace(".", "__"): value for key, value in KEYS.items()})
    monkeypatch.setattr(training, "means_of", lambda problem, seconds: Means(3600, 3e7, 1, 0))
    trainer = training.Trainer(problem, "optimize1", Listener(), None, 3600.0)
    own = trainer.begun()
    own = replace(trainer.stepped(own), progress=replace(own.progress, step=10), history=own.history * 10)
    monkeypatch.setattr(Listener, "seconds_spent", lambda self: 3600 - (1e-9 if is_late else 1800))
    assert trainer._enlarged(own).progress.sets == sets


def test_a_stage_that_sets_no_walkers_gets_the_usual_ones_after_a_stage_with_few(tmp_path):
    text = "[[stage]]\noptimizer.steps = 1\nsampler.walkers = 16\n[[stage]]\noptimizer.steps = 1\n"
    keys = {key: value for key, value in KEYS.items() if key != "optimizer.minutes"}
    sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 6, text), tmp_path / "out", keys)
    with (tmp_path / "out" / "history.csv").open() as file:
        assert [float(row["walkers"]) for row in csv.DictReader(file)] == [16, 512]


def test_inspect_plans_for_a_stated_machine(tmp_path):
    campaign = write_campaign(tmp_path / "c.toml", 24)
    usual, filled, large = (
        json.loads(here("inspect", campaign, "--json", "--set", "memory=0.6" if not own else "seed=1", *own).stdout)
        for own in ([], ["--gpus", "1"], ["--gpus", "8", "--hours", "10"])
    )
    assert (usual["walkers"], usual["sets"], filled["walkers"], filled["sets"]) == (1024, 1, 4096, 1)
    assert "steps" not in usual and usual["memory"] <= 0.6 < large["memory"]
    assert large["sets"] == 16 and 0.5 < large["steps"] * large["step_seconds"] / 36000 < 1
    assert "--hours" in here("inspect", campaign, "--hours", "0", status=2).output
