"""What "auto" becomes, what a key may switch off, and that a run reports the settings that were in force."""

import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from pyscf import fci

import sannbf_hpc
from sannbf_hpc.hamiltonian.integrals import Sector, sector_of
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import load_settings, settings_without_system
from sannbf_hpc.settings.keys import walk, with_values
from sannbf_hpc.solver.defaults import resolved, resolved_stages
from tests.systems import ROOT, chain, ci_vector, full_two_body, ground_state, here, write_campaign

LARGE = sector_of(24, 24, 0)


def choices_for(keys, sector=LARGE):
    return resolved(settings_without_system(keys), sector, is_delocalized=True)


def test_every_key_declares_a_role():
    assert [dotted for dotted, field in walk(Settings) if not field.metadata["role"]] == []


@pytest.mark.parametrize(
    "keys",
    [{"estimate.observables": "orbital_entropy"}, {"pretrain.bond_dimension": 20}, {"optimizer.rule": "adamw"}],
    ids=str,
)
def test_these_keys_keep_the_network_its_start_and_the_projection(keys):
    usual, asked = choices_for({}), choices_for(keys)
    raced = {"starts": 1, "most_sets": 1} if asked.dmrg else {}  # DMRG chooses the state
    assert asked.ansatz == replace(usual.ansatz, **raced) and asked.sampler.walkers == usual.sampler.walkers
    assert usual.ansatz.jastrow and usual.ansatz.is_start_correlated and usual.ansatz.may_project
    assert asked.orbitals.may_localize and {"projection", "growth"} <= set(asked.rules)
    assert "Jastrow" not in asked.switched_off and usual.switched_off == ""


@pytest.mark.parametrize(
    "keys, told",
    [
        ({"estimate.observables": "renyi2"}, "`estimate.observables` switches off the sampling in local .*Jastrow"),
        ({"ansatz.jastrow": False}, "`ansatz.jastrow` switches off the correlated start.$"),
        ({"excited.states": 2}, "`excited.states` switches off the projection on symmetries.$"),
        ({"optimizer.rule": "adamw"}, "`optimizer.rule` switches off the adaptive damping, the adaptive step size"),
        ({"ansatz.network": "transformer"}, "`ansatz.network` switches off .*whitening"),
        ({"optimizer.damping": 0.1, "ansatz.symmetrize": False, "seed": 3}, "$"),
    ],
)
def test_one_line_says_what_a_key_has_switched_off(keys, told):
    assert re.match(told, choices_for(keys).switched_off)


def test_an_irrep_says_that_it_keeps_the_inputs_orbitals():
    choices = resolved(with_values(Settings(), {"system.irrep": 1}), Sector(24, 12, 12, (0, 1) * 12, 0), True)
    assert choices.switched_off.startswith("`system.irrep` switches off the sampling in local orbitals")


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("paper_*.toml")), ids=lambda path: path.stem)
def test_the_papers_campaigns_have_none_of_our_additions(path):
    settings = load_settings(path)
    for choices in resolved_stages(settings, sector_of(30, 30, 0), is_delocalized=settings.system.atoms is None):
        ansatz = choices.ansatz
        assert (ansatz.layers, ansatz.activation, ansatz.widest) == (1, "silu", ansatz.hidden)
        assert not (ansatz.jastrow or ansatz.pair_rows or ansatz.may_project or ansatz.is_start_correlated)
        assert not choices.orbitals.may_localize and choices.local_energy.control_variate == "off"
        assert choices.sampler.most_walkers == choices.sampler.walkers and "average" not in choices.rules


def test_a_key_that_is_set_to_its_usual_value_is_obeyed():
    optimizer = choices_for({"optimizer": {"minutes": 30, "max_steps": 3000, "tolerance": 8e-4}}).optimizer
    assert (optimizer.steps, optimizer.tolerance) == (3000, 8e-4)
    small = sector_of(4, 4, 0)
    assert [choices_for({"sampler.burn_in": own}, small).sampler.is_exact for own in (300, 301, None)] == [0, 0, 1]


