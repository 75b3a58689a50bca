import json

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden

import sannbf_hpc
from sannbf_hpc.campaign.keeper import Keeper
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.solver.listener import Poll
from tests.campaign.test_ladder_and_lower import singlets
from tests.systems import chain, here, pyscf_space, sannbf, write_campaign

WATER = "O 0 0 0.1; H 0 0.76 0.69; H 0 -0.76 0.69"


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    """Six electrons in five orbitals, so holes are sampled. Its lowest three singlets differ in symmetry."""
    folder = tmp_path_factory.mktemp("water")
    (folder / "c.toml").write_text(
        f'[system]\natoms = "{WATER}"\nfrozen = 2\n[excited]\nstates = 4\n[optimizer]\ntolerance = 1e-4\n'
        '[estimate]\nobservables = ["leading_configurations", "mutual_information", "orbital_entropy"]'
    )
    theirs = mcscf.CASCI(scf.RHF(gto.M(atom=WATER, verbose=0)).run(), 5, 6).fix_spin_(1.0, 0)
    theirs.fcisolver.nroots = 4
    return sannbf_hpc.run(folder / "c.toml", folder / "out"), theirs.run()


def test_energies_dipoles_and_oscillator_strengths_equal_pyscfs(water):
    run, theirs = water
    states, active, molecule = run.result["states"], theirs.mo_coeff[:, 2:], theirs.mol
    assert run.result["warnings"] == [] and run.energy == states[0]["energy"]
    np.testing.assert_allclose([state["energy"] for state in states], theirs.e_tot, atol=2e-4, rtol=0)
    position = active.T @ molecule.intor("int1e_r") @ active
    for state, energy, vector in zip(states, theirs.e_tot, theirs.ci, strict=True):
        moment = np.tensordot(position, theirs.fcisolver.trans_rdm1(theirs.ci[0], vector, 5, 6))
        assert state["oscillator_strength"] == pytest.approx(
            2 / 3 * (energy - theirs.e_tot[0]) * moment @ moment, rel=0.02, abs=1e-5
        )
        dipole = theirs._scf.dip_moment(molecule, theirs.make_rdm1(ci=vector), "AU", verbose=0)
        np.testing.assert_allclose(state["dipole"], dipole, atol=5e-3)
    assert states[3]["oscillator_strength"] > 0.01 and [state["irrep"] for state in states[:3]] == ["A1", "B1", "A2"]


def test_the_states_are_orthogonal_and_show_in_the_report_and_the_molden_file(water):
    run, theirs = water
    occupied = unpack(pyscf_space(run._plan.electrons), 5).numpy()
    amplitudes = (run.amplitudes(occupied[:, 0], occupied[:, 1], state) for state in range(4))
    vectors = np.array([sign * np.exp(log) / np.linalg.norm(np.exp(log)) for sign, log in amplitudes])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(4), atol=1e-5)
    leading = [run.result["observables"][f"{own}leading_configurations"] for own in ("", "state2.")]
    assert [entry["occupations"][0] for entry in leading] == [[2, 2, 2, 0, 0], [2, 2, 1, 1, 0]]

    molecule, _, orbitals, occupations, *_ = molden.load(run.folder / "natural_orbitals.molden")
    core = theirs.mo_coeff[:, :2]
    np.testing.assert_allclose(
        orbitals * occupations @ orbitals.T + 2 * core @ core.T, theirs.make_rdm1(ci=theirs.ci[0]), atol=5e-3
    )
    assert molecule.nao == 7
    here("report", run.folder)
    assert "Oscillator strength" in (run.folder / "report" / "report.html").read_text()
    for name in ("states", "leading_configurations", "mutual_information", "orbital_entropy"):
        assert (run.folder / "report" / f"{name}.png").exists()


@pytest.mark.slow
def test_sampled_states_resume_from_any_stage_and_submit_gives_the_same(tmp_path, monkeypatch):
    keys = (
        "excited.states = 2\noptimizer.steps = 100\nestimate.samples = 4096\nsampler = { walkers = 128, burn_in = 40 }"
    )
    campaign = write_campaign(tmp_path / "c.toml", 4, keys)
    told = sannbf("submit", campaign, "--out", tmp_path / "whole").stdout
    whole = json.loads((tmp_path / "whole" / "result.json").read_text())
    for state, exact in zip(whole["states"], singlets(chain(4, 1.3), 2), strict=True):
        assert abs(state["energy"] - exact) < 5e-4 + 4 * state["energy_error"]  # four standard errors
    assert "State 2" in told

    polls = iter(range(10**6))
    monkeypatch.setattr(
        Keeper, "poll", lambda _: Poll(True, Interrupted("")) if next(polls) in (150, 207, 240) else Poll()
    )
    for stage in ("excite2", "span", "state2"):
        here("run", campaign, "--out", tmp_path / "broken", status=75)
        stages = json.loads(here("status", tmp_path / "broken", "--json").stdout)["stages"]
        assert [own["name"] for own in stages if own["state"] == "stopped"] == [stage]
    assert sannbf_hpc.run(campaign, tmp_path / "broken").result["states"] == whole["states"]
    assert len(sannbf_hpc.load(tmp_path / "broken").measure(["rdm1"])["state2.rdm1"][0]) == 4


def test_degenerate_states_come_out_apart(tmp_path):
    """The doublets of a triangle."""
    hopping, repulsion = np.eye(3) - 1, np.zeros((3,) * 4)
    np.fill_diagonal(repulsion, 4.0)
    result = sannbf_hpc.run_arrays(hopping, repulsion, 3, tmp_path, settings={"excited.states": 3}).result
    gaps = [state["gap"] for state in result["states"]]
    assert abs(gaps[1]) < 2e-4 and gaps[2] > 1 and result["converged"] and "dipole" not in result["states"][0]


@pytest.mark.parametrize(
    "keys, cause",
    [
        (["excited.states=21"], "has only 20"),
        (["excited.states=0"], "at least 1"),
        (["excited.states=2", "excited.below=other"], "leave out `excited.below`"),
    ],
)
def test_bad_requests_are_refused_before_any_work(keys, cause, tmp_path):
    words = ["run", write_campaign(tmp_path / "c.toml", 4), "--out", tmp_path / "out"]
    assert cause in here(*words, *(f"--set={key}" for key in keys), status=2).output
    assert not (tmp_path / "out").exists()
