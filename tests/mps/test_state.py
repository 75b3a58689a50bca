import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

import sannbf_hpc
from sannbf_hpc.hamiltonian.mean_field import MeanField, in_representation
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.mps import dmrg
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.settings.choices import DmrgChoices
from sannbf_hpc.spin.paths import check_path
from sannbf_hpc.streams import Stream
from tests.systems import CPU, chain, ci_vector, energy_of, ground_state, pyscf_space, values_of, write_campaign


def mps_of(hamiltonian, representation, bond, folder):
    particles = in_representation(representation, hamiltonian, lowest_mean_field(hamiltonian))
    energy, blocks = dmrg.run_dmrg(*particles, DmrgChoices(bond, sweeps=8), 1, folder)
    return energy, MatrixProductState(particles[0].sector, blocks, CPU)


@pytest.mark.parametrize(
    "electrons, spin, representation", [(6, 0, "electron"), (5, 1, "electron"), (8, 0, "hole"), (7, 1, "hole")]
)
def test_amplitudes_have_the_signs_and_values_of_exact_diagonalization(electrons, spin, representation, tmp_path):
    hamiltonian = chain(6, electrons=electrons, spin=spin)
    (energy, mps), (exact_energy, exact) = mps_of(hamiltonian, representation, 64, tmp_path), ground_state(hamiltonian)
    found = ci_vector(mps, hamiltonian.sector, representation == "hole")
    assert energy == pytest.approx(exact_energy, abs=1e-6)
    np.testing.assert_allclose(found * np.sign(np.vdot(found, exact)), exact, atol=1e-3)


def test_a_truncated_triplet_is_normalized_and_sampled_exactly(tmp_path):
    hamiltonian = chain(6, spin=2)
    energy, mps = mps_of(hamiltonian, "electron", 5, tmp_path)
    space = pyscf_space(hamiltonian.sector)
    assert energy_of(hamiltonian, ci_vector(mps, hamiltonian.sector)) == pytest.approx(energy, abs=1e-8)
    expected = 20000 * values_of(mps.amplitudes(space)) ** 2
    observed = (mps.sample(torch.arange(20000), Stream(0))[:, None] == space).flatten(2).all(dim=2).sum(dim=0).numpy()
    assert expected.sum() == pytest.approx(20000) and observed.sum() == 20000
    kept = expected > 5
    assert (
        chi2.sf(((observed - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1) > 1e-3
    )  # 3.3 standard errors


def test_pretraining_reaches_the_mps_and_starts_below_the_mean_field(tmp_path):
    settings = {
        "pretrain": {"bond_dimension": 30, "steps": 60},
        "optimizer.steps": 0,
        "system.electrons": 7,
        "ansatz.hidden": 24,
    }
    result = sannbf_hpc.run(write_campaign(tmp_path / "c.toml"), tmp_path / "out", settings).result
    fit = result["pretrain"]
    assert (
        fit["fidelity"] > 0.995 > fit["start_fidelity"] and abs(fit["fidelity"] - 1) < 0.005 + 4 * fit["fidelity_error"]
    )
    assert fit["dmrg_energy"] - 1e-5 < result["energy"] < fit["dmrg_energy"] + 5e-3 < fit["start_energy"]
    assert fit["energy"] == pytest.approx(result["energy"], abs=1e-5)


@given(st.integers(1, 8), st.data())
def test_dmrg_starts_from_a_valid_csf_of_the_right_spin(orbitals, data):
    n_alpha = data.draw(st.integers(0, orbitals))
    n_beta, random = data.draw(st.integers(0, n_alpha)), np.random.default_rng(data.draw(st.integers(0, 99)))
    alpha, beta = (np.linalg.qr(random.normal(size=(orbitals, orbitals)) ** 5)[0][:, :n] for n in (n_alpha, n_beta))
    letters = dmrg.nearest_csf(MeanField(0.0, alpha, beta))
    steps = n_alpha - letters.count("2")
    check_path("+" * (n_alpha - n_beta) + letters.replace("0", "").replace("2", ""), steps, steps)
    assert len(letters) == orbitals


def test_without_block2_the_message_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr(dmrg.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(sannbf_hpc.InputError, match="pip install block2"):
        sannbf_hpc.run(write_campaign(tmp_path / "c.toml"), tmp_path / "out", {"pretrain.bond_dimension": 10})
    assert not (tmp_path / "out").exists()