def test_a_run_under_a_budget_shows_no_made_up_limit_and_lists_the_settings_in_force(tmp_path):
    told = here("run", write_campaign(tmp_path / "c.toml", 2), "--out", tmp_path / "o", "--set=optimizer.minutes=30")
    assert "optimize1 1/? " in told.stderr and "on the CPU" in told.stderr
    in_force = sannbf_hpc.load(tmp_path / "o").result["settings"]["optimizer"]
    assert (in_force["max_steps"], in_force["tolerance"]) == (None, 4e-5)


@pytest.mark.parametrize("whiten", ["auto", True])
def test_a_module_reports_no_whitening_and_the_run_says_why(whiten, tmp_path):
    keys = {
        "ansatz.network": "transformer",
        "sampler.walkers": 16,
        "sampler.method": "metropolis",
        "optimizer.steps": 2,
    }
    keys |= {"estimate.samples": 32, "sampler.burn_in": 5, "optimizer.whiten": whiten}
    result = sannbf_hpc.run(write_campaign(tmp_path / "c.toml", 8), tmp_path / "out", keys).result
    assert result["settings"]["optimizer"]["whiten"] is False
    assert any(re.search("`ansatz.network` switches off .*whitening", note) for note in result["notes"])


@pytest.mark.parametrize("electrons, spin", [(4, 0), (5, 1)])
def test_orbital_entropies_are_of_the_inputs_orbitals_where_the_solver_samples_in_others(
    electrons, spin, tmp_path, monkeypatch
):
    monkeypatch.setattr("sannbf_hpc.solver.defaults.LARGEST_SUMMED_SPACE", 10)
    hamiltonian = chain(4, 1.8, orbitals="canonical", electrons=electrons, spin=spin)
    keys = {"sampler": {"method": "metropolis", "walkers": 128}, "optimizer.steps": 30}
    keys |= {"estimate": {"samples": 8192, "observables": "orbital_entropy"}}
    run = sannbf_hpc.run_arrays(hamiltonian.one_body, full_two_body(hamiltonian), electrons, tmp_path, settings=keys)
    assert not np.allclose(np.abs(run.rotation), np.eye(4), atol=0.1)
    counts = hamiltonian.sector.n_alpha, hamiltonian.sector.n_beta
    sampled = ci_vector(run._subjects[0].state, hamiltonian.sector, of_holes=electrons > 4)
    weights = fci.addons.transform_ci(sampled, counts, run.rotation.T) ** 2
    alpha, beta = (fci.cistring.make_strings(range(4), count) for count in counts)
    states = [2 * (alpha[:, None] >> orbital & 1) + (beta >> orbital & 1) for orbital in range(4)]
    exact = [scipy.stats.entropy(np.bincount(own.ravel(), weights.ravel())) for own in states]
    found = run.result["observables"]["orbital_entropy"]
    assert (np.abs(np.subtract(found["value"], exact)) < 4 * np.array(found["error"])).all()  # four standard errors
    assert max(found["error"]) < 0.05


def test_pretraining_in_orbitals_of_the_solvers_choice_orders_them_for_dmrg(tmp_path, monkeypatch):
    monkeypatch.setattr("sannbf_hpc.solver.defaults.LARGEST_SUMMED_SPACE", 10)
    hamiltonian = chain(10, 1.5, orbitals="canonical")
    keys = {"pretrain": {"bond_dimension": 20, "sweeps": 4, "steps": 3}, "optimizer.steps": 1}
    keys |= {"sampler.walkers": 128, "estimate.samples": 256}
    result = sannbf_hpc.run_arrays(
        hamiltonian.one_body, hamiltonian.two_body, 10, tmp_path, None, hamiltonian.core_energy, keys
    ).result
    assert result["pretrain"]["dmrg_energy"] == pytest.approx(ground_state(hamiltonian)[0], abs=1e-3)
    assert result["settings"]["ansatz"]["jastrow"] and result["pretrain"]["start_fidelity"] > 0.8
