"""The runs of one `submit`: each input, times each point of the scans."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import Plan
from sannbf_hpc.campaign.planning import checked_plan
from sannbf_hpc.campaign.run import require_module
from sannbf_hpc.cluster.site import Site
from sannbf_hpc.errors import InputError
from sannbf_hpc.mps.dmrg import require_block2
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.files import load_settings, parse_assignment
from sannbf_hpc.settings.template import toml_value
from sannbf_hpc.solver.result import Result
from sannbf_hpc.store.files import FORMAT
from sannbf_hpc.store.folder import RunFolder

COLUMNS = ("run", "energy", "energy_error", "s2", "steps", "converged", "failure")


@dataclass
class SubmittedRun:
    """One with a `failure` from the start has no plan."""

    name: str
    folder: RunFolder
    plan: Plan | None = None
    result: Result | None = None
    failure: BaseException | None = None

    def row(self) -> dict[str, Any]:
        figures = {name: getattr(self.result, name, "") for name in COLUMNS}
        return figures | {"run": self.name, "failure": " ".join(str(self.failure or "").split())}


def planned_runs(
    inputs: Sequence[Path], assignments: Sequence[str], scans: Sequence[str], out: Path, site: Site
) -> list[SubmittedRun]:
    """A single run takes `out` itself; several take a folder each within it."""
    points = list(itertools.product(inputs, itertools.product(*map(_scan_points, scans))))
    is_single, runs = len(points) == 1 and not scans, list[SubmittedRun]()
    for path, scanned in points:
        words = [Path(path.name.removesuffix(".gz")).stem] * (len(inputs) > 1) + [word for word, _ in scanned]
        name = wanted = "_".join(words)
        for number in itertools.count(2):
            if name not in (run.name for run in runs):
                break
            name = f"{wanted}-{number}"
        run = SubmittedRun(name, RunFolder(out.absolute() / name))
        try:
            run.plan = plan_for_site(
                load_settings(path, [*assignments, *(assignment for _, assignment in scanned)]), run.folder, site
            )
        except InputError as error:
            run.failure = error
        runs.append(run)
    if runs[0].failure and all(run.failure for run in runs):
        raise runs[0].failure
    if not is_single and RunFolder(out).manifest_path.exists():
        raise InputError(f"{out} holds a single run. Choose another folder for several with --out.")
    return runs


def plan_for_site(settings: Settings, folder: RunFolder, site: Site) -> Plan:
    """What depends on the nodes is checked here only if they are this machine."""
    is_here = site.is_here
    ranks = site.resources.ranks or 1
    require_module(settings, None)
    if settings.pretrain.bond_dimension is not None and site.python is None:
        require_block2()
    if settings.device == "cuda" and is_here:
        World().claim_device("cuda")
    return checked_plan(settings, folder, (ranks, ranks) if is_here or settings.memory else None)[0]


def table_csv(runs: list[SubmittedRun]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*COLUMNS, "format"], lineterminator="\n")
    writer.writeheader()
    for run in runs:
        writer.writerow({name: _as_text(value) for name, value in run.row().items()} | {"format": FORMAT})
    return text.getvalue()


def _as_text(value: Any) -> Any:
    """A spreadsheet takes text that begins with one of these signs for a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _scan_points(scan: str) -> list[tuple[str, str]]:
    """KEY=A,B or KEY=[TOML, values], as (a name for the folder, an assignment)."""
    key, _, given = (part.strip() for part in scan.partition("="))
    values = parse_assignment(f"values={given}")[1] if given.startswith("[") else None
    words = (
        [toml_value(value) for value in values]
        if isinstance(values, list)
        else [word.strip() for word in given.split(",")]
    )
    if not key or not words or not all(words):
        raise InputError(f"--scan {scan}: expected KEY=VALUE,VALUE,… such as system.spin=0,2,4.")
    plain = [re.sub(r"[^\w.+-]+", "_", word).strip("_.")[-48:] for word in words]
    short_key = re.sub(r"\W", "_", key.rpartition(".")[2])
    return [(f"{short_key}={name}", f"{key}={word}") for name, word in zip(plain, words, strict=True)]
