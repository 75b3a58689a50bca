"""A ladder's and a scan's summary as rows of text, for the terminal and the page alike."""

import math
from typing import Any

from sannbf_hpc.solver.magnetism import WAVENUMBERS
from sannbf_hpc.solver.result import GAP_WORDS


def levels_of(ladder: dict[str, Any]) -> list[dict[str, Any]]:
    """Return every state of a ladder. Before format 3 it had one of each spin."""
    return ladder.get("levels") or [rung | {"state": 1} for rung in ladder["rungs"]]


def ladder_table(ladder: dict[str, Any]) -> list[list[str]]:
    rungs = {rung["spin"]: rung for rung in ladder["rungs"]}
    source = ladder.get("gap_from", "energy")
    rows = [["S", "space", f"hartree{GAP_WORDS[source]}", "gap (mHa)", "gap (cm⁻¹)"]]
    for level in levels_of(ladder):
        of_run = _of_run(rungs[level["spin"]], source) if level["state"] == 1 else [f"state {level['state']}", ""]
        gap = level["gap"], level["gap_error"]
        rows.append([f"{level['spin'] / 2:g}", *of_run, _millihartree(*gap), _wavenumbers(*gap)])
    return rows


def coupling_lines(ladder: dict[str, Any]) -> list[list[str]]:
    """Return pairs of a heading and its text."""
    centres = ladder.get("centres", ())
    lines = [["Centres", ", ".join(f"{own['name']} (S = {own['spin'] / 2:g})" for own in centres)]] * bool(centres)
    couplings = ladder.get("couplings", [ladder | {"pairs": ()}])
    for own in couplings:
        value = "not determined" if own["j"] is None else f"{_wavenumbers(own['j'], own['j_error'])} cm⁻¹"
        lines.append(["J", value + f" for {', '.join(map('–'.join, own['pairs']))}" * (len(centres) > 2)])
    if ladder["misfit"] is not None:
        lines.append(["Misfit", f"{WAVENUMBERS * ladder['misfit']:.3g} cm⁻¹, rms"])
    return lines + [["Convention", ladder["convention"]]] * bool(couplings)


def scan_table(scan: dict[str, Any]) -> list[list[str]]:
    source = scan["gap_from"]
    rows = [[scan["coordinate"], "space", f"hartree{GAP_WORDS[source]}", "mHa above the first"]]
    for point in scan["points"]:
        rows.append(
            [f"{point['coordinate']:g}", *_of_run(point, source), _millihartree(point["gap"], point["gap_error"])]
        )
    return rows


def _of_run(row: dict[str, Any], source: str) -> list[str]:
    """Return its space, and the energy that the gaps are taken from."""
    best = row if source == "energy" else row["nevpt2" if source == "nevpt2" else "lanczos"]
    space = "({electrons}e,{orbitals}o)".format(**row) if "orbitals" in row else ""
    return [space, f"{best['energy']:.6f} ± {best.get('energy_error', best.get('error')):.6f}"]


def _millihartree(value: float, error: float) -> str:
    return f"{1e3 * value:.3f} ± {1e3 * error:.3f}"


def _wavenumbers(value: float, error: float) -> str:
    """With two digits of the error, but no more than three decimals."""
    decimals = min(max(1 - math.floor(math.log10(WAVENUMBERS * error + 1e-9)), 0), 3)
    return f"{WAVENUMBERS * value:.{decimals}f} ± {WAVENUMBERS * error:.{decimals}f}"
