"""CASSCF and NEVPT2 from a campaign file, and the export of an active space, against PySCF."""

import json

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt, scf
from pyscf.tools import molden

import sannbf_hpc
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from sannbf_hpc.solver import casscf
from tests.systems import ground_state, here, sannbf, write_campaign

WATER = "O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7"
ACTIVE = [2, 3, 5, 6]


@pytest.fixture
def water(tmp_path):
    path = tmp_path / "water.toml"
    path.write_text(f'[system]\natoms = "{WATER}"\nbasis = "6-31g"\nactive = {ACTIVE}\ncasscf = true\n')
    return path


def reference(states=1):
    solver = mcscf.CASSCF(scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run(), 4, 4).fix_spin_(ss=0, shift=1)
    start = solver.sort_mo(ACTIVE, base=0)
    return (solver.state_average_([1 / states] * states) if states > 1 else solver).run(start)


def test_casscf_and_nevpt2_on_two_ranks_and_the_export_of_their_space(water, tmp_path):
    exact = reference()
    assert "NEVPT2" in sannbf("run", water, "--out", tmp_path / "run", "--set=estimate.nevpt2=true", ranks=2).stdout
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    correction = mrpt.NEVPT(exact).kernel()
    assert result["converged"] and result["lanczos"]["energy"] == pytest.approx(exact.e_tot, abs=2e-6)
    assert result["nevpt2"]["correction"] == pytest.approx(correction, abs=5e-5)
    assert result["nevpt2"]["energy"] == pytest.approx(exact.e_tot + correction, abs=5e-5)

    out = tmp_path / "export"
    assert "3 to 6" in here("export", tmp_path / "run", "--out", out).stdout
    for keys in ({"fcidump": str(out / "active.fcidump")}, {"orbital_file": str(out / "orbitals.molden"), "frozen": 3}):
        hamiltonian = open_source(System(active=4, **keys)).build().hamiltonian
        assert ground_state(hamiltonian)[0] == pytest.approx(exact.e_tot, abs=2e-6)


def test_several_states_share_averaged_orbitals(water, tmp_path):
    states = sannbf_hpc.run(water, tmp_path / "run", {"excited.states": 2, "optimizer.steps": 5}).result["states"]
    energies = [state["lanczos"]["energy"] for state in states]
    assert np.mean(energies) < reference(2).e_tot + 1e-6 and energies[0] > reference().e_tot + 1e-3


def test_an_interrupted_casscf_ends_as_an_unbroken_one(water, tmp_path, monkeypatch):
    keys = {"optimizer.steps": 2}
    monkeypatch.setattr(casscf, "_ITERATIONS", 2)
    unbroken = sannbf_hpc.run(water, tmp_path / "unbroken", keys)
    with pytest.raises(Interrupted):
        sannbf_hpc.run(water, tmp_path / "broken", keys | {"checkpoint.walltime": 1e-3})
    assert not list(tmp_path.glob("broken/stages/integrals-*"))
    rounds, real = [], casscf._next_round
    monkeypatch.setattr(casscf, "_next_round", lambda *given: rounds.append(given[1].rounds) or real(*given))
    assert sannbf_hpc.run(water, tmp_path / "broken", keys).energy == unbroken.energy and rounds[0] == 1


def test_the_networks_density_matrices_serve_where_no_exact_ones_may(water, tmp_path):
    keys = {"sampler.method": "metropolis", "sampler.walkers": 128, "estimate.samples": 2048, "estimate.lanczos": False}
    run = sannbf_hpc.run(water, tmp_path / "run", keys)
    assert list(run.folder.glob("stages/sampled_casscf-*"))
    assert abs(run.energy - reference().e_tot) < 2e-4 + 4 * run.energy_error  # four standard errors


def test_estimate_adds_nevpt2_to_a_stored_run(water, tmp_path):
    keys = ["--set=system.casscf=false", "--set=system.orbitals=localized"]
    here("run", water, "--out", tmp_path / "run", *keys)
    here("estimate", tmp_path / "run", "--set=estimate.nevpt2=true")
    solver = mcscf.CASCI(reference()._scf, 4, 4)
    solver.kernel(solver.sort_mo(ACTIVE, base=0))
    found = sannbf_hpc.load(tmp_path / "run").result["nevpt2"]
    assert found["energy"] == pytest.approx(solver.e_tot + mrpt.NEVPT(solver).kernel(), abs=2e-4)


def test_an_export_has_the_irreps_and_replaces_only_its_own_files(water, tmp_path):
    out = tmp_path / "out"
    here("export", write_campaign(tmp_path / "c.toml", 4), "--out", out)
    assert "before the CASSCF" in here("export", water, "--out", out, "--set=system.irrep=B2").stdout
    expected = open_source(System(atoms=WATER, basis="6-31g", active=tuple(ACTIVE), irrep="B2")).sector
    assert "ORBSYM=3,1,1,3,\n  ISYM=3" in (out / "active.fcidump").read_text()
    assert open_source(System(fcidump=str(out / "active.fcidump"), irrep=3)).sector.dimension == expected.dimension
    mole, _, orbitals, occupations, *_ = molden.load(out / "orbitals.molden")
    np.testing.assert_allclose(orbitals.T @ mole.intor("int1e_ovlp") @ orbitals, np.eye(13), atol=1e-9)
    assert occupations.sum() == pytest.approx(10, abs=1e-4)

    (out / "orbitals.molden").write_text("mine")
    assert "no unchanged export" in here("export", water, "--out", out, status=2).output
    assert (out / "orbitals.molden").read_text() == "mine" and "ISYM=3" in (out / "active.fcidump").read_text()


@pytest.mark.parametrize("key", ["system.casscf=true", "estimate.nevpt2=true"])
def test_given_integrals_have_neither(key, tmp_path):
    here("export", write_campaign(tmp_path / "c.toml", 2), "--out", tmp_path)
    assert "for a molecule" in here("run", tmp_path / "active.fcidump", "--set", key, status=2).output
