"""Plans of earlier formats, as the present one has them.

Format 1 stored no choices, but settings in which all that did not adapt was filled in. Format 2 stored choices without
a list of rules. Both gave five keys a fixed default that is now "auto", and had no stage for the last piece of an
estimate.
"""

from dataclasses import replace
from typing import Any

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings, System
from sannbf_hpc.settings.choices import AnsatzChoices, Choices
from sannbf_hpc.settings.files import from_table
from sannbf_hpc.settings.keys import Origin, value_at, with_values
from sannbf_hpc.solver.defaults import resolved, rules_for
from sannbf_hpc.solver.stages import MeasureEnergy, Pretrain, kind_of
from sannbf_hpc.store.json_values import to_json
from sannbf_hpc.store.records import sector_from

Table = dict[str, Any]

_CHAIN_DEFAULTS = {"sampler.moves": ("single", "double", "exchange"), "sampler.burn_in": 300}
_LENGTH_DEFAULTS = {"optimizer.max_steps": 3000, "optimizer.tolerance": 8e-4}


def current_manifest(manifest: Table, origin: Origin) -> Table:
    """Return the content of a run.json in the present format. Its `format` still says what the file has."""
    if manifest["format"] >= 3:
        return manifest

    def settings_in(table: Table) -> Settings:
        settings = from_table(table["settings"], origin)
        return _on_auto(settings, _CHAIN_DEFAULTS | _core_default(settings.system) | _LENGTH_DEFAULTS)

    stages = []
    for stage in manifest["stages"]:
        settings = settings_in(stage)
        choices = stage.get("choices") or to_json(_choices_of_format_1(settings, sector_from(manifest)))
        stages.append(stage | {"settings": settings.as_table(), "choices": choices})
    return manifest | {"settings": settings_in(manifest).as_table(), "stages": current_stages(stages)}


def current_stages(stages: list[Table]) -> list[Table]:
    """Return stored stages, of a folder or of a PySCF state, in the present format."""
    *earlier, result = (_with_rules(stage) for stage in stages)
    choices = result["choices"]
    has_last_piece = any(stage["name"] == "estimate0" for stage in earlier)
    if has_last_piece or choices["estimate"]["error"] is None or choices["sampler"]["is_exact"]:
        return [*earlier, result]
    pieces = [name for name in result["needs"] if kind_of(name) == MeasureEnergy.kind]
    last_piece = result | {"name": "estimate0", "needs": pieces}
    if "label" in result:
        last_piece["label"] = result["label"].replace("result", "estimate0")
    return [*earlier, last_piece, result | {"needs": [*result["needs"], "estimate0"]}]


def as_stored_by(version: int, settings: Settings) -> Settings:
    """Return a user's settings as a plan of this format would hold them.

    Before format 3 a plan could not tell a key that was set to its default from one that was not set. Under a time
    budget the two differ, and the user's limits are then taken as new.
    """
    if version >= 3:
        return settings
    has_budget = any(stage.optimizer.minutes for stage in settings.stages())
    return _on_auto(
        settings, _CHAIN_DEFAULTS | _core_default(settings.system) | ({} if has_budget else _LENGTH_DEFAULTS)
    )


def ansatz_of_format_1(settings: Settings) -> AnsatzChoices:
    given = settings.ansatz
    assert given.hidden and given.representation
    return AnsatzChoices(
        spin_adapted=given.kind == "sa-nnbf",
        network=given.network,
        hidden=given.hidden,
        widest=given.hidden,
        layers=given.layers or 1,
        sets=given.sets or 1,
        activation="silu",
        jastrow=False,
        representation=given.representation,
        precision=given.precision,
        start=given.start,
    )


def _choices_of_format_1(settings: Settings, electrons: Sector) -> Choices:
    choices = resolved(settings, electrons)
    return replace(
        choices,
        ansatz=ansatz_of_format_1(settings),
        orbitals=replace(choices.orbitals, may_localize=False, is_chained=False, is_like_large=False),
        switched_off="",
        lanczos="off",
        lanczos_seconds=0.0,
    )


def _core_default(system: System) -> Table:
    """Beside both `active` and `electrons` a 0 stays, since "auto" may give a core where that gave an ion."""
    return {"system.frozen": 0} if system.active is None or system.electrons is None else {}


def _on_auto(settings: Settings, defaults: Table) -> Settings:
    return with_values(settings, {key: None for key, value in defaults.items() if value_at(settings, key) == value})


def _with_rules(stage: Table) -> Table:
    """Format 2 gave the damping, momentum and whitening bounds, which were equal where nothing adapted."""
    choices = stage["choices"]
    if "rules" in choices:
        return stage
    ansatz = choices["ansatz"]
    optimizer = choices["optimizer"]
    sampler = choices["sampler"]
    bounds = {
        "optimizer.damping": optimizer["damping"],
        "optimizer.momentum": optimizer["momentum"],
        "optimizer.whiten": optimizer["whitening"],
        "sampler.exponent": sampler["exponent"],
        "sampler.thinning": sampler["thinning"],
    }
    fixed = [key for key, own in bounds.items() if own["lowest"] == own["highest"]]
    rules = rules_for(
        fixed if optimizer["average"] else [*fixed, "optimizer.average"],
        chains=not sampler["is_exact"],
        spring=optimizer["rule"] == "spring",
        perceptron=ansatz["network"] == "perceptron",
        energy=stage["name"] != Pretrain.kind,
    )
    values = {
        "damping": optimizer["damping"]["lowest"],
        "momentum": optimizer["momentum"]["highest"],
        "whitening": optimizer["whitening"]["lowest"] * (ansatz["network"] == "perceptron"),
    }
    if choices["dmrg"] is not None:  # pretraining began from the bare determinant
        ansatz = ansatz | {"is_start_correlated": False}
    return stage | {"choices": choices | {"rules": rules, "ansatz": ansatz, "optimizer": optimizer | values}}
