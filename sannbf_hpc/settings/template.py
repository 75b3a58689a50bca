"""The commented campaign file, written from the settings' own descriptions."""

import json
from typing import Any

from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.keys import walk

_EXAMPLE = {
    "system.atoms": "; ".join(f"H 0 0 {2 * atom}" for atom in range(6)),
    "system.basis": "sto-3g",
    "system.unit": "bohr",
    "system.spin": 0,
}
_OPENING = """\
# A sannbf campaign: six hydrogen atoms in a row. Run it with `sannbf run FILE`.
# A key that is commented out shows its default, or an example where it says so.
"""
_STAGES = """
# Optimization in stages. Each may set sampler.*, local_energy.*, optimizer.*, ansatz.hidden and
# ansatz.precision, over the tables above. Example:
# [[stage]]
# ansatz.hidden = 32
# optimizer.steps = 200
"""


def toml_value(value: Any) -> str:
    if value and isinstance(value, tuple) and isinstance(value[0], tuple):
        return "{ " + ", ".join(f"{name} = {toml_value(members)}" for name, members in value) + " }"
    return json.dumps("auto" if value is None else value)


def template() -> str:
    lines, section = [_OPENING], ""
    for dotted, field in walk(Settings):
        table, _, name = dotted.rpartition(".")
        if table != section:
            lines.append(f"\n[{table}]")
            section = table
        example = field.metadata["example"]
        if dotted in _EXAMPLE:
            setting, example = f"{name} = {toml_value(_EXAMPLE[dotted])}", None
        else:
            setting = f"# {name} = {toml_value(example or field.default)}"
        lines.append(f"{setting:30}  # {'Example. ' if example else ''}{field.metadata['doc']}")
    return "\n".join(lines) + "\n" + _STAGES
