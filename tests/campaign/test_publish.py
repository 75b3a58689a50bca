"""The files at the top of a folder: none is of an earlier plan, and none replaces a user's."""

import csv

import pytest

import sannbf_hpc
from sannbf_hpc.cluster.runs import SubmittedRun, table_csv
from sannbf_hpc.errors import InputError
from tests.systems import here, write_campaign

KEYS = {"optimizer.steps": 5, "estimate.observables": "rdm1"}


@pytest.fixture
def campaign(tmp_path):
    return write_campaign(tmp_path / "c.toml", 2)


def test_a_run_that_is_taken_up_and_stopped_shows_nothing_of_its_earlier_result(campaign, tmp_path):
    out = tmp_path / "out"
    first = sannbf_hpc.run(campaign, out, KEYS).result
    here("run", campaign, "--out", out, "--set=seed=2", "--set=checkpoint.walltime=0.001", status=75)
    assert {path.name for path in out.iterdir()} == {"run.json", "stages", ".lock"}
    here("report", out)
    page = (out / "report" / "report.html").read_text(encoding="utf-8")
    assert "no result yet" in page and f"{first['energy']:.6f}" not in page
    with pytest.raises(InputError, match="no result yet"):
        sannbf_hpc.load(out)
    assert sannbf_hpc.run(campaign, out, KEYS).result == first and (out / "natural_orbitals.molden").exists()


def test_a_ladder_that_is_taken_up_and_stopped_shows_no_earlier_coupling(campaign, tmp_path):
    words = ["ladder", campaign, "--out", tmp_path / "out", "--set=optimizer.steps=5"]
    here(*words)
    here(*words, "--set=seed=2", "--set=checkpoint.walltime=0.001", status=75)
    assert not (tmp_path / "out" / "ladder.json").exists()


@pytest.mark.parametrize("is_edited", [False, True], ids=["brought", "edited"])
def test_a_users_molden_file_stays(is_edited, campaign, tmp_path):
    out = tmp_path / "out"
    theirs = out / "natural_orbitals.molden"
    sannbf_hpc.run(campaign, out, KEYS) if is_edited else out.mkdir()
    with theirs.open("a") as file:
        file.write("mine\n")
    content = theirs.read_bytes()
    for seed in (2, 3):
        result = sannbf_hpc.run(campaign, out, KEYS | {"seed": seed}).result
        assert sorted(path.name for path in out.glob("*.molden")) == ["natural_orbitals-2.molden", theirs.name]
        assert "natural_orbitals-2.molden" in result["notes"][-1]
    sannbf_hpc.run(campaign, out, {"optimizer.steps": 5})
    assert theirs.read_bytes() == content and list(out.glob("*.molden")) == [theirs]


@pytest.mark.parametrize(
    "command, name",
    [
        ("run", "history.csv"),
        ("run", "observables.h5"),
        ("estimate", "result.json"),
        ("report", "report/report.html"),
        ("report", "report/energy.png"),
        ("report", "report/history.csv"),
        ("ladder", "ladder.json"),
        ("ladder", "runs.json"),
        ("submit", "summary.csv"),
    ],
)
def test_a_users_file_with_one_of_our_names_is_refused_and_stays(command, name, campaign, tmp_path):
    out = tmp_path / "out"
    if command in ("run", "estimate", "report"):
        sannbf_hpc.run(campaign, out, KEYS)
    (out / name).parent.mkdir(exist_ok=True)
    (out / name).write_text('{"energy": "mine"}')
    words = [out] if command in ("estimate", "report") else [campaign, "--out", out]
    told = here(command, *words, *["--scan=seed=1,2"] * (command == "submit"), status=2).stderr
    assert name in told and (out / name).read_text() == '{"energy": "mine"}'


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1+1", "@SUM(A1)"])
def test_names_stay_text_in_the_summary(name):
    (row,) = csv.DictReader(table_csv([SubmittedRun(name, None, failure=InputError(f"{name}: bad"))]).splitlines())
    assert (row["run"], row["failure"]) == (f"'{name}", f"'{name}: bad")
