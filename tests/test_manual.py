"""The manual's own commands and programs."""

import json
import os
import re
import runpy
import subprocess
import sys

import pytest

import sannbf_hpc
from tests.systems import ROOT

QUICK = " --set optimizer.steps=3 --set estimate.samples=256 --set sampler.walkers=64 --set estimate.lanczos=false"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("is_whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_tutorial(is_whole, tmp_path):
    """CI cuts its optimizations and its ladder short. Its first block of commands installs the program."""
    (tmp_path / "dimer.toml").write_text("\n".join(blocks("tutorial.md", "toml")))
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    for command in "".join(blocks("tutorial.md", "sh")[1:]).replace("\\\n", "").splitlines():
        if not is_whole and re.search("sannbf (run|ladder)", command):
            command = command.removeprefix("mpiexec -n 2 ").replace("0,2,6,10", "0,10") + QUICK
        done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        if "inspect" in command:  # the groups of the tutorial rest on these lines
            shown = [line for line in blocks("tutorial.md", "text")[0].splitlines() if line.startswith("orbitals")]
            assert len(shown) == 4 and set(shown) <= set(done.stdout.splitlines())
    singlet = json.loads((tmp_path / "ladder/spin=0/result.json").read_text())
    assert singlet["observables"]["group_spin_correlation"]["value"][0][2] < -7
    assert (tmp_path / "report" / "group_spin_correlation.png").exists()
    assert not is_whole or (singlet["converged"] and json.loads((tmp_path / "ladder/ladder.json").read_text())["j"] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("page, count", [("python.md", 2), ("how-to/casscf.md", 1), ("how-to/cluster.md", 1)])
def test_the_programs_of_a_page(page, count, tmp_path):
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    for program in blocks(page, "python")[:count]:
        assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)


@pytest.mark.parametrize("is_whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_readmes_chain_of_twelve_atoms_is_sampled_to_chemical_accuracy(is_whole, tmp_path):
    """The reference is PySCF's exact diagonalization of its 853,776 determinants. CI leaves out our own."""
    run = sannbf_hpc.run(ROOT / "workflows" / "h12.toml", tmp_path, {} if is_whole else {"estimate.lanczos": False})
    assert run.result["settings"]["sampler"]["method"] == "metropolis" and run.result["converged"]
    assert -4 * run.energy_error < run.energy - -5.66540065 < 5e-4 + 4 * run.energy_error  # four standard errors
    step = run.result.get("lanczos")
    assert not is_whole or (step["exact"] and step["energy"] == pytest.approx(-5.66540065, abs=1e-6))


def test_the_pages_tables_are_those_of_the_records_and_one_command_measures_all_of_them_again(monkeypatch):
    tables = runpy.run_path(str(ROOT / "docs" / "make_tables.py"))
    for page in tables["PAGES"]:
        assert page.read_text() == tables["filled"](page), "run: python docs/make_tables.py"
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    measure = runpy.run_path(str(ROOT / "benchmarks" / "measure.py"))
    assert tables["RECORDS"].keys() == (measure["QUICK"] | measure["LONG"] | measure["ON_A_GPU"]).keys()
