"""The figures of a report. Each run keeps one colour throughout."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sannbf_hpc.estimators.verdict import CHEMICAL_ACCURACY
from sannbf_hpc.report.runs import ShownRun

_PROFILES = (
    ("renyi2", "Rényi-2 entropy", "orbitals left of the cut", 1),
    ("natural_occupations", "Natural occupations", "natural orbital", 0),
    ("spin_density", "Spin density (α − β)", "orbital", 0),
    ("orbital_entropy", "One-orbital entropy", "orbital", 0),
)
_CONFIGURATIONS_SHOWN = 10
_COLOURS = 10


class Plot(NamedTuple):
    name: str
    title: str
    figure: Figure


def plots(runs: list[ShownRun], reference: float | None) -> Iterator[Plot]:
    if any(run.history for run in runs):
        yield _energy(runs, reference)
        plot, axes = new_plot("variance", "Variance, with the noise of the draws", "step", "hartree²")
        for colour, run in _coloured(runs):
            axes.semilogy(
                run.trace("step"), np.maximum(_smoothed(run.trace("variance")), 1e-16), color=colour, label=_label(run)
            )
        yield _with_legend(plot, runs)
        plot, axes = new_plot("s2", "Total spin", "step", "⟨S²⟩")
        for colour, run in _coloured(runs):
            kept = np.isfinite(run.trace("s2"))
            axes.errorbar(
                *(run.trace(column)[kept] for column in ("step", "s2", "s2_error")),
                fmt=".-",
                color=colour,
                label=_label(run),
            )
        low, high = axes.get_ylim()
        axes.set_ylim(low - 0.05, high + 0.05)
        yield _with_legend(plot, runs)
    for name, title, across, first in _PROFILES:
        if any(run.observable(name) for run in runs):
            plot, axes = new_plot(name, title, across, "")
            for colour, run in _coloured(runs):
                if entry := run.observable(name):
                    axes.errorbar(
                        first + np.arange(len(entry["value"])),
                        entry["value"],
                        entry["error"],
                        fmt="o-",
                        ms=4,
                        color=colour,
                        label=_label(run),
                    )
            yield _with_legend(plot, runs)
    for number, run in enumerate(runs, 1):
        suffix = f"-{number}" * (len(runs) > 1)
        whose = f": {run.name}" * (len(runs) > 1)
        for name, title, draw in (
            ("spin_correlation", "⟨Si·Sj⟩ by orbital", _map),
            ("group_spin_correlation", "⟨SA·SB⟩ by group", _map),
            ("mutual_information", "Mutual information", _map),
            ("leading_configurations", "Leading configurations", _configurations),
        ):
            if entry := run.observable(name):
                yield draw(name + suffix, title + whose, entry)
        if states := run.result.get("states"):
            yield _levels("states" + suffix, "States" + whose, states)


def new_plot(name: str, title: str, across: str, up: str) -> tuple[Plot, Any]:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.add_subplot(title=_plain(title), xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(useOffset=False)
    return Plot(name, title, figure), axes


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib reads it as mathematics


def _label(run: ShownRun) -> str:
    return " " + _plain(run.name)  # a label that starts with _ would be dropped


def _coloured(runs: list[ShownRun]) -> list[tuple[str, ShownRun]]:
    return [(f"C{number % _COLOURS}", run) for number, run in enumerate(runs)]


def _with_legend(plot: Plot, runs: list[ShownRun]) -> Plot:
    if 1 < len(runs) <= _COLOURS:
        plot.figure.axes[0].legend(frameon=False, fontsize="small")
    return plot


def _smoothed(values: np.ndarray) -> np.ndarray:
    """The mean over the last fifth of the steps so far, or the last 100."""
    ends = np.arange(1, len(values) + 1)
    widths, running = np.clip(ends // 5, 1, 100), np.append(0, np.cumsum(values - values[-1:]))
    return (running[ends] - running[ends - widths]) / widths + values[-1:]


def _energy(runs: list[ShownRun], reference: float | None) -> Plot:
    origin, scale = (0.0, 1.0) if reference is None else (reference, 1e3)
    plot, axes = new_plot(
        "energy",
        "Energy: running mean, and final estimate ●",
        "step",
        "hartree" if reference is None else "mHa above the reference",
    )
    for colour, run in _coloured(runs):
        axes.plot(run.trace("step"), scale * (_smoothed(run.trace("energy")) - origin), color=colour, label=_label(run))
        if run.result:
            axes.errorbar(
                run.result["steps"],
                scale * (run.result["energy"] - origin),
                scale * run.result["energy_error"],
                fmt="o",
                color=colour,
                capsize=3,
            )
    if reference is not None:
        axes.axhspan(0, scale * CHEMICAL_ACCURACY, color="0.88", zorder=0, label="chemical accuracy")
        axes.set_yscale("symlog", linthresh=2)
        axes.set_ylim(bottom=min(-0.2, axes.dataLim.y0))
        axes.yaxis.set_major_formatter("{x:g}")
    if reference is not None or 1 < len(runs) <= _COLOURS:
        axes.legend(frameon=False, fontsize="small")
    return plot


def _configurations(name: str, title: str, entry: dict[str, Any]) -> Plot:
    weights, errors, occupations = (entry[part][:_CONFIGURATIONS_SHOWN] for part in ("value", "error", "occupations"))
    plot, axes = new_plot(name, title, "weight", "")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.barh(range(len(weights)), weights, xerr=errors)
    labels = ["".join(map(str, row)) for row in occupations]
    axes.set_yticks(range(len(weights)), labels, family="monospace", size=min(9, 240 / len(labels[0])))
    axes.invert_yaxis()
    return plot


def _levels(name: str, title: str, states: list[dict[str, Any]]) -> Plot:
    plot, axes = new_plot(name, title, "state", "mHa above the lowest")
    for number, state in enumerate(states, 1):
        height = 1e3 * state["gap"]
        axes.errorbar(number, height, 1e3 * state["gap_error"], 0.35, color="C0")
        words = [str(state["irrep"])] * (state["irrep"] is not None)
        if number > 1 and "oscillator_strength" in state:
            words.append(f"f = {state['oscillator_strength']:.3f}")
        axes.annotate(", ".join(words), (number, height), (0, 4), textcoords="offset points", ha="center", size="small")
    axes.margins(y=0.12)
    return plot


def _map(name: str, title: str, entry: dict[str, Any]) -> Plot:
    values, groups = np.array(entry["value"]), entry.get("groups")
    plot, axes = new_plot(name, title, "" if groups else "orbital", "" if groups else "orbital")
    # The diagonal is large and says little, so the colours are scaled to the rest.
    limit = max(np.abs(values - np.diag(values.diagonal())).max(), 1e-3)
    if name.startswith("mutual_information"):
        plot.figure.colorbar(axes.imshow(values, cmap="Reds", vmin=0, vmax=limit))
    else:
        plot.figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit), extend="max")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if groups:
        axes.set(
            xticks=range(len(groups)),
            yticks=range(len(groups)),
            xticklabels=map(_plain, groups),
            yticklabels=map(_plain, groups),
        )
        for (row, column), value in np.ndenumerate(values if len(groups) <= 9 else []):
            axes.text(
                column,
                row,
                f"{value:.2f}",
                ha="center",
                va="center",
                size="small",
                color="w" if abs(value) > 0.6 * limit else "k",
            )
    return plot
