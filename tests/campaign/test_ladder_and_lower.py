"""Spin ladders, and excited states of one spin."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import fci

import sannbf_hpc
from sannbf_hpc.campaign.ladder import ladder_of
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.store.files import FORMAT
from tests.systems import chain, ci_vector, ground_state, here, write_campaign


def singlets(hamiltonian, count):
    size, half = hamiltonian.sector.orbitals, hamiltonian.sector.n_alpha
    values, vectors = fci.direct_spin1.kernel(hamiltonian.one_body, hamiltonian.two_body, size, (half, half), nroots=24)
    spins = [fci.spin_op.spin_square0(vector, size, (half, half))[0] for vector in vectors]
    return (values + hamiltonian.core_energy)[np.abs(spins) < 0.1][:count]


def test_a_ladder_has_the_exact_gaps_and_its_runs_serve_the_other_commands(tmp_path):
    campaign, out = write_campaign(tmp_path / "c.toml", 4), tmp_path / "out"
    assert "antiferromagnetic" in here("ladder", campaign, "--out", out).stdout
    ladder = json.loads((out / "ladder.json").read_text())
    exact = np.array([ground_state(chain(4, 1.3, spin=spin))[0] for spin in (0, 2, 4)])
    np.testing.assert_allclose([rung["gap"] for rung in ladder["rungs"]], exact - exact[0], atol=2e-4)
    assert ladder["j"] == pytest.approx(np.polyfit([0, 1, 3], exact, 1)[0], abs=2e-4) and ladder["format"] == FORMAT
    assert len(json.loads(here("status", out, "--json").stdout)["runs"]) == 3

    stages = {path: path.stat().st_mtime_ns for path in out.glob("*/stages/*/*.h5")}
    pair = json.loads(here("ladder", campaign, "--out", out, "--spins", "2,0", "--json").stdout)
    assert pair["j"] == pytest.approx(ladder["rungs"][1]["gap"])
    assert stages == {path: path.stat().st_mtime_ns for path in out.glob("*/stages/*/*.h5")}


def test_the_spins_of_a_ladder_share_one_wall_time(tmp_path, monkeypatch):
    """The clock counts steps: each spin alone fits in the time, and the three together do not."""
    steps, real_step = [], Optimization.step
    monkeypatch.setattr(Optimization, "step", lambda *given: steps.append(1) or real_step(*given))
    monkeypatch.setattr("sannbf_hpc.campaign.supervisor.time", SimpleNamespace(monotonic=lambda: len(steps)))
    keys = ["--set=optimizer.steps=20", "--set=checkpoint.walltime=30"]
    here("ladder", write_campaign(tmp_path / "c.toml", 4), "--out", tmp_path / "out", *keys, status=75)
    assert 20 < len(steps) <= 31


@pytest.mark.parametrize("spins, cause", [("0,1", "impossible"), ("0,6", "at most 4"), ("2", "two"), ("0,.5", "whole")])
def test_a_bad_rung_is_refused_before_any_runs(spins, cause, tmp_path):
    campaign = write_campaign(tmp_path / "c.toml", 4)
    assert cause in here("ladder", campaign, "--out", tmp_path / "out", "--spins", spins, status=2).output
    assert not (tmp_path / "out").exists()


def test_the_fit_recovers_a_heisenberg_dimer_and_its_error_bar_is_the_scatter():
    random, spins = np.random.default_rng(0), (1, 3, 5, 7, 9)
    common = {"energy_error": 1e-4, "warnings": [], "likely_excess": 0.0, "s2": 0.0, "converged": True}

    def fitted(energy):
        return ladder_of(
            {spin: SimpleNamespace(**common, energy=energy(spin / 2) + 1e-4 * random.normal()) for spin in spins}
        )

    fits = [fitted(lambda s: -7 + 1e-3 * (s * (s + 1) - 8.75 - 6) / 2) for _ in range(400)]
    couplings, error = np.array([fit["j"] for fit in fits]), fits[0]["j_error"]
    assert abs(couplings.mean() - 1e-3) < 4 * error / 20 and all(fit["converged"] for fit in fits)
    assert abs(couplings.std() / error - 1) < 4 / 800**0.5  # four standard errors
    assert "Heisenberg" in fitted(lambda s: 0.01 * (s - 2) ** 2)["warnings"][0]


@pytest.fixture(scope="module")
def ground(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground")
    sannbf_hpc.run(write_campaign(folder / "c.toml", 4), folder / "ground")
    return folder


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_the_first_excited_singlet_and_its_overlap(ground, method, tmp_path):
    shutil.copytree(ground / "ground", tmp_path / "ground")
    campaign = write_campaign(tmp_path / "c.toml", 4, f'excited.below = "ground"\nsampler.method = "{method}"')
    run, exact = sannbf_hpc.run(campaign, tmp_path / "first", {"optimizer.steps": 200}), singlets(chain(4, 1.3), 2)
    (below,), sector = run.result["excited"], chain(4).sector
    assert abs(run.energy - exact[1]) < 5e-4 + 4 * run.energy_error
    assert abs(below["gap"] - np.diff(exact)[0]) < 5e-4 + 4 * below["gap_error"]
    overlap = (
        np.vdot(*(ci_vector(one._subjects[0].state, sector) for one in (run, sannbf_hpc.load(tmp_path / "ground"))))
        ** 2
    )
    assert overlap < 2e-3 and abs(below["overlap"] - overlap) < 1e-8 + 4 * below["overlap_error"]
    shutil.rmtree(tmp_path / "ground")
    assert "squared overlap" in here("estimate", tmp_path / "first", "--set", "estimate.samples=4096").stdout


def test_a_penalty_below_the_gap_is_reported(ground, tmp_path):
    settings = {"excited": {"below": ground / "ground", "penalty": 0.01}, "optimizer.steps": 60}
    result = sannbf_hpc.run(ground / "c.toml", tmp_path, settings).result
    assert result["excited"][0]["overlap"] > 0.9 and any("excited.penalty" in text for text in result["warnings"])


def test_a_state_that_cannot_lie_below_is_refused(ground, tmp_path):
    below = f"excited.below={ground / 'ground'}"
    for out, assignments, cause in (
        (tmp_path / "out", [below, "system.spin=2"], "other integrals, electrons or spin"),
        (tmp_path / "out", [below, "ansatz.representation=hole"], '"electron"'),
        (tmp_path / "out", [f"excited.below={tmp_path}"], "not the folder of a run"),
        (tmp_path / "out", ["excited.penalty=1"], "needs the runs below"),
        (ground / "ground", [below], "the folder of this run"),
    ):
        options = [word for assignment in assignments for word in ("--set", assignment)]
        assert cause in here("run", ground / "c.toml", "--out", out, *options, status=2).output
    assert not (tmp_path / "out").exists()
