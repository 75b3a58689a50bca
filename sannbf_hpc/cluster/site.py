"""A site file: where jobs run, how ranks are started, and what each stage asks for."""

import math
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import PlannedStage
from sannbf_hpc.errors import InputError
from sannbf_hpc.launcher import available_cores
from sannbf_hpc.settings.keys import (
    Origin,
    checked_values,
    choice,
    duration,
    key,
    listed,
    number,
    read_toml,
    text,
    whole,
    with_values,
)
from sannbf_hpc.solver.stages import KINDS, kind_of

_SUFFIXES = {"k": 2.0**-20, "m": 2.0**-10, "g": 1.0, "t": 2.0**10}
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


def _gibibytes(value: Any) -> float:
    with_unit = isinstance(value, str) and re.fullmatch(r"\s*(.+?)\s*([kmgt])i?b?\s*", value.lower())
    try:
        return (
            number(0, above=True)(with_unit[1] if with_unit else value) * _SUFFIXES[with_unit[2] if with_unit else "g"]
        )
    except ValueError:
        raise ValueError('must be a number of GiB above 0, or an amount such as "500M" or "64G"') from None


@dataclass(frozen=True)
class Resources:
    nodes: int = key(1, whole(1, 10**5), "Nodes of one job")
    ranks: int | None = key(None, whole(1, 10**6), "MPI ranks over all nodes. Auto: one a GPU, else one a node")
    cores: int | None = key(None, whole(1, 10**4), "Cores of one rank. Auto: 1, or on this machine an even share")
    gpus: int = key(0, whole(0, 10**3), "GPUs on each node")
    walltime: float | None = key(None, duration, 'Seconds or "hh:mm:ss" for one job; a scheduler needs it', "04:00:00")
    memory: float | None = key(
        None, _gibibytes, 'On each node, in GiB or as "64G". Unset: the scheduler\'s default', 64
    )
    partition: str | None = key(None, _name, "In place of the site's", "gpu")
    options: tuple[str, ...] = key((), _lines, "After the site's, for these stages alone")


@dataclass(frozen=True)
class Site:
    scheduler: str = key("local", choice("local", "slurm", "pbs"), '"local", "slurm" or "pbs"')
    parsl_config: str | None = key(
        None, text, "A Python file whose Parsl `config` runs the stages, in place of a `scheduler`", "config.py"
    )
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
    timeout: float = key(120.0, duration, "Seconds that one command of the scheduler may take")
    patience: float = key(3600.0, duration, "Seconds for which a scheduler that does not answer is asked again")
    resources: Resources = Resources()
    by_stage: tuple[tuple[str, dict[str, Any]], ...] = ()

    @property
    def is_here(self) -> bool:
        """Whether the jobs are sure to run on this machine."""
        return self.scheduler == "local" and self.parsl_config is None

    def resources_for(self, stage: PlannedStage, side_by_side: int = 1) -> Resources:
        """[resources], then [resources.KIND], then [resources.NAME]. Stages without sampling take one rank."""
        resources, overrides = self.resources, dict(self.by_stage)
        if not stage.work.samples:
            whole_node = resources.cores and resources.cores * math.ceil((resources.ranks or 1) / resources.nodes)
            cores = whole_node if stage.work.is_threaded else 1
            resources = replace(resources, nodes=1, ranks=1, gpus=0, cores=cores, partition=None, options=())
        resources = with_values(resources, overrides.get(stage.work.kind, {}) | overrides.get(stage.name, {}))
        ranks = resources.ranks or resources.nodes * max(resources.gpus, 1)
        share = len(available_cores()) // (ranks * side_by_side) if self.is_here else 1
        return replace(
            resources,
            ranks=ranks,
            cores=resources.cores or max(share, 1),
            partition=resources.partition or self.partition,
            options=self.options + resources.options,
        )

    def launch_command(self, resources: Resources) -> str:
        """As shell code that the worker's command follows."""
        if self.launcher is not None:
            pattern = re.compile(r"\{(ranks|nodes|cores)\}")
            return shlex.join(
                pattern.sub(lambda name: str(getattr(resources, name[1])), word) for word in self.launcher
            )
        if self.scheduler == "slurm":
            return f"srun --kill-on-bad-exit=1 --ntasks={resources.ranks} --cpus-per-task={resources.cores}"
        if resources.ranks == 1:
            return ""
        hosts = ' -machinefile "$PBS_NODEFILE"' * (self.scheduler == "pbs")
        return f"{shlex.quote(self._mpiexec())} -n {resources.ranks}{hosts}"

    def _mpiexec(self) -> str:
        """By its whole path, since a PBS job inherits no PATH; unless the job's own setup may bring another."""
        beside_python = Path(self.python or sys.executable).with_name("mpiexec")
        if beside_python.exists():
            return str(beside_python)
        return "mpiexec" if self.modules or self.setup else shutil.which("mpiexec") or "mpiexec"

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
    return _site_from(table, origin, path.parent)


def site_for_apps(resources: Mapping[str, Any]) -> Site:
    """For a Parsl configuration that the caller has loaded."""
    return _site_from({"parsl_config": "loaded", "resources": dict(resources)}, Origin("resources"), Path())


def _site_from(table: dict[str, Any], origin: Origin, folder: Path) -> Site:
    by_stage = {}
    for name, section in table.items():
        if name.lower() == "resources" and isinstance(section, dict):
            for stage in [stage for stage, value in section.items() if isinstance(value, dict)]:
                if kind_of(stage.lower()) not in KINDS:
                    raise origin.error(stage, f"[resources.{stage}] names no stage. Stages are {', '.join(KINDS)}.")
                by_stage[stage.lower()] = checked_values(Resources, section.pop(stage), origin)
    site = replace(with_values(Site(), checked_values(Site, table, origin)), by_stage=tuple(by_stage.items()))
    if site.parsl_config is not None:
        site = replace(site, parsl_config=str((folder / Path(site.parsl_config).expanduser()).absolute()))
    for name, overrides in (("", {}), *site.by_stage):
        inherited = by_stage.get(kind_of(name), {})
        _check(site, with_values(site.resources, inherited | overrides), origin)
    return site


def _check(site: Site, resources: Resources, origin: Origin) -> None:
    if site.scheduler != "local" and resources.walltime is None:
        raise origin.error("walltime", f'a {site.scheduler} site needs `resources.walltime`, such as "04:00:00".')
    if (resources.ranks or 0) % resources.nodes:
        raise origin.error("ranks", f"`ranks` = {resources.ranks} must be a multiple of `nodes` = {resources.nodes}.")
    if site.parsl_config is not None and site.scheduler != "local":
        raise origin.error("parsl_config", "`parsl_config` has its own provider, so leave out `scheduler`.")
    if site.scheduler == "local" and (
        site.account or site.partition or site.options or resources.partition or resources.options or resources.memory
    ):
        raise origin.error(
            "scheduler", '`account`, `partition`, `options` and `resources.memory` need scheduler = "slurm" or "pbs".'
        )
    if site.is_here:
        if resources.nodes > 1 and site.launcher is None:
            raise origin.error("nodes", "`nodes` above 1 needs a scheduler, or a `launcher` that knows the hosts.")
        if (resources.cores or 1) > len(available_cores()):
            raise origin.error("cores", f"`cores` = {resources.cores}, but this machine has {len(available_cores())}.")
