"""A site file: where jobs run, how ranks are started, and what each stage asks for."""

import math
import re
import shlex
import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import OUTPUTS, PlannedStage
from sannbf_hpc.errors import InputError
from sannbf_hpc.parallel import available_cores
from sannbf_hpc.settings.keys import (
    Origin,
    checked_values,
    choice,
    duration,
    key,
    listed,
    read_toml,
    text,
    whole,
    with_values,
)

_ON_RANKS = ("pretrain", "optimize", "estimate")
_COMMANDS = {"local": (), "slurm": ("sbatch", "squeue", "scancel"), "pbs": ("qsub", "qselect", "qdel")}


def _name(value: Any) -> str:
    value = str(value) if type(value) is int else text(value)
    if not re.fullmatch(r"\w[\w.,@:+/-]*", value, re.ASCII):
        raise ValueError("must be a name of letters, digits and . , @ : + / - _")
    return value


def _lines(value: Any) -> tuple[str, ...]:
    lines = tuple(map(text, value if isinstance(value, list) else [value]))
    if any("\n" in line or "\r" in line for line in lines):
        raise ValueError("must be a list of single lines")
    return lines


def _command(value: Any) -> tuple[str, ...]:
    words = (
        shlex.split(text(value))
        if isinstance(value, str)
        else [str(word) for word in value]
        if isinstance(value, list)
        else []
    )
    if not words:
        raise ValueError('must be a command, such as "mpiexec -n {ranks}"')
    return tuple(words)


@dataclass(frozen=True)
class Resources:
    nodes: int = key(1, whole(1, 10**5), "Nodes of one job")
    ranks: int | None = key(None, whole(1, 10**6), "MPI ranks over all nodes. Auto: one a GPU, else one a node")
    cores: int | None = key(None, whole(1, 10**4), "Cores of one rank. Auto: 1, or on this machine an even share")
    gpus: int = key(0, whole(0, 10**3), "GPUs on each node")
    walltime: float | None = key(None, duration, 'Seconds or "hh:mm:ss" for one job; a scheduler needs it', "04:00:00")


@dataclass(frozen=True)
class Site:
    scheduler: str = key("local", choice("local", "slurm", "pbs"), '"local", "slurm" or "pbs"')
    account: str | None = key(None, _name, "The account to charge", "chem123")
    partition: str | None = key(None, _name, "The partition, or PBS's queue", "gpu")
    options: tuple[str, ...] = key((), _lines, 'More #SBATCH or #PBS options, such as "--qos=long"')
    modules: tuple[str, ...] = key((), listed(_name), "Modules to load in each job")
    setup: tuple[str, ...] = key((), _lines, "Shell lines that each job runs first, as they are written")
    launcher: tuple[str, ...] | None = key(
        None, _command, "Starts the ranks; {ranks}, {nodes} and {cores} are filled in. Auto: srun or mpiexec"
    )
    python: str | None = key(None, text, "The interpreter on the nodes. Auto: this one")
    jobs: int = key(16, whole(1, 1000), "The most jobs at a time")
    retries: int = key(2, whole(0, 1000), "Further tries of a job that fails without having made progress")
    resources: Resources = Resources()
    by_stage: tuple[tuple[str, dict[str, Any]], ...] = ()

    def resources_for(self, stage: PlannedStage, side_by_side: int = 1) -> Resources:
        """[resources], then [resources.KIND], then [resources.NAME]. Stages without sampling take one rank."""
        resources, overrides = self.resources, dict(self.by_stage)
        if stage.kind not in _ON_RANKS and not (stage.kind == "result" and stage.settings.estimate.error):
            whole_node = resources.cores and resources.cores * math.ceil((resources.ranks or 1) / resources.nodes)
            resources = replace(resources, nodes=1, ranks=1, gpus=0, cores=whole_node if stage.kind == "dmrg" else 1)
        resources = with_values(resources, overrides.get(stage.kind, {}) | overrides.get(stage.name, {}))
        ranks = resources.ranks or resources.nodes * max(resources.gpus, 1)
        share = len(available_cores()) // (ranks * side_by_side) if self.scheduler == "local" else 1
        return replace(resources, ranks=ranks, cores=resources.cores or max(share, 1))

    def launch_words(self, resources: Resources) -> list[str]:
        if self.launcher is None and resources.ranks == 1 and self.scheduler != "slurm":
            return []
        if self.scheduler == "slurm":
            default = ["srun", "--kill-on-bad-exit=1", "--ntasks={ranks}", "--cpus-per-task={cores}"]
        else:
            beside_python = Path(self.python or sys.executable).with_name("mpiexec")
            default = [str(beside_python) if beside_python.exists() else "mpiexec", "-n", "{ranks}"]
        pattern = re.compile(r"\{(ranks|nodes|cores)\}")
        return [pattern.sub(lambda found: str(getattr(resources, found[1])), word) for word in self.launcher or default]

    def require_commands(self, origin: str) -> None:
        for command in _COMMANDS[self.scheduler]:
            if shutil.which(command) is None:
                raise InputError(
                    f'{origin}: scheduler = "{self.scheduler}", but `{command}` is not on the PATH. Submit '
                    "from a login node."
                )


def load_site(path: Path | None) -> Site:
    if path is None:
        return Site()
    table, origin = read_toml(path)
    if not table:
        raise InputError(f"{path}: the site file is empty. Leave out --site to run on this machine.")
    by_stage = {}
    for name, section in table.items():
        if name.lower() == "resources" and isinstance(section, dict):
            for stage in [stage for stage, value in section.items() if isinstance(value, dict)]:
                if stage.lower().rstrip("0123456789") not in OUTPUTS:
                    raise origin.error(stage, f"[resources.{stage}] names no stage. Stages are {', '.join(OUTPUTS)}.")
                by_stage[stage.lower()] = checked_values(Resources, section.pop(stage), origin)
    site = replace(with_values(Site(), checked_values(Site, table, origin)), by_stage=tuple(by_stage.items()))
    for name, overrides in (("", {}), *site.by_stage):
        inherited = by_stage.get(name.rstrip("0123456789"), {})
        _check(site, with_values(site.resources, inherited | overrides), origin)
    return site


def _check(site: Site, resources: Resources, origin: Origin) -> None:
    if site.scheduler != "local" and resources.walltime is None:
        raise origin.error("walltime", f'a {site.scheduler} site needs `resources.walltime`, such as "04:00:00".')
    if (resources.ranks or 0) % resources.nodes:
        raise origin.error("ranks", f"`ranks` = {resources.ranks} must be a multiple of `nodes` = {resources.nodes}.")
    if site.scheduler == "local":
        if site.account or site.partition or site.options:
            raise origin.error("scheduler", '`account`, `partition` and `options` need scheduler = "slurm" or "pbs".')
        if resources.nodes > 1 and site.launcher is None:
            raise origin.error("nodes", "`nodes` above 1 needs a scheduler, or a `launcher` that knows the hosts.")
        if (resources.cores or 1) > len(available_cores()):
            raise origin.error("cores", f"`cores` = {resources.cores}, but this machine has {len(available_cores())}.")
