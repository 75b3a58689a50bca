from dataclasses import replace

import numpy as np
import pytest

from sannbf_hpc.estimators.summary import Sampling, Summary
from sannbf_hpc.estimators.verdict import Evidence, findings
from sannbf_hpc.optimize.step import StepRecord
from sannbf_hpc.optimize.stopping import stop_reason
from sannbf_hpc.settings import Optimizer

NOISE = np.random.default_rng(0).normal(size=800) * 1e-3
SAMPLING = Sampling(65536, 512, 128, 0.3, 30000, 3, 0.03, 0)
SOUND = Evidence(Summary(-1.0, 1e-4, 1e-3, 1e-3, 1e-7, 1e-6, SAMPLING), NOISE, "steps done", 8e-4, -0.9, 1e-4)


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
        ({"stop_reason": "step limit"}, "limit of 800"),
        ({"stop_reason": "ran away"}, "ran away at step 800"),
        ({"mean_field_energy": -1.01}, "above the unrestricted mean field"),
        ({"likely_excess": 0.01}, "variance"),
        ({"spin_excess": 0.3}, "not spin-pure"),
    ],
)
def test_each_fault_gives_one_finding_that_names_a_key(changes, words):
    assert findings(SOUND) == []
    summary = replace(changed(SOUND.summary, changes), sampling=changed(SAMPLING, changes))
    (finding,) = findings(replace(changed(SOUND, changes), summary=summary))
    assert words in finding and any(table in finding for table in ("sampler.", "optimizer.", "estimate.", "ansatz."))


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
    history = [StepRecord(energy, variance, *[1.0] * 6, 0.0, 1.0) for energy in energies]
    assert stop_reason(Optimizer(max_steps=800), history) == reason


@pytest.mark.parametrize(
    "usual_variance, last, reason",
    [
        (0.17, [(0.3, 15.0), (0.4, 23.0), (0.3, 16.0), (0.11, 7.0)], "ran away"),
        (0.17, [(30.0, 600.0), (0.0, 0.2), (30.0, 600.0), (30.0, 600.0)], None),
        (0.17, [(-0.3, 15.0)] * 4, None),
        (1e-8, [(0.1, 0.01)] * 4, None),
        (5.0, [(0.6, 15.0)] * 4, None),
    ],
    ids=["as on Cr2", "outliers", "a way down", "an excited state leaves the one below", "always noisy"],
)
def test_a_runaway_stops_a_run_unless_its_steps_are_fixed(usual_variance, last, reason):
    trace = [(energy, usual_variance) for energy in NOISE[:207]] + last
    history = [StepRecord(energy, variance, 0.2, 500, *[1.0] * 6) for energy, variance in trace]
    assert stop_reason(Optimizer(), history) == reason
    assert stop_reason(Optimizer(steps=800), history) is None
