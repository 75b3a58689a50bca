"""Folders that released versions wrote. Nothing in tests/stored/ may ever be written again."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest
from pyscf import gto, mcscf, scf

import sannbf_hpc
from sannbf_hpc.pyscf import Solver
from sannbf_hpc.store import files
from tests.systems import ROOT, chain, chain_atoms, ground_state, here


@pytest.fixture
def stored(tmp_path):
    """Finished, interrupted and excited runs and a ladder of format 1, and in `pretrained` one with stages."""
    shutil.copytree(ROOT / "tests" / "stored" / "format-1-more", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "pretrained")
    return tmp_path


def stages_in(folder):
    return set(folder.glob("**/stages/*"))


@pytest.mark.parametrize("name", ["finished", "excited", "pretrained", "ladder/spin=2"])
def test_a_finished_folder_opens_reports_and_measures_what_it_did(name, stored):
    run = sannbf_hpc.load(stored / name)
    before = run.result
    assert before["format"] == 1 and json.loads(here("status", run.folder, "--json").stdout)["state"] == "finished"
    here("report", run.folder)
    assert f"{run.energy:.6f}" in (run.folder / "report" / "report.html").read_text(encoding="utf-8")
    again = run.measure(["spin_correlation"], {"sampler.method": "exact"})
    assert abs(again["energy"][0] - before["energy"]) < 4 * before["energy_error"]  # four standard errors
    assert again["spin_correlation"][0].sum() == pytest.approx(before["s2"], abs=1e-4)
    assert before.keys() <= run.result.keys()
    for key in ("parameters", "steps", "stop_reason", "pretrain"):
        assert run.result.get(key) == before.get(key)
    assert run.result["spin_function"].items() >= before["spin_function"].items()
    if name == "excited":
        assert run.result["excited"][0] == pytest.approx(before["excited"][0] | {"gap_from": "energy"}, abs=1e-5)


def test_the_same_campaign_does_nothing_again_and_more_steps_continue_the_stored_state(stored):
    for name, campaign, more, steps in (
        ("finished", "finished.toml", {"optimizer.steps": 65}, 65),
        ("excited", "excited.toml", {"optimizer.steps": 155}, 155),
        ("pretrained", "pretrained/campaign.toml", {"stage.2.optimizer.steps": 12}, 22),
    ):
        out = stored / name
        first, stages, history = sannbf_hpc.load(out), stages_in(out), (out / "history.csv").read_text().splitlines()
        assert sannbf_hpc.run(stored / campaign, out).energy == first.energy
        added = {path.name.split("-")[0] for path in stages_in(out) - stages}
        assert added <= (set() if name == "finished" else {"exact", "lanczos1", "result"})  # these are planned anew
        result = sannbf_hpc.run(stored / campaign, out, more).result
        assert result["steps"] == steps and result["parameters"] == first.result["parameters"]
        continued = (out / "history.csv").read_text().splitlines()
        assert [row.split(",")[:12] for row in continued[: len(history)]] == [row.split(",")[:12] for row in history]
        if name == "finished":  # which the excited run lies above
            sannbf_hpc.run(stored / campaign, out)


def test_an_interrupted_folder_is_measured_and_resumed(stored):
    out = stored / "interrupted"
    here("report", out)
    assert "has not finished" in here("estimate", out).stdout
    unfinished = sannbf_hpc.load(out)
    assert "resuming at step 30" in here("run", stored / "interrupted.toml", "--out", out).stderr
    run = sannbf_hpc.load(out)
    assert run.result["steps"] == 80 and run.result["parameters"] == unfinished.result["parameters"]
    assert run.energy < unfinished.energy + 4 * np.hypot(run.energy_error, unfinished.energy_error)


def have_the_same_figures(rungs, before):
    """But for a gap's error, which has gained what the optimization left."""
    pairs = list(zip(rungs, before, strict=True))
    return all(new == new | old | {"gap_error": max(new["gap_error"], old["gap_error"])} for new, old in pairs)


def test_a_ladder_keeps_its_spins_and_gains_another(stored):
    out, before = stored / "ladder", json.loads((stored / "ladder" / "ladder.json").read_text())
    stages = stages_in(out)
    here("report", out)
    words = ["ladder", stored / "finished.toml", "--out", out, "--json", "--spins"]
    rungs = json.loads(here(*words, "0,2").stdout)["rungs"]
    assert have_the_same_figures(rungs, before["rungs"]) and stages_in(out) == stages
    highest = json.loads(here(*words, "0,2,4").stdout)["rungs"][-1]
    assert highest["energy"] == pytest.approx(ground_state(chain(4, 1.3, spin=4))[0], abs=1e-5)
    here("report", out)


def test_a_new_excited_run_lies_above_a_stored_one(stored):
    run = sannbf_hpc.run(stored / "excited.toml", stored / "new", {"ansatz.hidden": 32})
    assert run.energy == pytest.approx(sannbf_hpc.load(stored / "excited").energy, abs=2e-3)


