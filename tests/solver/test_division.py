"""The division of a time budget between the last steps and the Lanczos step."""

from types import SimpleNamespace

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.lanczos import Step
from sannbf_hpc.estimators.residuals import ResidualSpan
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.division import best_seconds
from sannbf_hpc.solver.listener import Poll
from tests.systems import chain, ground_state, write_fcidump

CANDIDATES = np.linspace(40, 300, 27)


@pytest.mark.parametrize("noise", [1e-4, 3e-3, 1e-2, 3e-2, 1.0])
def test_the_seconds_give_nearly_the_lowest_bound_of_a_run_whose_course_is_known(noise):
    """A step takes a second, and the error falls as the root of the steps. The Lanczos step leaves 60% of it."""
    history = [StepRecord(0.2 / step**0.5, 0.0) for step in range(1, 601)]
    pilot = Step(0.0, noise / 20**0.5, 1e3, noise / 20**0.5)

    def bound(seconds):
        return 0.6 * 0.2 / (950 - seconds) ** 0.5 + noise / seconds**0.5

    found = best_seconds(CANDIDATES, pilot, 20.0, history, 350 - CANDIDATES)
    assert bound(found) - bound(CANDIDATES).min() < 0.05 * np.ptp(bound(CANDIDATES))


def test_a_gain_that_is_barely_seen_gets_the_seconds_to_show_it_however_much_the_steps_gain():
    history = [StepRecord(100 / step**0.5, 0.0) for step in range(1, 601)]
    barely, clearly = (Step(0.0, 1e-3, gain, 1e-3) for gain in (2.01e-3, 1e-2))
    assert best_seconds(CANDIDATES, barely, 20.0, history, 350 - CANDIDATES) == 9 * 20
    assert best_seconds(CANDIDATES, clearly, 20.0, history, 350 - CANDIDATES) == CANDIDATES[0]


@pytest.fixture
def work(monkeypatch):
    """The clock counts a second for each step, and a tenth for each round of a Lanczos step."""
    done, real_step, real_terms = [], Optimization.step, ResidualSpan.terms
    monkeypatch.setattr(Optimization, "step", lambda *given: done.append("step") or real_step(*given))
    monkeypatch.setattr(ResidualSpan, "terms", lambda *given: done.append("round") or real_terms(*given))
    clock = SimpleNamespace(monotonic=lambda: 1.0 + done.count("step") + done.count("round") / 10)
    for module in ("solver.listener", "campaign.run"):
        monkeypatch.setattr(f"sannbf_hpc.{module}.time", clock)
    return done


def test_a_quiet_pilot_gives_the_training_more_of_the_budget_and_is_not_run_again(work, tmp_path, monkeypatch):
    hamiltonian = chain(6, 1.4)
    path = write_fcidump(tmp_path / "h6.fcidump", hamiltonian)
    keys = {
        "ansatz.hidden": 4, "sampler.method": "metropolis", "sampler.walkers": 256,
        "sampler.burn_in": 20, "estimate.samples": 512, "optimizer.rate": 0.02, "optimizer.minutes": 2,
    }  # fmt: skip

    def poll(_):
        is_due = work.count("step") == 80 and work[-1] == "step"
        return Poll(True, Interrupted("by the test")) if is_due else Poll()

    with monkeypatch.context() as stopping:
        stopping.setattr("sannbf_hpc.campaign.keeper.Keeper.poll", poll)
        with pytest.raises(Interrupted):
            sannbf_hpc.run(path, tmp_path / "out", keys)
    assert "round" in work
    before = len(work)
    result = sannbf_hpc.run(path, tmp_path / "out", keys).result
    assert work[before:] == sorted(work[before:], reverse=True)  # steps, and only then rounds
    assert result["stop_reason"] == "time limit" and result["steps"] > 0.8 * 120 and 110 < result["seconds"] <= 120
    step = result["lanczos"]
    assert step["gain"] > 6 * step["gain_error"] and step["energy"] > ground_state(hamiltonian)[0] - 3 * step["error"]
