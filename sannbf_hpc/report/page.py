"""One HTML page that needs no other file and no network."""

import base64
import io
import json
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from sannbf_hpc.errors import InputError
from sannbf_hpc.report.figures import plots
from sannbf_hpc.report.runs import ShownRun, shown_runs
from sannbf_hpc.store.files import FORMAT, write_bytes
from sannbf_hpc.store.history import history_csv
from sannbf_hpc.store.ownership import refuse_foreign

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1160px;
       margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em 1.4em .25em 0;
         border-bottom: 1px solid #ddd; overflow-wrap: anywhere }
img { width: 560px; max-width: 100% }
.good { color: #17692e } .bad { color: #b3261e } .differs { background: #fff6d9 }
"""


def write_report(paths: Sequence[Path], out: Path, reference: float | None) -> Path:
    runs, images = shown_runs(paths), []
    if not runs:
        raise InputError(f"{paths[0]}: none of its runs has started.")
    if reference is None:
        given = {run.settings.get("reference") for run in runs} - {None}
        reference = given.pop() if len(given) == 1 else None
    files: dict[Path, bytes] = {}
    for plot in plots(runs, reference):
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a run's name may be in any script
            plot.figure.savefig(image, format="png", dpi=160, metadata={"Software": "sannbf-hpc"})
        files[out / f"{plot.name}.png"] = image.getvalue()
        encoded = base64.b64encode(image.getvalue()).decode()
        images.append(f'<img alt="{escape(plot.title)}" src="data:image/png;base64,{encoded}">')
    for number, run in enumerate(runs, 1):
        files[out / f"history{f'-{number}' * (len(runs) > 1)}.csv"] = history_csv(run.folder).encode()
    page = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="sannbf-format" content="{FORMAT}">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>sannbf: {escape(', '.join(run.name for run in runs))}</title><style>{_STYLE}</style></head><body>",
        "<h1>sannbf report</h1>",
        _results(runs, reference),
        *map(_states, runs),
        "<h2>Verdict</h2>",
        *map(_verdict, runs),
        "<h2>Figures</h2>",
        *images,
        "<h2>Settings</h2>",
        _settings(runs),
        "</body></html>\n",
    ]
    files[out / "report.html"] = "\n".join(page).encode(errors="replace")
    refuse_foreign(path for path in files if not _is_shown_in(out / "report.html", path))
    for path, content in files.items():
        write_bytes(path, content, sync=False)
    return out / "report.html"


def _is_shown_in(page: Path, image: Path) -> bool:
    """Figures of format 2 and before have no mark of their own, but their page holds a copy."""
    is_present = image.suffix == ".png" and image.is_file() and page.is_file()
    return is_present and b"base64," + base64.b64encode(image.read_bytes()) + b'"' in page.read_bytes()


def _row(cells: Sequence[Any], tag: str = "td", marked: bool = False) -> str:
    opening = '<tr class="differs">' if marked else "<tr>"
    return opening + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def _results(runs: list[ShownRun], reference: float | None) -> str:
    against = [] if reference is None else [f"mHa above {reference}"]
    rows = [_row(["Run", "System", "Energy (hartree)", *against, "⟨S²⟩", "Steps", "Seconds"], "th")]
    for run in runs:
        cells, result = ["no result yet", *[""] * len(against), "", len(run.history), ""], run.result
        if result:
            cells = ["{energy:.6f} ± {energy_error:.6f}".format(**result)]
            cells += [] if reference is None else [f"{1e3 * (result['energy'] - reference):.2f}"]
            cells += [
                f"{round(result['s2'], 4) + 0.0:.4f} ± {result['s2_error']:.4f}",
                result["steps"],
                round(result["seconds"]),
            ]
        rows.append(_row([run.name, run.system, *cells]))
    return f"<table>{''.join(rows)}</table>"


def _states(run: ShownRun) -> str:
    states = run.result.get("states", ())
    if not states:
        return ""
    is_molecule = "oscillator_strength" in states[0]
    rows = [_row(["State", "Energy (hartree)", "Gap (mHa)", "Irrep", *["Oscillator strength"] * is_molecule], "th")]
    for number, state in enumerate(states, 1):
        cells = [number, "{energy:.6f} ± {energy_error:.6f}".format(**state)]
        cells += [
            f"{1e3 * state['gap']:.3f} ± {1e3 * state['gap_error']:.3f}",
            "" if state["irrep"] is None else state["irrep"],
        ]
        if is_molecule:
            cells.append("{oscillator_strength:.4f} ± {oscillator_strength_error:.4f}".format(**state) * (number > 1))
        rows.append(_row(cells))
    return f"<h2>States of {escape(run.name)}</h2><table>{''.join(rows)}</table>"


def _verdict(run: ShownRun) -> str:
    found = run.result.get("warnings", ["The run has not finished. Give the same command again to resume it."])
    state = '<b class="bad">not converged</b>' if found else '<b class="good">converged</b>, with no warning'
    items = [*found, *run.result.get("notes", ())]
    if extrapolated := run.result.get("extrapolated"):
        items.append("Extrapolated to the exact energy: {energy:.6f} ± {error:.6f} hartree.".format(**extrapolated))
    return f"<p>{escape(run.name)}: {state}.</p>" + "".join(f"<ul><li>{escape(item)}</li></ul>" for item in items)


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}.")
        elif value not in (None, []):
            flat[prefix + name] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat


def _settings(runs: list[ShownRun]) -> str:
    tables, rows = [_flat(run.settings) for run in runs], [_row(["Key", *(run.name for run in runs)], "th")]
    for name in dict.fromkeys(name for table in tables for name in table):
        values = [table.get(name, "") for table in tables]
        rows.append(_row([name, *values], marked=len(set(values)) > 1))
    return f"<table>{''.join(rows)}</table>"
