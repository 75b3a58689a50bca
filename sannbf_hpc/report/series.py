"""The figures of a ladder and of a scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator

from sannbf_hpc.estimators.heisenberg import multiplets
from sannbf_hpc.report.figures import Plot, new_plot
from sannbf_hpc.report.tables import levels_of
from sannbf_hpc.solver.magnetism import WAVENUMBERS
from sannbf_hpc.solver.result import GAP_WORDS

_KELVIN = 315775.02  # in a hartree (CODATA 2018)
_CURIE = 0.1250493  # N_A μ_B² / 3 k_B, in cm³ K / mol
_G = 2.0


def ladder_plots(ladder: dict[str, Any]) -> Iterator[Plot]:
    levels = levels_of(ladder)
    plot, axes = new_plot("ladder", f"Spin ladder{GAP_WORDS[ladder.get('gap_from', 'energy')]}", "S", "cm⁻¹")
    spins, gaps, errors = (np.array([level[name] for level in levels]) for name in ("spin", "gap", "gap_error"))
    axes.hlines(WAVENUMBERS * gaps, spins / 2 - 0.3, spins / 2 + 0.3, lw=2)
    axes.errorbar(spins / 2, WAVENUMBERS * gaps, WAVENUMBERS * errors, fmt="none")
    axes.set_xticks(np.unique(spins) / 2, [f"{spin / 2:g}" for spin in np.unique(spins)])
    yield plot

    spins, gaps, is_whole = _with_model_levels(ladder, spins, gaps)
    title = f"χT for g = {_G:g}" + ", from these levels alone" * (not is_whole)
    plot, axes = new_plot("susceptibility", title, "temperature (K)", "cm³ K / mol")
    temperatures = np.linspace(1, 400, 400)
    axes.plot(temperatures, chi_t(spins, gaps, temperatures))
    axes.set_ylim(0, max(1.1 * axes.dataLim.y1, 0.1))
    yield plot


def chi_t(spins: np.ndarray, energies: np.ndarray, temperatures: np.ndarray) -> np.ndarray:
    """Return Van Vleck's, in cm³ K / mol, for multiplets of these 2S."""
    weights = (spins + 1) * np.exp(-_KELVIN * (energies - energies.min()) / temperatures[:, None])
    return _CURIE * _G**2 * (weights @ (spins * (spins + 2) / 4)) / weights.sum(axis=1)


def _with_model_levels(
    ladder: dict[str, Any], spins: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Add the spins of two centres that were not run, from J. Also return whether all the centres' states are there."""
    centres = [centre["spin"] for centre in ladder.get("centres", ())]
    counts = multiplets(centres)
    if len(centres) != 2 or ladder["j"] is None:
        return spins, gaps, bool(centres) and all((spins == spin).sum() >= count for spin, count in counts.items())
    missing = np.array([spin for spin in counts if spin not in spins])
    offsets = gaps - ladder["j"] * spins * (spins + 2) / 8
    lowest = [int(np.argmax(spins == spin)) for spin in counts if spin in spins]
    modelled = offsets[lowest].mean() + ladder["j"] * missing * (missing + 2) / 8
    return np.append(spins, missing), np.append(gaps, modelled), True


def scan_plots(scan: dict[str, Any]) -> Iterator[Plot]:
    plot, axes = new_plot("scan", f"Scan{GAP_WORDS[scan['gap_from']]}", scan["coordinate"], "mHa above the first point")
    places, gaps, errors = (
        np.array([own[name] for own in scan["points"]]) for name in ("coordinate", "gap", "gap_error")
    )
    axes.errorbar(places, 1e3 * gaps, 1e3 * errors, fmt="o-", ms=4)
    if scan["coordinate"] != "point":
        axes.xaxis.set_major_locator(AutoLocator())
    yield plot
