"""Runs whose lowest state is in doubt."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.campaign.keeper import Keeper
from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.pieces import Pieces
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.listener import Poll
from sannbf_hpc.starts.candidates import starts_of
from tests.campaign.test_run import outcome
from tests.systems import ground_state, here, hubbard_ring, write_fcidump

KEYS = {
    "sampler.method": "metropolis", "sampler.walkers": 96, "sampler.burn_in": 30, "ansatz.hidden": 16, "ansatz.sets": 1,
    "ansatz.symmetrize": False, "optimizer.steps": 60, "estimate.samples": 4096,
}  # fmt: skip


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    """Of eight sites with a hole and uneven bonds, and its run."""
    folder = tmp_path_factory.mktemp("ring")
    hamiltonian = hubbard_ring(8, 7, 8.0)
    unevenness = np.random.default_rng(0).normal(size=(8, 8))
    hamiltonian.one_body[:] *= 1 + 0.03 * (unevenness + unevenness.T)
    sannbf_hpc.run(write_fcidump(folder / "FCIDUMP", hamiltonian), folder / "whole", KEYS)
    return folder, ground_state(hamiltonian)[0]


def test_the_result_and_the_report_list_the_starts_and_the_step_is_a_bound(ring):
    folder, exact = ring
    result = json.loads((folder / "whole" / "result.json").read_text())
    winner, runner_up, *_ = result["starts"]
    assert result["checked"]["by"] == "race" and result["checked"]["starts"] == len(result["starts"])
    assert winner["steps"] >= runner_up["steps"] >= 24 and winner["energy"] < winner["first_energy"]
    step = result["lanczos"]
    assert step["bound"] and not step["exact"] and exact - 4 * step["error"] < step["energy"] < result["energy"]
    assert result["extrapolated"]["energy"] <= step["energy"]
    here("report", folder / "whole")
    page = (folder / "whole" / "report" / "report.html").read_text(encoding="utf-8")
    assert runner_up["pattern"] in page and f"{step['energy']:.6f}" in page


def test_a_run_that_is_stopped_in_its_race_and_its_lanczos_step_ends_as_an_unbroken_one(ring, tmp_path, monkeypatch):
    folder = ring[0]
    stages, stopped = [], []
    real_update = Keeper.update
    monkeypatch.setattr(Keeper, "update", lambda self, status: stages.append(status.stage) or real_update(self, status))

    def poll(_):
        if stages and stages.count(stages[-1]) == 2 and stages[-1] not in stopped:
            stopped.append(stages[-1])
            return Poll(True, Interrupted("stopped"))
        return Poll()

    monkeypatch.setattr(Keeper, "poll", poll)
    while not (tmp_path / "result.json").exists():
        try:
            sannbf_hpc.run(folder / "FCIDUMP", tmp_path, KEYS)
        except Interrupted:
            continue
    assert {"heat1", "heat2", "race", "lanczos1"} <= set(stopped) and outcome(tmp_path) == outcome(folder / "whole")
    assert sannbf_hpc.load(tmp_path).result["lanczos"] == sannbf_hpc.load(folder / "whole").result["lanczos"]


def test_a_chain_has_no_rival_and_makes_no_step_in_a_race(tmp_path, monkeypatch):
    steps, real_step = [], Optimization.step
    monkeypatch.setattr(Optimization, "step", lambda *given: steps.append(1) or real_step(*given))
    hamiltonian = hubbard_ring(8, 8, 8.0)
    keys = KEYS | {"optimizer.steps": 3, "estimate.samples": 256, "estimate.lanczos": False}
    result = sannbf_hpc.run(write_fcidump(tmp_path / "FCIDUMP", hamiltonian), tmp_path / "out", keys).result
    assert len(steps) == 3 and result["checked"]["by"] == "mean fields" and "lanczos" not in result


def test_ions_whose_spins_lie_at_angles_get_a_start_below_every_collinear_state():
    """Spins 3/2, 3/2 and 2 couple to S = 1 in three ways. The one collinear pattern is the highest, by 1.8 mHa."""
    hamiltonian = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/open_shell_systems.py"))["system"](87)[1]
    choices = resolved(settings_without_system({"sampler.method": "metropolis"}), hamiltonian.sector).ansatz
    starts = starts_of(hamiltonian, [lowest_mean_field(hamiltonian)], [], choices, Pieces())
    assert starts.has_close_states
    ci = FullCI(hamiltonian)  # from a random vector: PySCF's own guess leads to an excited state
    nothing = np.zeros((1, len(ci.configurations)))
    preconditioner = ci.preconditioner(nothing[0])
    vectors, tolerance = ci.with_random_parts(nothing, preconditioner)
    exact = next(own for own in ci.iterates(vectors, preconditioner, tolerance) if own.is_last)
    assert 0 < starts.ranked[0].energy - exact.energies[0] < 8e-4


def test_the_exact_energy_is_added_to_a_stored_run_and_shows_a_wrong_state(tmp_path):
    hamiltonian = hubbard_ring(6, 5)
    keys = {"optimizer.steps": 5, "estimate.lanczos": False}
    run = sannbf_hpc.run(write_fcidump(tmp_path / "FCIDUMP", hamiltonian), tmp_path / "out", keys)
    assert "by diagonalization" in here("estimate", run.folder, "--set", "estimate.lanczos=true").stdout
    result = sannbf_hpc.load(run.folder).result
    assert result["lanczos"]["energy"] == pytest.approx(ground_state(hamiltonian)[0], abs=1e-8)
    assert result["lanczos"]["exact"] and result["lanczos"]["converged"] and result["checked"]["by"] == "exact"
    assert result["energy"] == pytest.approx(run.energy, abs=1e-9) and not result["converged"]
    assert any("above the exact one, which `lanczos` has" in text for text in result["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["two_octahedra.toml", "doped_ring.fcidump", "triangular.fcidump", "manganese_dimer.fcidump"]
)
@pytest.mark.parametrize("keys", [{}, {"sampler.method": "metropolis"}], ids=["default", "chains"])
def test_many_open_shells_end_in_the_lowest_state(name, keys, data, tmp_path):
    exact = json.loads((data / "open_shells" / "expected.json").read_text())[name]["energy"]
    run = sannbf_hpc.run(data / "open_shells" / name, tmp_path, keys)
    assert abs(run.energy - exact) < 1.6e-3


@pytest.mark.slow
def test_the_starts_of_a_doped_ring_have_each_character_and_the_lowest_comes_first():
    """Seven electrons on twelve sites have the momentum 2π/6. By one determinant each, 0 would rank far ahead of it."""
    hamiltonian = hubbard_ring(12, 7, 9.0)
    choices = resolved(settings_without_system({"sampler.method": "metropolis"}), hamiltonian.sector).ansatz
    starts = starts_of(hamiltonian, [lowest_mean_field(hamiltonian)], [], choices, Pieces()).ranked
    shifts = [float(own.projector.characters[own.projector.group.targets[:, 0] == 1][0]) for own in starts]
    assert shifts[0] == pytest.approx(0.5) and len(set(shifts)) == 6
