import json
import re
import subprocess
import sys
import tomllib
from dataclasses import replace

import pytest
from click.testing import CliRunner

from sannbf_hpc.cli import commands
from sannbf_hpc.hamiltonian.integrals import sector_of
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.files import from_table, load_settings, settings_without_system
from sannbf_hpc.settings.keys import Origin, walk
from sannbf_hpc.settings.template import template
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.store.json_values import from_json, to_json
from tests.systems import ROOT, write_campaign

CAMPAIGN = '# é\nseed = 3\n[system]\nfcidump = "x/h2"\n[ansatz]\nkind = "nnbf"\n[estimate]\nsamples = 1000\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CAMPAIGN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        CAMPAIGN.replace("\n", "\r\n\r\n").replace(" = ", "\t=\t").encode(),
        CAMPAIGN.upper().replace("X/H2", "x/h2").replace("1000", "1e3").encode(),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("name", ["c.toml", "campaign.txt"])
def test_campaign_files_as_people_save_them(content, name, tmp_path):
    (tmp_path / name).write_bytes(content)
    expected = {"seed": 3, "system.fcidump": str(tmp_path / "x/h2"), "ansatz.kind": "nnbf", "estimate.samples": 1000}
    assert load_settings(tmp_path / name).chosen() == expected


@pytest.mark.parametrize(
    "text, options, cause",
    [
        ("[ansatz]\nhiden = 3", [], "c.toml, line 2: unknown key `ansatz.hiden`. Did you mean `ansatz.hidden`"),
        ("[optimiser]\nsteps = 3", [], "Did you mean `optimizer`"),
        ("walkers = 3", [], "Did you mean `sampler.walkers`"),
        ("[ansatz]\nhidden = 2.5", [], "line 2: `ansatz.hidden` must be a whole number"),
        ("seed = true", [], "must be a number"),
        ("[optimizer]\nrate = nan", [], "must be a number"),
        ("seed = \n", [], "line 1: not valid TOML"),
        ("[[stage]]\nansatz.hidden = 8\n[[stage]]\nansatz.hidden = 4", [], "not narrow"),
        ("[[stage]]\nseed = 2", [], "holds for the whole run"),
        ("[stage]\nseed = 2", [], "double brackets"),
        ("[pretrain]\nsteps = 2", [], "pretrain.bond_dimension"),
        ("", ["sampler.walkers=0"], "--set: `sampler.walkers` must be at least 1"),
        ("", ["steps"], "KEY=VALUE"),
        ("", ["estimate.observables=rdm3"], "must be one of"),
        ("", ["estimate.groups.a=[6]"], "count from 0 to 5"),
        ("", ["system.spin=1"], "even for 6 electrons"),
        ("", ["system.electrons=13"], "13 electrons do not fit"),
        ("", ["system.fcidump=x"], "exactly one"),
        ("", ["system.irrep=B7"], "must be one of Ag, B1g"),
        ("", ["system.irrep=Ag", "system.orbitals=localized"], "needs orbitals of that symmetry"),
        ("", ["system.select=H 1s", "system.frozen=1"], "picks the active space itself"),
        ("", ["system.select=Fe 3d"], "none of the molecule's shells: H 1s"),
        ("", ["spin_function.path=+-"], "needs 3 steps up"),
        ("", ["ansatz.hidden=60000", "memory=0.7"], "Lower `ansatz.hidden`"),
    ],
)
def test_bad_settings_are_refused_before_any_work(text, options, cause, tmp_path):
    words = ["run", str(write_campaign(tmp_path / "c.toml", text=text)), "--out", str(tmp_path / "out")]
    answer = CliRunner().invoke(commands, words + [f"--set={option}" for option in options])
    assert answer.exit_code == 2 and cause in answer.stderr and not (tmp_path / "out").exists()


def test_set_takes_toml_or_bare_words_and_overrides_stages(tmp_path):
    path = write_campaign(
        tmp_path / "c.toml", text="[[stage]]\noptimizer.steps = 5\nansatz.hidden = 8\n[[stage]]\noptimizer.steps = 7"
    )
    options = [
        "optimizer.steps=2",
        "stage.2.optimizer.rate=.5",
        "system.basis=6-31g",
        "sampler.moves=single,double",
        'estimate.observables=["rdm1"]',
    ]
    settings = load_settings(path, options)
    assert [(s.optimizer.steps, s.optimizer.rate, s.ansatz.hidden) for s in settings.stages()] == [
        (2, None, 8),
        (2, 0.5, 8),
    ]
    assert (settings.system.basis, settings.sampler.moves, settings.estimate.observables) == (
        "6-31g",
        ("single", "double"),
        ("rdm1",),
    )
    assert from_table(json.loads(json.dumps(settings.as_table())), Origin("stored")) == settings


@pytest.mark.parametrize("orbitals", [6, 12, 20, 36])
def test_setting_the_width_changes_no_other_choice(orbitals):
    sector = sector_of(orbitals, orbitals, 0)
    usual, narrow = (resolved_stages(settings_without_system(keys), sector)[0] for keys in ({}, {"ansatz.hidden": 24}))
    assert narrow == replace(usual, ansatz=replace(usual.ansatz, hidden=24, widest=24))


def test_choices_hold_no_auto_and_come_back_from_json_unchanged():
    keys = {"pretrain.bond_dimension": 9, "estimate": {"error": 1e-3, "groups": {"Fe": [1]}}}
    (choices,) = resolved_stages(settings_without_system(keys), sector_of(20, 30, 0))
    text = json.dumps(to_json(choices), allow_nan=False)
    assert "null" not in text and "auto" not in text and from_json(Choices, json.loads(text)) == choices


def test_the_template_shows_every_key_and_its_true_default():
    uncommented = re.sub(r"(?m)^# (\w+ = (?!.*# Example))", r"\1", template())
    assert from_table(tomllib.loads(uncommented), Origin("template")).chosen().keys() == {
        "system.atoms",
        "system.unit",
        "system.spin",
    }
    assert all(f"{dotted.rpartition('.')[2]} = " in template() for dotted, _ in walk(Settings))


def test_the_documented_keys_are_the_real_ones():
    generated = subprocess.run([sys.executable, ROOT / "docs" / "make_keys.py"], capture_output=True, check=True).stdout
    assert (ROOT / "docs" / "keys.md").read_bytes() == generated, "run: python docs/make_keys.py > docs/keys.md"