def test_a_state_that_format_1_declared_spoilt_is_not_continued(stored):
    (path,) = stored.glob("finished/stages/optimize1-*/checkpoint.h5")
    record = files.read_record(path)
    files.write_record(path, record._replace(meta=record.meta | {"stop_reason": "ran away"}))
    told = here("run", stored / "finished.toml", "--out", stored / "finished", "--set=optimizer.steps=65").stderr
    assert "resuming" not in told and "optimize1 1/65" in told


def test_a_newer_format_is_refused(stored):
    with h5py.File(next(stored.glob("finished/stages/integrals-*/hamiltonian.h5")), "r+") as file:
        file.attrs["format"] = files.FORMAT + 1
    with pytest.raises(sannbf_hpc.InputError, match="Upgrade"):
        sannbf_hpc.run(stored / "finished.toml", stored / "finished")


@pytest.fixture
def format_2(tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / "format-2", tmp_path / "stored")


def history_of(folder):
    return list(csv.DictReader((folder / "history.csv").open()))


@pytest.mark.parametrize("name", ["finished", "projected", "states", "adamw"])
def test_a_folder_of_format_2_opens_whole_and_its_campaign_does_nothing_again(name, format_2):
    out, campaign = format_2 / name, format_2 / f"{name}.toml"
    before, stages, history = sannbf_hpc.load(out).result, stages_in(out), history_of(out)
    assert before["format"] == 2 and json.loads(here("status", out, "--json").stdout)["state"] == "finished"
    here("report", out)
    for _ in range(2):  # the first call writes run.json in the present format
        assert sannbf_hpc.run(campaign, out).result == before | {"format": files.FORMAT} and stages_in(out) == stages
    for old, new in zip(history, history_of(out), strict=True):
        assert old | {"format": None} == {column: new[column] for column in old} | {"format": None}
    run = sannbf_hpc.load(out)
    energy, error = run.measure(settings={"seed": 2})["energy"]
    assert abs(energy - before["energy"]) < 4 * np.hypot(error, before["energy_error"])  # four standard errors
    assert len(run.result.get("states", ())) == len(before.get("states", ())) and run.result["notes"] == before["notes"]


@pytest.mark.parametrize("name, steps", [("projected", 224), ("states", 125), ("adamw", 14)])
def test_more_steps_continue_a_state_of_format_2_with_its_own_network(name, steps, format_2):
    out = format_2 / name
    before, history = sannbf_hpc.load(out).result, history_of(out)
    result = sannbf_hpc.run(format_2 / f"{name}.toml", out, {"optimizer.steps": steps}).result
    assert (result["steps"], result["parameters"]) == (steps, before["parameters"])
    assert result["energy"] < before["energy"] + 4 * np.hypot(result["energy_error"], before["energy_error"])
    continued = history_of(out)
    assert [row["energy"] for row in continued[: len(history)]] == [row["energy"] for row in history]
    assert continued[-1]["images"] == history[-1]["images"]


def test_an_interrupted_folder_of_format_2_resumes_and_reaches_the_error_that_it_asked_for(format_2):
    out = format_2 / "interrupted"
    assert "resuming at step 30" in here("run", format_2 / "interrupted.toml", "--out", out).stderr
    run = sannbf_hpc.load(out)
    assert run.result["steps"] == 80 and run.energy_error <= 2e-4
    assert run.energy < -7.86743 + 4 * 2**0.5 * 2e-4  # four standard errors above where format 2 took it


def test_a_ladder_of_format_2_keeps_its_spins(format_2):
    out, stages = format_2 / "ladder", stages_in(format_2 / "ladder")
    before = json.loads((out / "ladder.json").read_text())
    found = json.loads(here("ladder", format_2 / "finished.toml", "--out", out, "--json", "--spins", "0,2").stdout)
    assert have_the_same_figures(found["rungs"], before["rungs"]) and stages_in(out) == stages


def test_a_pyscf_state_of_format_2_gives_its_density_and_starts_a_new_call(format_2):
    mol = gto.M(atom=chain_atoms(4, 1.3), verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), 4, 4)
    keys = {"ansatz.hidden": 8, "sampler.method": "metropolis", "sampler.walkers": 64, "optimizer.steps": 5}
    mc.fcisolver = Solver(mol, settings=keys | {"estimate.samples": 256})
    stored = np.load(format_2 / "pyscf_ci.npy")
    occupations = np.linalg.eigvalsh(mc.fcisolver.make_rdm1(stored, 4, 4))
    np.testing.assert_allclose(occupations, [0.08616074, 0.24005124, 1.7670323, 1.90675572], atol=1e-6)  # as it gave
    assert mc.fcisolver.approx_kernel(mc.get_h1eff()[0], mc.get_h2eff(), 4, 4, stored)[1].solution.steps == 60 + 10


def test_a_result_that_format_2_left_over_another_plans_history_is_not_shown(format_2):
    shutil.copy(format_2 / "finished" / "result.json", format_2 / "interrupted")
    here("report", format_2 / "interrupted")
    assert "no result yet" in (format_2 / "interrupted" / "report" / "report.html").read_text(encoding="utf-8")
