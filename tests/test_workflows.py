"""Every campaign file in workflows/ runs, made small by settings alone."""

import math

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.hamiltonian.integrals import sector_of
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.memory import shape_of
from tests.systems import ROOT

WORKFLOWS = ROOT / "workflows"
INTEGRALS = {"fe4s4": "fe4s4_li_chan.fcidump.gz", "femoco_reiher": "femoco_reiher.fcidump.gz"}
SMALL = {
    "optimizer.steps": 2,
    "sampler.walkers": 8,
    "sampler.burn_in": 3,
    "estimate.samples": 16,
    "estimate.pieces": 1,
    "local_energy.samples": 20,
}


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    """The stand-in for FeMoco as an FCIDUMP, without its tiny integrals."""
    atoms = str(WORKFLOWS / "femoco_stand_in.xyz")
    hamiltonian = open_source(System(atoms=atoms, electrons=113, spin=3)).build().hamiltonian
    p, q = np.tril_indices(76)
    left, right = np.nonzero(np.tril(np.abs(hamiltonian.two_body) > 1e-3))
    two = np.column_stack([hamiltonian.two_body[left, right], p[left] + 1, q[left] + 1, p[right] + 1, q[right] + 1])
    one = np.column_stack([hamiltonian.one_body[p, q], p + 1, q + 1, 0 * p, 0 * p])
    path = tmp_path_factory.mktemp("stand-in") / "FCIDUMP"
    rows = np.vstack([two, one, [hamiltonian.core_energy, 0, 0, 0, 0]])
    np.savetxt(path, rows, "%.12g", header="&FCI NORB=76, NELEC=113, MS2=3 &END", comments="")
    return path


def case_of(path):
    is_large = any(name in path.stem for name in ("femoco", "fe4s4", "h50", "h20"))
    return pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * is_large)


@pytest.mark.parametrize("path", [case_of(path) for path in sorted(WORKFLOWS.glob("*.toml"))])
def test_a_few_steps_of_each(path, tmp_path, request, monkeypatch):
    for name, value in (("_ITERATIONS", 5), ("_ROUNDS", 0)):  # a whole search of 76 orbitals takes half a minute
        monkeypatch.setattr(f"sannbf_hpc.hamiltonian.mean_field_search.{name}", value)
    given, settings = load_settings(path), dict(SMALL)
    if given.system.fcidump is not None:
        with pytest.raises(sannbf_hpc.InputError, match="no such file. Get it from"):
            sannbf_hpc.run(path, tmp_path, {"system.fcidump": tmp_path / "absent"})
        settings["system.fcidump"] = (
            request.getfixturevalue("stand_in")
            if "paper_femoco" in path.name
            else request.getfixturevalue("data") / INTEGRALS.get(path.stem, "fe2s2.fcidump")
        )
    if any(name in path.name for name in ("h12", "doublet", *INTEGRALS)):  # exact stages and starts take 20 s or more
        settings |= {"estimate.lanczos": "doublet" in path.name, "ansatz.starts": 1}
    if "femoco" in path.name:
        # A DMRG on 76 orbitals is too costly for a test, so here the walkers start without it.
        settings |= {
            "pretrain.bond_dimension": "auto",
            "sampler.start": "mean-field",
            "ansatz.hidden": 16,
            "optimizer.steps": 1,
        }
        # Each stage lays the integrals out again, so the stand-in's file runs two, and the others one.
        settings["stage"] = [{}, {}] if "stand_in" in path.name else []
    elif given.system.select:  # whose SCF would take a minute; test_molecules.py has AVAS
        settings |= {"system.atoms": "Fe 0 0 0; S 0 0 2.1", "system.select": ["Fe 3d", "1 S 3p"], "system.charge": 0}
    elif given.pretrain.bond_dimension:
        settings |= {"pretrain": {"bond_dimension": 8, "sweeps": 2, "steps": 2}}
    result = sannbf_hpc.run(path, tmp_path, settings).result
    assert math.isfinite(result["energy"]) and result["steps"] == settings["optimizer.steps"] * len(
        settings.get("stage", given.stage) or [1]
    )
    assert not result["converged"]
    if given.ansatz.kind == "sa-nnbf":
        spin = (given.system.spin or 0) / 2
        assert result["s2"] == pytest.approx(spin * (spin + 1), abs=0.05)


def test_the_femoco_campaign_has_the_papers_sizes():
    sector = sector_of(76, 113, 3)
    stages = resolved_stages(load_settings(WORKFLOWS / "paper_femoco.toml"), sector)
    assert [shape_of(stage.ansatz, sector).parameters + 1 for stage in stages] == [820382] * 2 + [1637790] * 2
    assert np.cumsum([stage.optimizer.steps for stage in stages])[[1, 3]].tolist() == [9100, 15000]
