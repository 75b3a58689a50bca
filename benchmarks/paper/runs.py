"""Runs of the campaigns in workflows/, kept in runs/CODE/paper so that a second call only redraws."""

import json
import subprocess

from common import SANNBF, fe2s2, on_ranks
from matplotlib.figure import Figure
from records import ROOT, RUNS

OUT = RUNS / "paper"


def options(workflow, keys=()):
    keys = [*keys, *([f"system.fcidump={fe2s2()}"] if "fe2s2" in workflow else [])]
    return [ROOT / "workflows" / f"{workflow}.toml", *(f"--set={key}" for key in keys)]


def sannbf(*words, statuses=(0,)):
    done = subprocess.run([*on_ranks(2), *SANNBF, *words], capture_output=True, text=True)
    if done.returncode not in statuses:
        raise SystemExit(done.stderr)


def run(workflow, name, keys=(), seconds=None, measuring=()):
    """To its end, or for so many seconds and then measured with the keys of `measuring`. Returns the result."""
    out = OUT / name
    if seconds is None:
        sannbf("run", *options(workflow, keys), "--out", out)
    elif not (out / "result.json").exists():
        endless = [*keys, "optimizer.steps=1000000", f"checkpoint.walltime={seconds}"]
        sannbf("run", *options(workflow, endless), "--out", out, statuses=(75,))
        sannbf("estimate", out, *(f"--set={key}" for key in measuring))
    return json.loads((out / "result.json").read_text())


def error_of(result, reference=None):
    reference = result["settings"]["reference"] if reference is None else reference
    return f"{1e3 * (result['energy'] - reference):.2f} ± {1e3 * result['energy_error']:.2f}"


def report(name, *runs):
    """Energy and ⟨S²⟩ against step, overlaid."""
    subprocess.run(
        [*SANNBF, "report", *(OUT / run for run in runs), "--out", OUT / name], check=True, capture_output=True
    )


def panels(*labels):
    """A figure with one panel for each pair of axis labels."""
    figure = Figure(figsize=(4.6 * len(labels), 3.6), layout="constrained")
    axes = figure.subplots(1, len(labels), squeeze=False)[0]
    for one, (x, y) in zip(axes, labels, strict=True):
        one.set(xlabel=x, ylabel=y)
    return figure, axes


def save(figure, name):
    for axes in figure.axes:
        axes.legend(frameon=False, fontsize="small")
    OUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUT / f"{name}.png", dpi=130)
