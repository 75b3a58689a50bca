"""One HTML page that needs no other file and no network."""

import base64
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.series import SUMMARIES
from sannbf_hpc.errors import InputError
from sannbf_hpc.report.figures import Plot, plots
from sannbf_hpc.report.runs import ShownRun, shown_runs
from sannbf_hpc.report.series import ladder_plots, scan_plots
from sannbf_hpc.report.tables import coupling_lines, ladder_table, scan_table
from sannbf_hpc.solver.result import GAP_WORDS, Lanczos
from sannbf_hpc.store.files import FORMAT, read_json, write_bytes
from sannbf_hpc.store.history import history_csv
from sannbf_hpc.store.ownership import refuse_foreign

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1160px;
       margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em 1.4em .25em 0; border-bottom: 1px solid #ddd }
.table { overflow-x: auto; margin: .6em 0 } .table td, .table th { white-space: nowrap }
.table td[colspan] { white-space: normal; overflow-wrap: break-word }
code { background: #f2f2f2; padding: 0 .2em; border-radius: 3px; white-space: nowrap }
ul { margin: .3em 0 } .notes { color: #555 }
.warnings { background: #fdeeec; border-left: 4px solid #b3261e; padding: .5em 1em .5em 2em }
img { width: 560px; max-width: 100% }
.good { color: #17692e } .bad { color: #b3261e } .differs { background: #fff6d9 }
"""


def write_report(paths: Sequence[Path], out: Path, reference: float | None) -> Path:
    runs = shown_runs(paths)
    if not runs:
        raise InputError(f"{paths[0]}: none of its runs has started.")
    if reference is None:
        given = {run.settings.get("reference") for run in runs} - {None}
        reference = given.pop() if len(given) == 1 else None
    files: dict[Path, bytes] = {}

    def image_of(plot: Plot) -> str:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a run's name may be in any script
            plot.figure.savefig(image, format="png", dpi=160, metadata={"Software": "sannbf-hpc"})
        files[out / f"{plot.name}.png"] = image.getvalue()
        encoded = base64.b64encode(image.getvalue()).decode()
        return f'<img alt="{escape(plot.title)}" src="data:image/png;base64,{encoded}">'

    for number, run in enumerate(runs, 1):
        files[out / f"history{f'-{number}' * (len(runs) > 1)}.csv"] = history_csv(run.folder).encode()
    page = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="sannbf-format" content="{FORMAT}">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>sannbf: {escape(', '.join(run.name for run in runs))}</title><style>{_STYLE}</style></head><body>",
        "<h1>sannbf report</h1>",
        *(
            part
            for number, path in enumerate(paths, 1)
            for part in _series(path, f"-{number}" * (len(paths) > 1), image_of)
        ),
        _results(runs, reference),
        *map(_states, runs),
        *map(_starts, runs),
        "<h2>Verdict</h2>",
        *map(_verdict, runs),
        "<h2>Figures</h2>",
        *map(image_of, plots(runs, reference)),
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


def _table(rows: Sequence[str]) -> str:
    return f'<div class="table"><table>{"".join(rows)}</table></div>'


def _items(texts: Sequence[str], kind: str) -> str:
    """Keys and commands stand between backticks in a message."""
    items = (re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(text)) for text in texts)
    return f'<ul class="{kind}">{"".join(f"<li>{item}</li>" for item in items)}</ul>' * bool(texts)


def _judged(name: str, found: Sequence[str], notes: Sequence[str]) -> str:
    state = '<b class="bad">not converged</b>' if found else '<b class="good">converged</b>, with no warning'
    return f"<p>{escape(name)}: {state}.</p>" + _items(found, "warnings") + _items(notes, "notes")


def _series(path: Path, suffix: str, image_of: Callable[[Plot], str]) -> Iterator[str]:
    """Yield the answer of a finished ladder or scan, which comes before its runs."""
    for kind, name in SUMMARIES.items():
        if not ((path / "runs.json").is_file() and (path / name).is_file()):
            continue
        found = read_json(path / name)
        heading, *rows = ladder_table(found) if kind == "ladder" else scan_table(found)
        yield f"<h2>The {kind}</h2>" + _judged(path.resolve().name, found["warnings"], found.get("notes", ()))
        yield _table([_row(heading, "th"), *map(_row, rows)])
        if kind == "ladder":
            yield _table(list(map(_row, coupling_lines(found))))
        for plot in ladder_plots(found) if kind == "ladder" else scan_plots(found):
            yield image_of(plot._replace(name=plot.name + suffix))
        yield "<h2>Its runs</h2>"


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
    return _table(rows)


def _states(run: ShownRun) -> str:
    states = run.result.get("states", ())
    if not states:
        return ""
    is_molecule = "oscillator_strength" in states[0]
    gap = f"Gap (mHa){GAP_WORDS[states[0].get('gap_from', 'energy')]}"
    rows = [_row(["State", "Energy (hartree)", gap, "Irrep", *["Oscillator strength"] * is_molecule], "th")]
    for number, state in enumerate(states, 1):
        cells = [number, "{energy:.6f} ± {energy_error:.6f}".format(**state)]
        cells += [
            f"{1e3 * state['gap']:.3f} ± {1e3 * state['gap_error']:.3f}",
            "" if state["irrep"] is None else state["irrep"],
        ]
        if is_molecule:
            cells.append("{oscillator_strength:.4f} ± {oscillator_strength_error:.4f}".format(**state) * (number > 1))
        rows.append(_row(cells))
    return f"<h2>States of {escape(run.name)}</h2>{_table(rows)}"


def _starts(run: ShownRun) -> str:
    starts = run.result.get("starts", ())
    if len(starts) < 2:
        return ""
    rows = [_row(["Start", "Spin pattern", "Symmetries", "Before training", "By", "Steps", "After them"], "th")]
    for number, start in enumerate(starts):
        trained = "not trained" if start["energy"] is None else "{energy:.5f} ± {error:.5f}".format(**start)
        cells = [start["pattern"], start["symmetries"], f"{start['first_energy']:.5f}", start["method"], start["steps"]]
        rows.append(_row(["runner-up" if number else "winner", *cells, trained]))
    return f"<h2>The race of {escape(run.name)}, in hartree</h2>{_table(rows)}"


def _verdict(run: ShownRun) -> str:
    found = run.result.get("warnings", ["The run has not finished. Give the same command again to resume it."])
    items = list(run.result.get("notes", ()))
    if checked := run.result.get("checked"):
        items.append(f"That it is the lowest state was checked {checked['words']}.")
    lanczos = Lanczos(**run.result["lanczos"]) if run.result.get("lanczos") else None
    if lanczos is not None:
        items.append(f"{'The exact energy' if lanczos.exact else 'After a Lanczos step'}: {lanczos.words}.")
    if (extrapolated := run.result.get("extrapolated")) and not (lanczos and lanczos.exact):
        items.append("Extrapolated to the exact energy: {energy:.6f} ± {error:.6f} hartree.".format(**extrapolated))
    if nevpt2 := run.result.get("nevpt2"):
        items.append("With NEVPT2: {energy:.6f} ± {energy_error:.6f} hartree.".format(**nevpt2))
    return _judged(run.name, found, items)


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
        shared = f'<tr><td>{escape(name)}</td><td colspan="{len(values)}">{escape(values[0])}</td></tr>'
        rows.append(_row([name, *values], marked=True) if len(set(values)) > 1 else shared)
    return _table(rows)
