"""Spin ladders, and excited states of one spin."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.mcscf import avas

import sannbf_hpc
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
    assert "No J is fitted" in here("ladder", campaign, "--out", out).stdout
    ladder = json.loads((out / "ladder.json").read_text())
    exact = np.array([ground_state(chain(4, 1.3, spin=spin))[0] for spin in (0, 2, 4)])
    np.testing.assert_allclose([rung["gap"] for rung in ladder["rungs"]], exact - exact[0], atol=2e-4)
    assert ladder["j"] is ladder["misfit"] is None and ladder["format"] == FORMAT
    assert len(json.loads(here("status", out, "--json").stdout)["runs"]) == 3

    stages = {path: path.stat().st_mtime_ns for path in out.glob("*/stages/*/*.h5")}
    pair = json.loads(here("ladder", campaign, "--out", out, "--spins", "2,0", "--json").stdout)
    assert pair["rungs"] == ladder["rungs"][:2]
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


def ladder_of(folder, text, *words):
    (folder / "c.toml").write_text(text)
    return json.loads(here("ladder", folder / "c.toml", "--out", folder / "out", "--json", *words).stdout)


def test_every_spin_has_the_same_space_in_orbitals_of_its_own(tmp_path):
    """Alone, the triplet of formaldehyde gets (4e,3o). Such a run in its place is left there."""
    atoms = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; H 0 -0.94 -0.58"
    text = f'optimizer.steps = 3\n[system]\natoms = "{atoms}"\nbasis = "6-31g"\nselect = ["pi"]'
    (tmp_path / "c.toml").write_text(text)
    assert (
        "4 electrons"
        in here("run", tmp_path / "c.toml", "--out", tmp_path / "out/spin=2", "--set=system.spin=2").stderr
    )
    ladder = ladder_of(tmp_path, text)
    field = scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run()
    orbitals = avas.avas(field, ["C 2px", "O 2px"])[2]
    singlet = mcscf.CASCI(field, 2, 2).kernel(orbitals)[0]
    triplet = mcscf.CASSCF(field, 2, (2, 0)).kernel(orbitals)[0]  # a single determinant, and so a mean field
    assert [(rung["electrons"], rung["orbitals"]) for rung in ladder["rungs"]] == [(2, 2)] * 2
    assert ladder["rungs"][1]["gap"] == pytest.approx(triplet - singlet, abs=2e-6) and ladder["converged"]
    assert ladder["j"] is None and (tmp_path / "out/spin=2/result.json").exists()


def test_a_triangle_has_two_couplings_and_a_report_of_them(tmp_path):
    atoms = "H 0 0 0; H 0 1.5 2.2; H 0 -1.5 2.2"
    ladder = ladder_of(tmp_path, f'optimizer.steps = 5\n[system]\natoms = "{atoms}"')
    mole = gto.M(atom=atoms, spin=1, verbose=0)
    lower, upper, quartet = fci.FCI(scf.RHF(mole).run()).kernel(nroots=3)[0]
    legs = (quartet - lower) / 1.5
    assert [own["pairs"] for own in ladder["couplings"]] == [[["H0", "H1"], ["H0", "H2"]], [["H1", "H2"]]]
    assert [own["j"] for own in ladder["couplings"]] == pytest.approx([legs, quartet - upper - legs / 2], rel=0.02)
    assert ladder["j"] is ladder["misfit"] is None and ladder["converged"]
    here("report", tmp_path / "out")
    page = (tmp_path / "out" / "report" / "report.html").read_text(encoding="utf-8")
    assert "H1–H2" in page and "χT" in page and '<ul class="warnings">' not in page


def test_a_ladder_by_chains_goes_on_for_its_gaps_or_is_not_converged(tmp_path):
    text = (
        '[system]\natoms = "H 0 0 0; H 0 0 3"\n[sampler]\nmethod = "metropolis"\nwalkers = 32\n[estimate]\nsamples = 64'
    )
    exact = np.diff([ground_state(chain(2, 3.0, spin=spin))[0] for spin in (0, 2)])[0]
    ladder = ladder_of(tmp_path, text, "--set=gap_tolerance=1e-6")
    assert len(list(tmp_path.glob("out/spin=0/stages/optimize1-*"))) == 3
    assert not ladder["converged"] and "not known to 0.0001%" in ladder["warnings"][-1]
    assert abs(ladder["j"] - exact) < 4 * ladder["j_error"]  # four standard errors
    here("report", tmp_path / "out")
    page = (tmp_path / "out" / "report" / "report.html").read_text(encoding="utf-8")
    assert '<ul class="warnings">' in page and "<code>gap_tolerance</code>" in page and "`" not in page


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
